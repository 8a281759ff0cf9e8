"""What holds with ticks, on the seeded scenarios that cross the other features.

COSIM_LAW_SEEDS=1000:3000 runs those seeds in place of the slow ones.
"""

import os

import numpy as np
import pandas as pd
import pytest
from cases import write_scenario
from crossed_cases import FALSE_STOPS, KINDS, STEPS, Draw, crossed_case, run_file
from pytest import approx
from ticked_cases import device_kw

from cosim.studies.verify import verify

TICKS = 12


def ticked_case(seed, **options):
    """With a signal that jumps about, unless it is dispatched. `overrides` hold pandas series."""
    case, draw = crossed_case(seed, **options), Draw(seed + 1)
    time = case.tables["time"]
    time["tick_seconds"] = 60 * time["step_minutes"] / TICKS
    case.tables["feeder"]["controls"] = "between_steps"
    if not case.is_system and draw.chance(0.7):
        case.tables["operator"] = {
            "policy": "signal",
            "signal_centre": draw.one_of("base", "middle"),
        }
        signal = np.clip(draw.rng.normal(draw.one_of(-0.7, 0, 0.7), 0.7, STEPS * TICKS), -1, 1)
        case.code["operator.signal"] = _by_tick(time, signal)
    return case, draw


def disturbed(case, draw):
    """Swings of load and sun, slow devices, and feedback by a noisy meter."""
    tables, time = case.tables, case.tables["time"]
    for table, key, size in (("feeder", "load", 0.03), ("weather", "pv", 0.2)):
        means = np.repeat(tables[table][key], TICKS)
        swung = means * (1 + size * draw.rng.uniform(-1, 1, len(means)))
        case.code[f"{table}.{key}"] = _by_tick(time, swung)
    for device in (device for kind in KINDS for device in tables[kind]):
        device |= {key: draw.one_of(0, 40, 400) for key in ("response_s", "delay_s")}
    feedback = {"feedback": draw.chance(0.7)}
    return case.changed(controller=feedback, measurement={"meter_error_kw": 1})


def _by_tick(time, values):
    seconds = pd.to_timedelta(time["tick_seconds"] * np.arange(len(values)), "s")
    return pd.Series(values, pd.Timestamp(time["start"]) + seconds)


def run(case, folder, **overrides):
    return run_file(write_scenario(folder, **case.tables), case.code | overrides)


def ideal_devices_deliver_every_tick(seed, folder):
    case, _ = ticked_case(seed, exact=True)
    results = run(case, folder)
    steps = results.steps
    is_missed = steps.max_miss_kw > 0.05 + 2e-3 * (steps.upper_kw - steps.lower_kw)
    is_stopped = steps.status.str.contains("|".join(FALSE_STOPS))
    is_kept, is_whole = (
        ~steps.status.str.contains("relaxed").cummax(),
        steps.part_time_vehicles == 0,
    )
    assert not (is_whole & (is_stopped | (is_kept & is_missed))).any()
    assert not (steps.cut_kw[is_kept & is_whole] >= 0.01).any()
    assert not steps.comfort_violations[is_kept].any()
    # The plan knows only the mean power of a vehicle that comes or goes within a step.
    is_off = steps.miss_kw > 0.05 + 2e-3 * (steps.upper_kw - steps.lower_kw)
    if (~is_whole & (is_stopped | is_off)).any():
        assert "a vehicle came or left within the step" in results.describe()


def the_books_add_up_over_the_ticks(seed, folder):
    case = disturbed(*ticked_case(seed))
    results, tick_h = run(case, folder), case.tables["time"]["tick_seconds"] / 3600
    summary, ticks, kw = results.summary, results.ticks, device_kw(results)
    copies, price = summary["copies"]["case"], results.steps.energy_price[ticks.step].to_numpy()
    assert summary["energy_cost"] == approx(copies * (price * ticks.actual_kw).sum() * tick_h / 1e3)
    assert results.accounts.benefit.sum() == approx(summary["benefit"], abs=1e-6)
    assert "shared" not in set(results.accounts.kind)
    assert summary["firm_reserve_income"] <= summary["reserve_income"] + 1e-9
    ends_kwh = results.states.groupby("device").energy_kwh.last()
    for one in results.table("devices").query("kind == 'storage'").itertuples():
        energy_kwh, rate = one.initial_soc * one.kwh, np.log1p(-one.self_discharge_per_hour)
        hours = np.expm1(rate * tick_h) / rate if rate else tick_h
        for power in kw[one.device]:
            drawn = power / one.discharge_efficiency if power > 0 else power * one.charge_efficiency
            energy_kwh = energy_kwh * np.exp(rate * tick_h) - drawn * hours
        assert ends_kwh[one.device] == approx(energy_kwh, abs=1e-4)
    (replay,) = verify(results.folder)
    assert not replay.figures.failures, "\n".join(replay.lines())
    is_clean = results.steps.delivered.all() and results.steps.within_limits.all()
    assert is_clean == (not replay.promises.failures), "\n".join(replay.lines())


def passive_devices_are_their_twins(seed, folder):
    case = disturbed(*ticked_case(seed))
    case.code.pop("controller.extend", None)
    results = run(case, folder, **{"controller.method": "passive"})
    assert results.ticks.actual_kw.tolist() == approx(results.ticks.passive_kw.tolist(), abs=0.01)
    for figure in {"benefit", case.figure}:
        assert results.summary[figure] == approx(0, abs=1e-4 * case.money)


def halfway_up(offers, moment):
    return (offers.lower_kw + offers.base_kw) / 2


def ticks_in_which_nothing_moves_change_nothing(seed, folder):
    """Vehicles and thermostats act sooner on a faster clock, so they are left out."""
    case = crossed_case(seed, exact=True).changed(
        ev=[], hvac=[], feeder={"controls": "between_steps"}
    )
    if not case.is_system:
        case.code["operator.policy"] = Draw(seed + 1).one_of("base", "upper", halfway_up)
    tick_s = 60 * case.tables["time"]["step_minutes"] / TICKS
    plain, other = case.run(folder).summary, case.run(folder, time__tick_seconds=tick_s).summary
    tolerance = 5e-3 * (case.money + abs(plain[case.figure]))
    assert other[case.figure] == approx(plain[case.figure], abs=tolerance)


LAWS = [
    ideal_devices_deliver_every_tick,
    the_books_add_up_over_the_ticks,
    passive_devices_are_their_twins,
    ticks_in_which_nothing_moves_change_nothing,
]
QUICK, SLOW = range(2), range(*map(int, os.environ.get("COSIM_LAW_SEEDS", "2:42").split(":")))


@pytest.mark.parametrize(
    "seed",
    [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)],
    ids=lambda seed: f"{seed}-{LAWS[seed % len(LAWS)].__name__}",
)
def test_law(seed, tmp_path):
    LAWS[seed % len(LAWS)](seed, tmp_path)
