"""A bus's voltage base is held against the rating of its transformer."""

import warnings

import pytest

from cosim.errors import CosimWarning, InputError
from cosim.grid.guard import checked_network
from cosim.grid.opendss.model import read_model

NETWORK = """New Circuit.c basekv={source_kv} bus1=s
New Transformer.t buses=[s lv] conns=[delta wye] kvs=[{source_kv} 0.4] kvas=[500 500]
New Line.service bus1=lv bus2=home length=0.01
New Transformer.u buses=[s works] conns=[delta wye] kvs=[{source_kv} 0.48] kvas=[500 500]
New Load.l bus1=home.1 phases=1 kv=0.23 kw=5 pf=1
{bases}
CalcVoltageBases
"""


def bases_kv(folder, source_kv=11, bases=""):
    (folder / "m.dss").write_text(NETWORK.format(source_kv=source_kv, bases=bases), "utf-8")
    buses = checked_network(read_model(folder / "m.dss")).buses
    return [buses[name].base_v * 3**0.5 / 1e3 for name in ("s", "lv", "home", "works")]


@pytest.mark.parametrize("source_kv", [11, 12.47, 13.2])
def test_the_engine_s_default_bases_give_way_to_the_ratings(tmp_path, source_kv):
    with pytest.warns(CosimWarning, match="sets no VoltageBases"):
        assert bases_kv(tmp_path, source_kv) == pytest.approx([source_kv, 0.4, 0.4, 0.48])


def test_a_stated_base_is_kept_and_one_far_from_the_rating_is_warned_of(tmp_path):
    with pytest.warns(CosimWarning, match=r'"lv", "home".* rated 0.4 kV.* 0.83 pu'):
        found = bases_kv(tmp_path, bases="Set VoltageBases=[11 0.48]")
    assert found == pytest.approx([11, 0.48, 0.48, 0.48])
    with warnings.catch_warnings(action="error"):
        found = bases_kv(tmp_path, bases="Set VoltageBases=[11 0.48 0.416]")
    assert found == pytest.approx([11, 0.416, 0.416, 0.48])


def test_a_value_without_a_name_is_treated_like_the_property_that_it_sets(tmp_path):
    (tmp_path / "shape.csv").write_text("1\n2\n", "utf-8")
    script = "New Circuit.c\nNew Loadshape.s npts=2 stddev=0 shape.csv\n"
    (tmp_path / "m.dss").write_text(script, "utf-8")
    assert [content for _, content in read_model(tmp_path / "m.dss").data_files] == [b"1\n2\n"]
    (tmp_path / "m.dss").write_text(script + "New Generator.g h=1 1 model.dll\n", "utf-8")
    with pytest.raises(InputError, match="program library"):
        read_model(tmp_path / "m.dss")
