"""The chart and the findings of a run with ticks. Neither grows with the run."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report import style
from cosim.report.content import Chart, Headline
from cosim.report.style import Clock, add_limit, add_steps, new_figure
from cosim.report.thinning import MAX_POINTS
from cosim.report.view import View
from cosim.store.ticks import TICKS, regulation

if TYPE_CHECKING:
    from cosim.store.run import StoredRun

WINDOW_TICKS = 450  # of each close-up in the report
SPREAD_WINDOWS = 4
_TRACES = {
    "signal": ("Signal", style.PURPLE, 1, 2),
    "asked_kw": ("Asked", style.ORANGE, 2, 4),
    "given_kw": ("Given", style.INK, 2, 2),
    "v_max_pu": ("Highest voltage", style.BLUE, 3, 2),
    "v_min_pu": ("Lowest voltage", style.GREEN, 3, 2),
}


def plot_ticks(
    results: "StoredRun",
    feeder: str | None = None,
    start_s: float = 0,
    stop_s: float | None = None,
) -> go.Figure:
    """The signal, the regulation asked and given, and the worst voltages, at each tick.

    Of all feeders together, or the one named, between two times in seconds from the run's start.
    Beyond 2,400 ticks, it keeps the lowest and the highest of each few.
    """
    if "tick_seconds" not in results.summary:
        raise InputError("this chart needs a run with time.tick_seconds.")
    if feeder is not None:
        View(results, feeder)  # refuses an unknown name
    end_s = 60 * results.summary["steps"] * results.summary["step_minutes"]
    stop_s = end_s if stop_s is None else min(stop_s, end_s)
    ticks = round((stop_s - start_s) / results.summary["tick_seconds"])
    together = 1 if ticks <= MAX_POINTS else -(-2 * ticks // MAX_POINTS)
    parts = [
        _thinned(rows, together)
        for piece in _pieces(results, feeder)
        if len(rows := piece[(piece.index >= start_s) & (piece.index < stop_s)])
    ]
    if not parts:
        raise InputError(f"start_s, stop_s: no tick lies between them. The run ends at {end_s:g}.")
    return _figure(results, pd.concat(parts), feeder)


def chart(results: "StoredRun") -> Chart:
    """The whole run, and if that is thinned, a fixed number of close-ups."""
    figures = {"Whole run": plot_ticks(results)}
    caption = "Regulation up, which is less import, is positive. All feeders are added up."
    summary, tick_s = results.summary, results.summary["tick_seconds"]
    if (end_s := 60 * summary["steps"] * summary["step_minutes"]) <= MAX_POINTS * tick_s:
        caption += " Drag across the chart to zoom in to single ticks."
        return Chart("ticks", "Each tick", caption, figures["Whole run"])
    span_s = WINDOW_TICKS * tick_s
    middles_s = _worst_seconds(results)
    for second in np.linspace(span_s / 2, end_s - span_s / 2, SPREAD_WINDOWS):
        middles_s[f"From {(second - span_s / 2) / 3600:.2f} h"] = second
    starts_s = {k: np.clip(s - span_s / 2, 0, end_s - span_s) for k, s in middles_s.items()}
    windows: dict[str, list[pd.DataFrame]] = {label: [] for label in starts_s}
    for piece in _pieces(results, None):
        for label, start_s in starts_s.items():
            if len(rows := piece[(piece.index >= start_s) & (piece.index < start_s + span_s)]):
                windows[label].append(rows)
    figures |= {label: _figure(results, pd.concat(rows), None) for label, rows in windows.items()}
    caption += (
        " The whole run keeps the lowest and highest of each few ticks. The menu has close-ups "
        "with every tick, and plot_ticks(start_s=..., stop_s=...) draws any other."
    )
    return Chart("ticks", "Each tick", caption, figures)


def headlines(results: "StoredRun") -> Iterator[Headline]:
    summary = results.summary
    if summary.get("performance_score") is not None:
        parts = (f"{k} {summary[f'{k}_score']:.3f}" for k in ("precision", "correlation", "delay"))
        yield Headline("PJM score", f"{summary['performance_score']:.3f}", "", ", ".join(parts))


def _pieces(results: "StoredRun", feeder: str | None) -> Iterator[pd.DataFrame]:
    if feeder is None:
        return regulation(results._chunks(TICKS), results.summary["copies"])
    own = (chunk[chunk["feeder"] == feeder] for chunk in results._chunks(TICKS))
    return regulation((rows for rows in own if len(rows)), {})


def _thinned(rows: pd.DataFrame, together: int) -> pd.DataFrame:
    """In each column, all but the lowest and the highest of each few rows are blank."""
    if together == 1:
        return rows
    groups = rows.fillna(0).reset_index(drop=True).groupby(np.arange(len(rows)) // together)
    kept = np.zeros(rows.shape, bool)
    for places in (groups.idxmin(), groups.idxmax()):
        kept[places.to_numpy(int), np.arange(rows.shape[1])] = True
    return rows.where(kept).dropna(how="all")


def _worst_seconds(results: "StoredRun") -> dict[str, float]:
    found: dict[str, tuple[float, float]] = {}
    for piece in _pieces(results, None):
        for label, badness in (
            ("The worst miss", (piece["given_kw"] - piece["asked_kw"]).abs()),
            ("The highest voltage", piece["v_max_pu"]),
            ("The lowest voltage", -piece["v_min_pu"]),
        ):
            worst = float(badness.max()), float(piece.index[int(badness.argmax())])
            found[label] = max(found.get(label, worst), worst)
    return {label: second for label, (_, second) in found.items()}


def _figure(results: "StoredRun", rows: pd.DataFrame, feeder: str | None) -> go.Figure:
    clock = Clock.of(results.steps["time"], results.summary["step_minutes"])
    start = pd.Timestamp(results.steps["time"].iloc[0]).tz_localize(None).to_datetime64()
    unit: Literal["ms", "s"] = "ms" if results.summary["tick_seconds"] % 1 else "s"
    titles = ["Signal (share)", "Regulation up (kW)", "Voltage (pu)"]
    skipped = int(rows["signal"].isna().all())
    figure = new_figure(clock.title, *titles[skipped:])
    for column, (name, colour, row, width) in _TRACES.items():
        if len(values := rows[column].dropna()):
            seconds = np.append(values.index, values.index[-1] + results.summary["tick_seconds"])
            times = start + np.round(seconds * 1e3).astype("timedelta64[ms]")
            edges = np.char.replace(np.datetime_as_string(times, unit), "T", " ")
            shown, row = values.round(5), row - skipped
            add_steps(figure, edges, shown, name, colour, row=row, width=width, limit=len(values))
    stated = results.table("feeders")
    stated = stated if feeder is None else stated[stated["feeder"] == feeder]
    for key in ("v_min_pu", "v_max_pu"):
        if stated[key].nunique() == 1:
            add_limit(figure, edges, stated[key].iloc[0], "Limits", row=3 - skipped)
    return figure
