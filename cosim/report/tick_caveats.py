"""Why ideal devices missed their ticks, and where the ticks flatter a score."""

from collections.abc import Iterator

import pandas as pd

from cosim.report.view import at_step, commanded, steps_where
from cosim.status import delivery_tolerance_kw
from cosim.store.findings import Finding
from cosim.store.run import StoredRun
from cosim.store.standing import coarse_ticks
from cosim.wording import counted, number


def tick_caveats(results: StoredRun) -> Iterator[Finding]:
    texts = [*coarse_ticks(results.summary), *_part_time_vehicles(results.steps), *_cuts(results)]
    return (Finding("note", text, is_caveat=True) for text in texts)


def _part_time_vehicles(steps: pd.DataFrame) -> Iterator[str]:
    if "part_time_vehicles" not in steps:
        return
    has_some = steps["part_time_vehicles"] > 0
    remedy = "Let arrivals and departures fall on the steps' edges, or shorten time.step_minutes."
    if (rows := has_some & _is_large(steps, "out_of_reach_kw")).any():
        beyond_kw = steps.loc[rows, "out_of_reach_kw"]
        yield (
            f"In {counted(steps_where(steps, rows), 'step')}, a vehicle came or left within the "
            "step, and the other devices could not make up for it. The base counts on its "
            f"mean power, so commands were out of reach, by up to {number(beyond_kw.max())} kW on "
            f"average {at_step(steps, beyond_kw)}. {remedy}"
        )
    if (rows := has_some & ~steps["within_limits"]).any():
        yield (
            f"In {counted(steps_where(steps, rows), 'step')} beyond a limit, first "
            f"{at_step(steps, rows)}, a vehicle came or left within the step. That may be the "
            f"cause, since the plan checks only its mean power. {remedy}"
        )


def _cuts(results: StoredRun) -> Iterator[str]:
    steps = commanded(results)
    if "miss_kw" not in steps or steps.empty:
        return
    if (rows := _is_large(steps, "cut_kw") & _is_large(steps, "miss_kw")).any():
        cut_kw = steps.loc[rows, "cut_kw"]
        yield (
            f"In {counted(steps_where(steps, rows), 'step')}, devices left their set-points, by up "
            f"to {number(cut_kw.max())} kW on average {at_step(steps, cut_kw)}, as under a cloud, "
            "with a full battery, or to draw the energy that is due. cut_kw in setpoints.csv "
            "names them."
        )


def _is_large(steps: pd.DataFrame, column: str) -> "pd.Series[bool]":
    """Over what a command may be missed by without ticks."""
    return steps[column] > (steps["upper_kw"] - steps["lower_kw"]).map(delivery_tolerance_kw)
