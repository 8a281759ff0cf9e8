"""A battery that starts above `max_soc` may discharge, and may charge only up to `max_soc`."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario, step_by_hand

import cosim
from cosim.verification.devices import device_checks

LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}


def overfull(**keys):
    return battery(kw=20, kwh=100, max_soc=0.6, initial_soc=0.95, wear_cost_per_mwh=0.1) | keys


def test_it_rests_then_discharges_and_refills_only_to_its_limit(tmp_path):
    scenario = make_scenario(
        tmp_path,
        storage=[overfull(**LOSSY)],
        time={"steps": 4},
        market={"energy_price": [-5, 100, 100, -5], "reg_up_price": 0, "reg_down_price": 0},
        operator={"policy": "base"},
        controller={"horizon_steps": 1, "end_energy": "free"},
    )
    rows, _ = step_by_hand(scenario)
    # Two hours of 20 kW take 50 kWh, which leaves room for 15.
    assert (LOAD_KW - rows["actual_kw"]).tolist() == pytest.approx([0, 20, 20, -15 / 0.9], abs=0.02)


@pytest.mark.parametrize("keys", [{}, LOSSY, {"self_discharge_per_hour": 0.15, "final_soc": 0.6}])
@pytest.mark.parametrize("policy", ["base", "upper"])
def test_every_committed_step_is_delivered(tmp_path, keys, policy):
    scenario = make_scenario(
        tmp_path,
        line_feeder(r_ohm=0.5, x_ohm=0.5),
        storage=[overfull(**keys)],
        time={"steps": 4},
        market={"energy_price": [200, 5, 300, 5]},
        operator={"policy": policy},
        controller={"horizon_steps": 4, "commit_steps": 4},
    )
    rows, kva = step_by_hand(scenario)
    assert rows["actual_kw"].tolist() == pytest.approx(rows["command_kw"].tolist(), abs=0.02)
    assert all(c.excess.max() <= c.tolerance for c in device_checks(scenario, kva[None]))


@pytest.mark.parametrize(
    ("p_kw", "excess_kwh"), [([0, 0, 0], 0), ([20, 20, -5], 0), ([20, -3, 0], 3), ([20, 20, -9], 4)]
)
def test_the_checker_finds_a_charge_that_ends_above_the_limit(tmp_path, p_kw, excess_kwh):
    scenario = make_scenario(tmp_path, storage=[overfull(bus="b.1")], time={"steps": 3})
    checks = device_checks(scenario, np.array(p_kw, complex)[None, :, None])
    (energy,) = (check for check in checks if check.name == "storage energy")
    assert max(energy.excess.max(), 0) == pytest.approx(excess_kwh / 100)


def test_its_envelope_is_what_it_can_discharge(tmp_path):
    scenario = make_scenario(tmp_path, storage=[overfull(kw=50, **LOSSY)], time={"steps": 3})
    found = cosim.flex(scenario, tmp_path / "out", verify=20, schedules=3, report=False)
    assert found.summary["flexibility_mwh"] == pytest.approx(0.095 * 0.8, rel=1e-3)
    assert found.summary["infeasible"] == 0
