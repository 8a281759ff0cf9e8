"""Why a run's money may not mean what it seems to, though every promise was kept."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.report.view import commanded, copies_of
from cosim.status import DELIVERY_FLOOR_KW, NO_MARGIN
from cosim.store.findings import Finding
from cosim.store.run import StoredRun
from cosim.store.run_summary import summarize_steps
from cosim.wording import money, number

TELLING_SHARE = 0.25  # of the figure, by which another end price must move it to be mentioned
_CENT = 0.01


def money_caveats(results: StoredRun) -> list[Finding]:
    texts = [
        *_end_value(results),
        *_short_horizon(results),
        *_unpaid_margin(results),
        *_shared_errors(results),
        *older_benefit(results),
    ]
    return [Finding("note", text, is_caveat=True) for text in texts]


def _end_value(results: StoredRun) -> Iterator[str]:
    summary, feeders = results.summary, results.table("feeders").set_index("feeder")
    name, figure, price = "benefit", summary["benefit"], summary["missing_energy_price"]
    if "flexibility_value" in summary:
        name, figure = "value to the system", summary["flexibility_value"]
        price = summary["refill_cost_per_mwh"]
    last = results.steps.groupby("feeder")["missing_kwh"].last()
    spare_mwh = -last / 1e3 * pd.Series(copies_of(results) or 1, last.index)
    shifts = (spare_mwh * (feeders["plans_end_price"] - price)).dropna()
    shift = shifts.sum()
    if not results.complete or not abs(shift) > max(TELLING_SHARE * abs(figure), _CENT):
        return
    most, held_mwh = feeders.loc[[shifts.abs().idxmax()]].iloc[0], spare_mwh[shifts.index].sum()
    why = f"The plans valued it at {money(most['plans_end_price'])}"
    remedy = "See controller.end_energy, end_energy_price and operator.refill_cost_per_mwh."
    if hours := most["hours_past_end"]:
        why = (
            f"The plans looked {number(hours)} h past the run's end, where the median price is "
            f"{money(most['plans_end_price'])}"
        )
        remedy = "Run whole days, or let the prices end with the run."
    verb = "decides" if abs(shift) >= abs(figure) else "weighs on"
    held = f"{number(abs(held_mwh))} MWh {'more' if held_mwh > 0 else 'less'}"
    yield (
        f"The energy left at the end {verb} the {name}. Devices end with {held} than their twins, "
        f"which counts at {money(price)} per MWh. {why}, and at that price the {name} would be "
        f"about {money(figure + shift)}. {remedy}"
    )


def _short_horizon(results: StoredRun) -> Iterator[str]:
    """A plan that cannot see a battery both fill and empty leaves some of it unused."""
    summary, devices = results.summary, results.table("devices")
    batteries = devices[devices["kind"] == "storage"]
    is_flat = results.steps["energy_price"].nunique() == 1 and "exchange_gap" not in summary
    if batteries.empty or is_flat:
        return
    usable_kwh = batteries["kwh"] * (batteries["max_soc"] - batteries["min_soc"])
    sums = batteries[["kw"]].assign(kwh=usable_kwh).groupby(batteries["feeder"]).sum()
    cycle_h = 2 * sums["kwh"] / sums["kw"]
    horizon_h = results.table("feeders").set_index("feeder")["horizon_hours"].reindex(sums.index)
    run_h = summary["planned_steps"] * summary["step_minutes"] / 60
    if (lacking_h := np.minimum(cycle_h, run_h) - horizon_h).max() > 1e-6:
        feeder = lacking_h.idxmax()
        whose = f" of {feeder}" * (summary["feeders"] > 1)
        yield (
            f"The horizon of {number(horizon_h[feeder])} h is too short for the batteries{whose}, "
            f"which take {number(cycle_h[feeder], 2)} h to fill and empty. They may earn more with "
            f"controller.horizon_hours = {24 * np.ceil(cycle_h[feeder] / 24):g}."
        )


def _unpaid_margin(results: StoredRun) -> Iterator[str]:
    """Under `dispatch` an offer has a use without pay, as the operator may call on it."""
    if (rows := commanded(results)).empty:
        return
    is_paid = (
        rows.filter(["reg_up_price", "reg_down_price", "reactive_price"]).fillna(0).any(axis=None)
    )
    has_margin = (rows["withheld_kw"] > DELIVERY_FLOOR_KW) | rows["status"].str.contains(NO_MARGIN)
    if not is_paid and has_margin.any() and results.summary["policy"] != "dispatch":
        yield (
            "Nothing is paid for the offers, yet the devices hold back a margin to deliver each "
            "command despite forecast errors, which costs benefit. controller.offers = false plans "
            "without offers or commands."
        )


def _shared_errors(results: StoredRun) -> Iterator[str]:
    feeders = results.table("feeders")
    counts = feeders.loc[feeders["random_errors"].eq(True), "feeder"].map(copies_of(results))
    if (most := counts.max()) > 1:
        yield (
            f"The copies of a feeder share one forecast error, so {most:g} copies together err "
            f"about {number(most**0.5, 2)} times as much as {most:g} separate feeders would."
        )


def older_benefit(results: StoredRun) -> Iterator[str]:
    stored = results.summary["firm_reserve_income"]
    twice = stored - summarize_steps(results.steps, results.summary, 0)["firm_reserve_income"]
    if twice > _CENT:
        yield (
            f"An older cosim wrote this folder. Its benefit counts {money(twice)} of reserve that "
            f"was also traded as energy, and without that is "
            f"{money(results.summary['benefit'] - twice)}."
        )
