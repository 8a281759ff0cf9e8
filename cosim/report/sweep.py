"""The charts and the page of a sweep."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError, did_you_mean
from cosim.report.content import Chart, Headline, Page, Section, Table, Verdict
from cosim.report.style import PALETTE, Clock, add_steps, colour_of, literal, new_figure
from cosim.store.findings import Finding, Level
from cosim.store.sweep import label_of
from cosim.wording import counted, number

if TYPE_CHECKING:
    from cosim.store.sweep import StoredSweep

_TITLES = {
    "offered_mwh": "Flexibility offered (MWh)",
    "net_cost": "Net cost (money)",
    "flexibility_value": "Value of flexibility (money)",
    "shortfall_mwh": "Shortfall (MWh)",
    "delivered_share": "Commands delivered within limits (share)",
    "max_tracking_error_kw": "Worst miss (kW)",
    "max_voltage_excess_pu": "Worst voltage excess (pu)",
    "relaxed_steps": "Relaxed steps (count)",
    "seconds_per_step": "Time a step (s)",
}
_MAX_LINES = 24
_MAX_ROWS = 500
_DASHES = ("solid", "dash", "dot")


def plot_comparison(
    results: "StoredSweep", figure: str = "offered_mwh", against: str | None = None
) -> go.Figure:
    """A column of `cases` against a varied key, by default the first.

    Each combination of the other keys is a line. Over seeds, a point is the mean, and its bar runs
    from the least to the greatest. A point with an unfinished seed is left out.
    """
    cases, against = _with_finished(results), against or results.varied[0]
    figures = [str(name) for name in cases.select_dtypes("number")]
    for name, choices in ((figure, figures), (against, results.varied)):
        if name not in choices:
            hint = did_you_mean(name, choices) or f" Choose from {', '.join(choices)}."
            raise InputError(f'cannot plot "{name}".{hint}')
    others = [key for key in results.varied if key not in (against, "seed")]
    for key in [against, *others]:  # a value that never ran would only stretch an axis
        cases = cases[cases["complete"].groupby(cases[key].map(str)).transform("any")]
    numeric = against in figures and against != "seed"
    x = cases[against] if numeric else cases[against].map(lambda value: _wrapped(value, 18))
    chart = new_figure(literal(against), _TITLES.get(figure, literal(figure)))
    lines = list(cases.groupby(_labels(cases, others), sort=False))
    for position, (label, rows) in enumerate(lines[:_MAX_LINES]):
        by_x = rows.groupby(x[rows.index], sort=numeric)
        points = by_x[figure].agg(["mean", "min", "max"]).where(by_x["complete"].all(), axis=0)
        spread = {
            "array": points["max"] - points["mean"],
            "arrayminus": points["mean"] - points["min"],
            "visible": len(points) < len(rows),
        }
        shared = {
            "x": points.index,
            "y": points["mean"],
            "name": _wrapped(label),
            "error_y": spread,
        }
        colour, style = colour_of(position), position // len(PALETTE)
        if numeric:
            line = {"color": colour, "dash": _DASHES[style]}
            chart.add_scatter(mode="lines+markers", line=line, **shared)
        else:
            chart.add_bar(
                marker={"color": colour, "pattern_shape": ("", "/", ".")[style]}, **shared
            )
    if len(lines) > _MAX_LINES:
        chart.update_xaxes(title_text=f"{literal(against)} ({_MAX_LINES} of {len(lines)} lines)")
    chart.update_xaxes(type="linear" if numeric else "category")
    return chart.update_layout(showlegend=bool(others))


def plot_intervals(results: "StoredSweep", cases: Sequence[int] | None = None) -> go.Figure:
    """The width of the offered interval and the import, over all feeders, for some cases.

    The default is up to eight complete cases, spread evenly over the table.
    """
    table = _with_finished(results)
    if cases is None:
        finished = table.index[table["complete"]].tolist()
        cases = finished[:: -(-len(finished) // len(PALETTE))]
    chart, labels = (
        new_figure("", "Interval's width (kW)", "Import (kW)"),
        _labels(table, results.varied),
    )
    for position, case in enumerate(cases):
        run = results.case(case)
        clock = Clock.of(run.steps["time"], run.summary["step_minutes"])
        totals = run.steps.groupby("step")[["lower_kw", "upper_kw", "actual_kw"]].sum()
        panels = (totals["upper_kw"] - totals["lower_kw"], totals["actual_kw"])
        for row, values in enumerate(panels, start=1):
            add_steps(
                chart, clock.edges, values, _wrapped(labels[case]), colour_of(position), row=row
            )
        chart.update_xaxes(title_text=clock.title, row=2)
    return chart


def overview(results: "StoredSweep", sections: Sequence[Section] = ()) -> Page:
    cases = results.cases
    done = cases[cases["complete"]]
    level: Level = "good" if results.complete else "bad"
    text = f"{len(done):,} of {counted(len(cases), 'case')} ran to the end."
    headlines = [Headline("Complete", f"{len(done):,}", f"of {len(cases):,}", level=level)]
    reasons = cases[~cases["complete"]].groupby("reason", sort=False)["case"].agg(["size", "min"])
    findings = [
        Finding("bad", f"{counted(count, 'case')} did not finish, first case {first}: {reason}")
        for reason, count, first in reasons.head(5).itertuples()
    ]
    if len(done):
        labels = _labels(done, results.varied).to_dict()
        troubled = (done["delivered_share"] < 1) | (done["relaxed_steps"] > 0)
        delivered = done["delivered_share"].to_dict()

        def headline(label: str, values: "pd.Series[float]", case: Any, unit: str) -> Headline:
            """A case that broke its promises must not pass for the best."""
            if troubled[case]:
                detail = f"{labels[case]}; {delivered[case]:.1%} delivered within limits"
                return Headline(label, number(values[case]), unit, detail, "warning")
            return Headline(label, number(values[case]), unit, labels[case])

        offered, cost, share = done["offered_mwh"], done["net_cost"], 100 * done["delivered_share"]
        headlines += [
            headline("Most flexibility", offered, offered.idxmax(), "MWh"),
            headline("Least net cost", cost, cost.idxmin(), ""),
            headline("Least delivered", share, share.idxmin(), "%"),
        ]
        if troubled.any():
            level = "warning" if results.complete else level
            text += f" In {troubled.sum():,} of them, a command was missed or a limit gave way."
            findings.append(
                Finding(
                    "warning",
                    f"The first that missed or gave way has {labels[troubled.idxmax()]}.",
                )
            )
    subtitle = f"A sweep over {', '.join(results.varied)}"
    verdict = Verdict(level, text, findings)
    return Page(results.summary["scenario"], subtitle, verdict, headlines, sections)


def page(results: "StoredSweep") -> Page:
    cases, charts = results.cases, []
    figures = [name for name in _TITLES if name in cases]
    if figures:
        caption = (
            "Over seeds, a point is the mean, and its bar runs from the least to the greatest."
        )
        for position, key in enumerate([k for k in results.varied if k != "seed"] or ["seed"]):
            menu = {_TITLES[name]: plot_comparison(results, name, key) for name in figures}
            name = f"comparison_{position}" if position else "comparison"
            charts.append(Chart(name, f"By {key}", caption * ("seed" in results.varied), menu))
        caption = "Up to eight cases, spread evenly over the table."
        charts.append(Chart("intervals", "Step by step", caption, plot_intervals(results)))
    rows = cases[["case", *results.varied, *figures, "reason", "folder"]].head(_MAX_ROWS)
    rows = rows.assign(**{key: rows[key].map(str) for key in results.varied})
    caption = f"sweep.csv holds every figure of all {counted(len(cases), 'case')}."
    table = Table("Cases", rows.rename(columns=_TITLES), caption)
    return overview(results, [Section("Comparison", charts), Section("Cases", [table])])


def _wrapped(value: object, width: int = 36) -> str:
    """A varied value can be a whole series table, too long for one line of a chart."""
    return "<br>".join(map(literal, textwrap.wrap(str(value), width)))


def _with_finished(results: "StoredSweep") -> pd.DataFrame:
    if not results.cases["complete"].any():
        raise InputError("no case is complete, so there is nothing to plot.")
    return results.cases


def _labels(cases: pd.DataFrame, keys: list[str]) -> "pd.Series[str]":
    columns = {key: cases[key].tolist() for key in keys}
    rows = ({key: values[row] for key, values in columns.items()} for row in range(len(cases)))
    return pd.Series([label_of(row) for row in rows], cases.index, dtype=str)
