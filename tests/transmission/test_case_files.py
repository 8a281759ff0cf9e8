"""MATPOWER files: what is read, what is refused, and how a case travels."""

import functools
import pickle
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from matpower_cases import case_text, dc_tables, scenario_on
from pypower.case9 import case9
from pytest import approx
from scipy.io import savemat

import cosim
from cosim.scenario import published_cases
from cosim.scenario.case_reading import read_case
from cosim.scenario.saving import save_scenario

AWKWARD = """% A synthetic case; it's written awkwardly.
function s = awkward()
s.version = '2'; s.baseMVA = 1d2
%{
s.baseMVA = 5;
%}
s.bus = [70, 3, 0 0 0 0 1 1 0 230 1 1.1 .9   % the slack ]
  2 1 90 30 10 0 1 1 0 ... goes on
      230 1 1.1 0.9; 9 4 500 0 0 0 1 1 0 230 1 1.1 0.9];
s.gen = [
  70 0 0 Inf -Inf 1 100 0 500 0;
  70 0 0 Inf -Inf 1 100 1 Inf 0;
  2 0 0 50 -50 1 100 1 80 0;
];
s.branch = [70 2 0 0.1 0 0 0 0 0 0 1 0 0; 2 70 0 .1 0 0 0 0 0 0 1 0 0; 2 9 0 .1 0 0 0 0 0 0 1 0 0];
s.gencost = [2 0 0 2 1 0 0 0 0 0; 1 0 0 3 0 5 60 605 200 6205; 2 0 0 2 25 7 0 0 0 0];
s.bus_name = {'North; 100%'; 'O''Hare'; 'dead'};
s.gen_name = {'old' 'coal'; 'new' 'gas'; 'old' 'oil'};
end
"""
TRIP = {"start": "2023-07-17 09:00"}


def test_an_awkward_file_is_read_as_matlab_would(tmp_path):
    tables = dc_tables(scenario_on(tmp_path, AWKWARD.replace("\n", "\r\n"), bus="O'Hare"))
    assert tables["prices"]["bus"] == ["70", "2"]
    assert tables["generators"]["generator"] == ["new", "gen3"]
    assert tables["flows"]["line"] == ["70-2#1", "2-70#2"]
    # The load and the shunt take 100 MW: 60 at 10 per MWh, and 40 at 25.
    assert tables["flows"]["flow_mw"] == approx([30, -30])
    assert tables["generators"]["cost"] == approx([605, 1007])


def test_a_tripped_generator_costs_nothing(tmp_path):
    for name, costs in (("gen2", [0, 25 * 55 + 7]), ("gen3", [555, 0])):
        scenario = scenario_on(tmp_path, AWKWARD, demand=0.5, events=[TRIP | {"generator": name}])
        assert dc_tables(scenario)["generators"]["cost"] == approx(costs)


@pytest.mark.parametrize("as_struct", [True, False])
def test_a_mat_file_gives_the_same_case(tmp_path, as_struct):
    fields = case9() | {"bus_name": np.array([[f"B{k}"] for k in range(9)], object)}
    savemat(tmp_path / "nine.mat", {"mpc": fields} if as_struct else fields)
    from_mat = dc_tables(scenario_on(tmp_path, "nine.mat", bus="B1"), import_kw=900)
    assert from_mat == dc_tables(scenario_on(tmp_path, case9()), import_kw=900)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end\n", "s.bus(:, 3) = s.bus(:, 3) / 1e3;", r"line 19 is code.*s.bus\(:, 3\)"),
        ("end\n", "system('echo');", "line 19 is code"),
        ("end\n", "s.dcline = [70 2 1 10 8];", "dcline has 5 columns"),
        ("end\n", "s.if.map = [1 1];", "interface limits"),
        ("1d2", "50 * 2", "line 3 is code"),
        ("2 1 90 30", "2 1 100 - 10 30", "line 8 is code"),
        ("2 1 90 30", "2 1 100-10 30", "line 8 is code"),
        ("0.9];", "0.9]';", "line 7 is code"),
        ("1 80 0;", "1 80;", "line 13 has 9 numbers"),
        ("2 1 90 30", "2 1 NaN 30", "bus 2: a value is NaN"),
        ("; 9 4", "; 2 4", "bus 2: the number is used twice"),
        ("[70 2 0 0.1", "[71 2 0 0.1", "row 1 of branch names bus 71"),
        ("[70 2 0 0.1", "[70 2 0 0", "branch 70-2#1: the reactance is 0"),
        ("200 6205", "200 700", "the cost of new: its slope falls"),
        ("2 25 7 0 0", "4 1 0 25 7", "the cost of gen3: a polynomial"),
        ("s.gencost", "s.areas", "no gencost"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(cosim.InputError, match=f"operator.case: grid.m: .*{message}"):
        scenario_on(tmp_path, AWKWARD.replace(old, new))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bus": "9"}, 'operator.bus: the bus "9" is out of service'),
        ({"bus": "3"}, 'there is no bus "3"'),
        ({"events": [TRIP | {"line": "2-70"}]}, "can mean 70-2#1, 2-70#2"),
        ({"events": [TRIP | {"line": "branch1", "available": 0.5}]}, "needs a rateA"),
        (
            {"events": [TRIP | {"generator": 2}]},
            '"gen2" for the generator in row 2. Bus 2 has gen3',
        ),
        ({"events": [TRIP | {"generator": "gen1"}]}, "out of service"),
        ({"demand": 250}, "operator.demand: 250 at step 0"),
        ({"demand_mw": 250}, "demand_mw: cannot go with a case"),
    ],
)
def test_a_wrong_key_is_explained(tmp_path, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        scenario_on(tmp_path, AWKWARD, **keys)


def test_a_case_travels_and_counts_in_the_digest(tmp_path):
    scenario = scenario_on(tmp_path, AWKWARD, demand=[0.5, 1, 1], copies=3)
    changed = scenario_on(tmp_path, AWKWARD.replace("90 30", "91 30"), demand=[0.5, 1, 1], copies=3)
    (tmp_path / "grid.m").unlink()
    (out := tmp_path / "out").mkdir()
    save_scenario(pickle.loads(pickle.dumps(scenario)), out)
    assert cosim.load_scenario(out / "scenario.toml").digest == scenario.digest != changed.digest


def test_an_unknown_field_is_reported(tmp_path):
    (tmp_path / "a.m").write_text(case_text(case9(), "mpc.weather = [1 2];"))
    with pytest.warns(cosim.CosimWarning, match="weather: not used"):
        read_case(tmp_path / "a.m")


def test_a_published_case_is_fetched_once_and_checked(pglib, tmp_path, monkeypatch):
    handler = functools.partial(SimpleHTTPRequestHandler, directory=pglib)
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("COSIM_DATA")
    monkeypatch.setitem(published_cases.PUBLISHED_CASES, "case5_pjm", "0" * 64)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(published_cases, "_ADDRESS", f"http://127.0.0.1:{server.server_port}/")
        fetched = published_cases.find_case("case14_ieee", tmp_path)
        with pytest.raises(cosim.InputError, match="does not match its checksum"):
            published_cases.find_case("case5_pjm", tmp_path)
        server.shutdown()
    assert published_cases.find_case("pglib_opf_case14_ieee", tmp_path) == fetched
    assert fetched.read_bytes() == (pglib / fetched.name).read_bytes()
