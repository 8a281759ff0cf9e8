"""Envelopes of devices so large that losses swing by megawatts and loads change their model."""

import numpy as np
import pytest
from cases import battery, make_scenario, pv

import cosim
from cosim.flexibility import envelope
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading
from cosim.optimize.grid_model import VERIFIED_PU
from cosim.optimize.segment import SAMPLED, doubtful_shares, peak_between
from cosim.verification.monte_carlo import SHARES, _delivering


@pytest.fixture
def oversized(ieee_cases, tmp_path):
    return make_scenario(
        tmp_path,
        feeder={"master": str(ieee_cases / "34Bus/ieee34Mod1.dss"), "load": [1, 0.95, 0.9, 0.85]},
        time={"steps": 4},
        weather={"pv": [0.3, 0.1, 0, 0]},
        storage=[battery(bus="890", kw=800, kwh=1000), battery(bus="822.1", kw=400, kwh=400)],
        pv=[pv(bus="848", conn="delta", kw=2000)],
    )


def test_the_search_settles_on_an_envelope_that_holds(oversized):
    summary = cosim.flex(oversized, verify=200, progress=False, report=False).summary
    assert summary["settled"] and not summary["relaxed_steps"]
    assert summary["infeasible"] == 0 and summary["replay_within_limits"]


@pytest.mark.slow
def test_schedules_are_drawn_together_until_their_mixes_hold(oversized):
    results = cosim.flex(oversized, schedules=40, verify=200, progress=False, report=False)
    figures, table = results.summary["schedules"], results.table("schedule_steps")
    assert list(figures["statuses"]) == ["narrowed"] and figures["infeasible"] == 0
    assert (table["highest_kw"] - table["lowest_kw"]).min() > 200


def test_a_search_cut_short_says_so_and_still_holds(oversized, monkeypatch):
    monkeypatch.setattr(envelope, "SEARCH_ROUNDS", 1)
    results = cosim.flex(oversized, verify=200, progress=False, report=False)
    assert "did not settle" in results.describe()
    assert not results.summary["relaxed_steps"] and results.summary["infeasible"] == 0


@pytest.mark.parametrize("kink", np.linspace(0.05, 0.95, 19))
def test_a_kink_between_the_samples_is_found_wherever_it_lies(kink):
    def voltage_pu(share):
        return np.array([0.9496 + 0.02 * abs(share - kink)])

    limits = Limits(np.array([0.95]), np.array([1.05]), np.array([100.0]), np.array([0.1]))
    samples = [Reading(voltage_pu(share), np.zeros(1, complex), 0.0) for share in SAMPLED]
    solved = [*SAMPLED, peak_between(samples, limits)[0], *doubtful_shares(samples, limits)]
    assert max(0.95 - voltage_pu(share)[0] for share in solved) > VERIFIED_PU


def test_the_checker_finds_a_command_beyond_a_dip_in_import():
    def import_kw(share):
        return 1000 + 20 * share - 400 * share * (1 - share)

    places = np.array([0, 0.25, 0.5, 1])
    shares = _delivering(import_kw(SHARES), 1000 + 20 * places, places)
    np.testing.assert_allclose(import_kw(shares), 1000 + 20 * places, atol=0.1)
