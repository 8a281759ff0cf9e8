"""Electric vehicles, against energy balances and intervals worked out by hand."""

import numpy as np
import pytest
from cases import LOAD_KW, NO_TIE_BREAKS, line_feeder, make_scenario, run_case, step_by_hand

import cosim
from cosim.devices.base import Outlook

DAY = "2023-07-17"  # the cases start at 09:00, in steps of an hour


def vehicle(**keys):
    stay = {"arrival": f"{DAY} 09:00", "departure": f"{DAY} 13:00"}
    return {"bus": "b", "kw": 10, "kwh": 60, "arrival_kwh": 20, "due_kwh": 45} | stay | keys


def drawn_kw(folder, ev, policy, steps, start=f"{DAY} 09:00", zone=None, **controller):
    scenario = make_scenario(
        folder,
        ev=[ev],
        time={"start": start, "zone": zone, "steps": steps},
        operator={"policy": policy},
        controller=controller,
    )
    rows, kva = step_by_hand(scenario)
    # The plant would make up for a bad plan, but would then miss the command.
    assert np.abs(rows["actual_kw"] - rows["command_kw"]).max() < 0.05
    return -kva.real.sum(axis=1)


def test_the_latest_charging_is_offered_when_departure_lies_beyond_the_horizon(tmp_path):
    drawn = drawn_kw(tmp_path, vehicle(), "lower", 5, horizon_steps=1)
    assert drawn == pytest.approx([0, 5, 10, 10, 0], abs=0.02)


def test_it_never_charges_past_full(tmp_path):
    drawn = drawn_kw(tmp_path, vehicle(max_soc=0.8), "upper", 5, horizon_steps=1)
    assert drawn == pytest.approx([10, 10, 8, 0, 0], abs=0.02)


def test_a_part_of_a_step_gives_that_part_of_the_power(tmp_path):
    ev = vehicle(arrival=f"{DAY} 09:45", departure=f"{DAY} 12:30", due_kwh=42)
    drawn = drawn_kw(tmp_path, ev | {"charge_efficiency": 0.8}, "lower", 5)
    assert drawn == pytest.approx([2.5, 10, 10, 5, 0], abs=0.02)


def test_it_feeds_back_only_what_it_can_regain(tmp_path):
    ev = vehicle(discharge_kw=10, due_kwh=42, charge_efficiency=0.9, discharge_efficiency=0.8)
    drawn = drawn_kw(tmp_path, ev, "lower", 4, horizon_steps=1)
    # Three hours regain 27 kWh, so 5 may go, and 4 of them reach the feeder.
    assert drawn == pytest.approx([-4, 10, 10, 10], abs=0.02)


def test_a_night_that_the_clock_shortens_has_an_hour_less(tmp_path):
    ev = vehicle(arrival="0:00", departure="05:00", due_kwh=55)
    drawn = drawn_kw(
        tmp_path, ev, "lower", 5, "2023-03-12 00:00", "America/Chicago", horizon_steps=1
    )
    assert drawn == pytest.approx([5, 10, 10, 10, 0], abs=0.02)


def test_one_that_arrived_before_the_start_has_charged_evenly(tmp_path):
    ev = vehicle(arrival="23:00", departure="11:00", due_kwh=56)
    assert drawn_kw(tmp_path, ev, "lower", 3, horizon_steps=1).sum() == pytest.approx(6, abs=0.02)


@pytest.mark.parametrize(("commit_steps", "policy"), [(1, "lower"), (3, "corners"), (4, "uniform")])
def test_every_daily_departure_has_its_energy(tmp_path, commit_steps, policy):
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.85}
    ev = vehicle(arrival="17:30", departure="14:10", kw=3, discharge_kw=5, due_kwh=50, **losses)
    results = run_case(
        tmp_path,
        ev=[ev],
        time={"start": f"{DAY} 16:00", "step_minutes": 240, "steps": 12},
        operator={"policy": policy},
        controller={"horizon_steps": 8, "commit_steps": commit_steps},
    )
    assert set(results.steps["status"]) == {"ok"}
    p_kw = results.setpoints.groupby("step")["p_kw"].sum().to_numpy().reshape(2, 6)
    energy_kwh = 20 - np.cumsum(4 * np.where(p_kw < 0, 0.9 * p_kw, p_kw / 0.85), axis=1)
    assert results.states["energy_kwh"].to_numpy() == pytest.approx(energy_kwh.ravel())
    assert energy_kwh[:, -1].min() >= 50 - 1e-9
    assert energy_kwh.min() >= 6 - 1e-9 and energy_kwh.max() <= 60 + 1e-9
    assert results.states["plugged_share"][:6].tolist() == pytest.approx(
        [150 / 240, 1, 1, 1, 1, 130 / 240]
    )


def test_a_plan_starts_each_stay_from_the_energy_at_arrival(tmp_path):
    scenario = make_scenario(
        tmp_path,
        ev=[vehicle(arrival="09:00", departure="21:00")],
        time={"step_minutes": 720, "steps": 4},
        controller={"horizon_steps": 4, "commit_steps": 4, **NO_TIE_BREAKS},
    )
    rows, _ = step_by_hand(scenario)
    assert (rows["lower_kw"] - LOAD_KW).tolist() == pytest.approx([25 / 12, 0] * 2, abs=0.02)
    assert (rows["upper_kw"] - LOAD_KW).tolist() == pytest.approx([40 / 12, 0] * 2, abs=0.02)


def test_the_energy_due_wins_over_the_network_and_the_status_says_so(tmp_path):
    ev = vehicle(kw=200, kwh=800, arrival_kwh=100, due_kwh=700)
    results = run_case(tmp_path, line_feeder(amps=50), ev=[ev], time={"steps": 4})  # 360 kW
    assert results.states["energy_kwh"].iloc[-1] >= 700 - 1e-9
    overloaded = results.steps[results.steps["actual_kw"] > 365]
    assert len(overloaded) and overloaded["status"].str.contains("network_relaxed").all()


def test_the_charger_overrides_any_setpoint(tmp_path):
    ev = vehicle(discharge_kw=10, arrival=f"{DAY} 09:20", charge_efficiency=0.9)
    physics = make_scenario(tmp_path, ev=[ev]).fleet.as_built("ev")
    random = np.random.default_rng(0)
    for _ in range(50):
        state = physics.initial_state()
        for step in range(5):
            asked_kw = random.normal(random.choice([-5, 5]), 5, 3)
            outcome = physics.apply(state, asked_kw, asked_kw, Outlook(step, *np.zeros((2, 1))))
            state = outcome.state
            assert np.abs(outcome.p_kw).max() <= 10 / 3 * [2 / 3, 1, 1, 1, 0][step] + 1e-9
        assert 45 - 1e-9 <= state["energy_kwh"][0] <= 60 + 1e-9


def test_a_charger_weaker_than_its_model_still_meets_the_demand(tmp_path):
    ev = vehicle(plant={"kw": 7})
    results = run_case(tmp_path, ev=[ev], time={"steps": 4}, operator={"policy": "lower"})
    assert results.states["energy_kwh"].iloc[-1] >= 45 - 1e-9
    assert "undelivered" in " ".join(results.steps["status"])


SPRING = {"start": "2023-03-11 12:00", "zone": "America/Chicago", "steps": 24}


@pytest.mark.parametrize(
    ("keys", "time", "message"),
    [
        ({"due_kwh": 61}, {}, "due_kwh: is above"),
        ({"arrival_kwh": 61}, {}, "arrival_kwh: is above"),
        ({"kw": 6}, {}, "due_kwh: 45 is out of reach.* 44 kWh.*13:00"),
        ({"charge_efficiency": 0.5}, {}, "due_kwh: 45 is out of reach"),
        ({"plant": {"kw": 6}}, {}, "plant.due_kwh: 45 is out of reach"),
        ({"arrival": "01:00", "departure": "04:00"}, SPRING, "due_kwh: .*2023-03-12 04:00"),
        ({"arrival": "2023-03-12 02:30"}, SPRING, "arrival: the clock change"),
        ({"departure": f"{DAY} 08:00"}, {}, "departure: must be after"),
        ({"departure": "13:00"}, {}, "departure: must be written like"),
        ({"arrival": 9}, {}, "arrival: write"),
        ({"arrival": f"{DAY} 09:00-05:00"}, {}, "arrival: has an offset"),
        ({"arrival": "09:40", "departure": "09:20"}, {}, "arrival: falls in the same step"),
    ],
)
def test_an_impossible_vehicle_is_refused_by_key(tmp_path, keys, time, message):
    with pytest.raises(cosim.InputError, match=r"case.toml: ev\[1\]\." + message):
        make_scenario(tmp_path, ev=[vehicle(due_kwh=0), vehicle(**keys)], time=time)


LOG = """name,bus,arrival,departure,due_kwh
car,b,2023-01-15 17:42,2023-01-15 17:42,0.01
car,gone,2023-02-15 17:00,2023-02-15 16:00,n/a
car,b,2023-03-12 02:30,2023-03-12 04:00,900
car,b,2023-07-17 09:00,2023-07-17 11:00,14
car,b,2023-11-05 01:30,,5
"""
CHARGERS = {"file": "log.csv", "kind": "ev", "defaults": {"kw": 7, "kwh": 60, "arrival_kwh": 0}}


@pytest.mark.parametrize("zone", [{}, {"zone": "America/Chicago"}])
def test_a_log_s_sessions_outside_the_study_stop_nothing(tmp_path, zone):
    (tmp_path / "log.csv").write_text(LOG, encoding="utf-8")
    tables = {"time": {"zone": "America/Chicago"}, "weather": None}
    rows, _ = step_by_hand(make_scenario(tmp_path, fleet=[CHARGERS | zone], **tables))
    assert rows["actual_kw"].tolist() == pytest.approx([LOAD_KW + 7] * 2, abs=0.02)


def test_a_session_that_is_left_out_keeps_its_number_and_a_log_without_any_is_warned_of(tmp_path):
    log = "".join(line.partition(",")[2] for line in LOG.splitlines(keepends=True))
    (tmp_path / "log.csv").write_text(log, encoding="utf-8")
    scenario = make_scenario(tmp_path, fleet=[CHARGERS], weather=None)
    assert [device.name for device in scenario.fleet.devices] == ["ev_4"]
    with pytest.warns(cosim.CosimWarning, match="none of its 5 sessions"):
        make_scenario(tmp_path, fleet=[CHARGERS], weather=None, time={"start": "2023-06-01 09:00"})
    with pytest.raises(cosim.InputError, match=r"row 2.*departure: must be after"):
        (tmp_path / "log.csv").write_text(log.replace("01-15 17:42", "07-17 09:30"), "utf-8")
        make_scenario(tmp_path, fleet=[CHARGERS], weather=None)


@pytest.mark.parametrize(
    "stay",
    [
        ("2023-03-12 02:30", "2023-03-12 02:30"),
        (f"{DAY} 07:00", f"{DAY} 08:00"),
        (f"{DAY} 11:00", f"{DAY} 11:30"),  # the last plan sees it, and it is too short
    ],
)
def test_an_impossible_stay_outside_the_run_draws_nothing(tmp_path, stay):
    ev = vehicle(arrival=stay[0], departure=stay[1])
    drawn = drawn_kw(tmp_path, ev, "upper", 2, zone="America/Chicago")
    assert drawn == pytest.approx([0, 0], abs=0.02)
