"""A balanced device keeps its phases equal; any other is set phase by phase."""

import numpy as np
import pytest
from cases import battery, building, flexible_load, line_feeder, make_scenario, pv, run_case

import cosim
from cosim.verification.devices import device_checks

ONE_HEAVY_PHASE = line_feeder(
    amps=100, extra="New Load.heavy bus1=b.1 phases=1 kv=2.4 kw=100 kvar=0 vminpu=0.5"
)
ROOM_KW = 100 * 4.16 / 3**0.5 - 100
"""What a conductor can carry beyond its share of the town."""


@pytest.mark.parametrize(
    ("balanced", "more_kw"), [(False, 3 * ROOM_KW - 100), (True, 3 * (ROOM_KW - 100))]
)
def test_the_fullest_phase_bounds_a_balanced_device(tmp_path, balanced, more_kw):
    device = flexible_load(min_kw=0, max_kw=900, power_factor=1, balanced=balanced)
    steps = run_case(tmp_path, ONE_HEAVY_PHASE, flexible_load=[device]).steps
    np.testing.assert_allclose(steps.upper_kw, 400 + more_kw, atol=0.2)


@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_only_balanced_devices_have_equal_set_points(tmp_path, coordination):
    results = run_case(
        tmp_path,
        ONE_HEAVY_PHASE,
        controller={"coordination": coordination},
        operator={"policy": "upper"},
        storage=[battery(name="free"), battery(kw=300, kwh=900, balanced=True)],
        pv=[pv(balanced=True, conn="delta")],
        hvac=[building(balanced=True)],
    )
    by_device = results.setpoints.groupby(["device", "step"])[["p_kw", "q_kvar"]]
    spread = (by_device.max() - by_device.min()).max(axis="columns")
    assert spread["free"].min() > 1 and spread.drop("free").max() < 1e-3
    assert set(results.steps.status) == {"ok"}


def test_the_checker_notices_unequal_phases(tmp_path):
    scenario = make_scenario(tmp_path, storage=[battery(kw=90, balanced=True)], time={"steps": 1})
    checks = device_checks(scenario, np.array([[[10, 10, 10]], [[10, 10, 10 + 9j]]]))
    (balance,) = (check for check in checks if check.name == "storage balance")
    np.testing.assert_allclose(balance.excess.ravel(), [0, 6 / 30], atol=1e-12)
    assert cosim.flex(scenario, verify=4, report=False, progress=False).summary["infeasible"] == 0
