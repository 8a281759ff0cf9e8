"""`feeder.line_amps` and `feeder.transformer_kva`."""

import numpy as np
import pytest
from cases import line_feeder, make_scenario, pv, run_quietly

import cosim
from cosim.cli import main
from cosim.studies.export import export

SERVICE = "New Transformer.T1 buses=[b c] kvs=[4.16 4.16] kvas=[100 100] xhl=1e-3 %loadloss=1e-4"
KVA_PER_A = np.sqrt(3) * 4.16


def ratings_a(scenario):
    watch = scenario.open_feeder().watch
    return dict(zip(watch.phasor_names, watch.rating_a, strict=False))


@pytest.mark.parametrize(
    ("feeder", "bus", "least_kw"),
    [
        ({"line_amps": {"AB": 70}}, "b", -70 * KVA_PER_A),
        ({"transformer_kva": {"t1": 250}}, "c", 50),
    ],
)
def test_the_offer_ends_at_the_new_rating(tmp_path, plain_opendss, feeder, bus, least_kw):
    scenario = make_scenario(
        tmp_path,
        line_feeder(amps=50, extra=SERVICE) + "Solve",
        feeder=feeder | {"transformer_limits": True},
        pv=[pv(bus=bus, kw=2000)],
        operator={"policy": "lower"},
    )
    results = run_quietly(scenario, tmp_path / "out")
    np.testing.assert_allclose(results.steps["actual_kw"], least_kw, atol=0.5)
    assert main(["verify", str(results.folder)]) == 0
    assert cosim.load_scenario(results.folder).digest == scenario.digest
    dss = plain_opendss(export(results.folder, 0).script)
    dss.Lines.Name("ab")
    assert dss.Lines.NormAmps() == (70 if bus == "b" else 50)


def test_only_that_rating_changes_also_on_a_line_with_a_geometry():
    keys = {"feeder.line_amps.town_farm": 300, "feeder.transformer_kva.regulator": 3000}
    plain, changed = cosim.load_scenario("tiny"), cosim.load_scenario("tiny", keys)
    expected_a = {
        name: {"town_farm": 300, "regulator": 3000 / KVA_PER_A}.get(name.split(".")[0], amps)
        for name, amps in ratings_a(plain).items()
    }
    assert ratings_a(changed) == pytest.approx(expected_a)
    before, after = (cosim.linear_model(scenario) for scenario in (plain, changed))
    np.testing.assert_allclose(after.a, before.a, atol=1e-9)
    assert after.controls == before.controls and changed.digest != plain.digest


@pytest.mark.parametrize(
    "line",
    [
        "New Line.x bus1=b bus2=d spacing=s wires=[w w w] length=0.1 units=km",
        "New Line.x bus1=b bus2=d switch=yes",
        "New Line.x bus1=b bus2=d normamps=0",
    ],
)
def test_it_holds_for_any_kind_of_line(tmp_path, line):
    extra = f"""New WireData.w rac=0.5 runits=km gmrac=0.003 gmrunits=m
~ radius=0.007 radunits=m normamps=99
New LineSpacing.s nconds=3 nphases=3 x=[-1 0 1] h=[9 9 9] units=m
{line}"""
    scenario = make_scenario(tmp_path, line_feeder(extra=extra), feeder={"line_amps": {"x": 123}})
    assert ratings_a(scenario)["x.2"] == 123


def test_a_results_scenario_takes_another_rating_and_the_first_again(tmp_path):
    folder = tmp_path / "first"
    run_quietly(make_scenario(tmp_path, feeder={"line_amps": {"ab": 70}}), folder)
    second = cosim.load_scenario(folder, {"feeder.line_amps.AB": 80})
    run_quietly(second, tmp_path / "second")
    third = cosim.load_scenario(tmp_path / "second", {"feeder.line_amps.ab": 70})
    assert (ratings_a(second)["ab.1"], ratings_a(third)["ab.1"]) == (80, 70)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("line_amps.town_fram", 300, 'no line "town_fram". Did you mean "town_farm"'),
        ("line_amps.regulator", 300, 'no line "regulator"'),
        ("transformer_kva.town_farm", 300, 'no transformer "town_farm"'),
        ("line_amps.town_farm", 0, r"line_amps\.town_farm"),
        ("line_amps.town_farm", float("inf"), r"line_amps\.town_farm"),
    ],
)
def test_a_wrong_name_or_value_is_refused(key, value, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_scenario("tiny", {f"feeder.{key}": value})
