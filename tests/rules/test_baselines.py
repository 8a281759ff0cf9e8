"""`passive` and `volt_var`, against values worked out by hand."""

import pytest
from cases import LOAD_KW, battery, line_feeder, pv, run_case, write_scenario

import cosim


@pytest.mark.parametrize(
    ("keys", "kvar"), [({}, [0, 0, 11, 22, 44]), ({"low_power_kvar": "full"}, [44] * 5)]
)
def test_pv_gives_less_kvar_at_low_power_and_a_battery_does_not(tmp_path, keys, kvar):
    results = run_case(
        tmp_path,
        line_feeder(source_pu=0.9),
        time={"steps": 5},
        weather={"pv": [0, 0.04, 0.05, 0.1, 0.6]},
        pv=[pv(name="roof")],
        storage=[battery(name="cellar")],
        controller={"method": "volt_var", **keys},
    )
    found = results.setpoints.groupby(["device", "step"])["q_kvar"].sum()
    assert found["roof"].tolist() == pytest.approx(kvar, abs=0.01)
    assert found["cellar"].tolist() == pytest.approx([44] * 5, abs=0.01)


@pytest.mark.parametrize("method", ["passive", pytest.param("volt_var", marks=pytest.mark.slow)])
def test_a_baseline_counts_its_copies(tmp_path, method):
    path = write_scenario(tmp_path, storage=[battery()], controller={"method": method})
    system = {
        "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": 2},
        "market": {"energy_price": 40},
        "operator": {
            "policy": "dispatch",
            "demand_mw": 10,
            "generators": [{"name": "g", "max_mw": 50, "cost_per_mwh": 20}],
        },
        "feeders": [{"name": "-1", "scenario": str(path), "copies": 3}],
    }
    results = cosim.run(system, tmp_path / "out", progress=False)
    assert results.summary["benefit"] == pytest.approx(0, abs=1e-6)
    assert results.summary["system_cost"] == pytest.approx(2 * 20 * (10 + 3 * LOAD_KW / 1e3))
    assert results.steps["feeder"].tolist() == ["-1", "-1"]
    assert "3" in results.describe() and (tmp_path / "out/report.html").is_file()
