"""The charts and the page of a sweep."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError, did_you_mean
from cosim.report.content import Chart, Headline, Page, PageSection, PageTable, Verdict
from cosim.report.style import (
    DASHES,
    PALETTE,
    Clock,
    add_steps,
    colour_of,
    literal,
    new_figure,
    wrapped,
)
from cosim.store.findings import Finding, Level, worst
from cosim.store.standing import exceeded_anyway
from cosim.store.sweep import label_of
from cosim.store.system_summary import with_copies
from cosim.wording import counted, listed, money, rounded

if TYPE_CHECKING:
    from cosim.store.sweep import StoredSweep

_TITLES = {
    "benefit": "Benefit over passive devices (money)",
    "moved_mwh": "Energy moved (MWh)",
    "flexibility_value": "Value to the system (money)",
    "offered_mwh": "Flexibility offered (MWh)",
    "offered_up_mwh": "Offered up (MWh)",
    "offered_down_mwh": "Offered down (MWh)",
    "curtailed_mwh": "PV curtailed (MWh)",
    "net_cost": "Net cost (money)",
    "shortfall_mwh": "Shortfall (MWh)",
    "missed_commands": "Commands missed (count)",
    "exceeded_steps": "Steps beyond a limit or rating (count)",
    "max_line_loading": "Highest line loading (share)",
    "max_transformer_loading": "Highest transformer loading (share)",
    "max_tracking_error_kw": "Worst miss (kW)",
    "relaxed_steps": "Relaxed steps (count)",
    "seconds_per_step": "Time a step (s)",
}
_BEST = {
    "benefit": ("Highest benefit over passive devices", ""),
    "moved_mwh": ("Most energy moved", "MWh"),
    "flexibility_value": ("Highest value to the system", ""),
    "offered_mwh": ("Most flexibility offered", "MWh"),
}
_MAX_LINES = 24
_MAX_ROWS = 500


def plot_comparison(
    results: "StoredSweep", figure: str | None = None, against: str | None = None
) -> go.Figure:
    """A column of `cases`, by default `benefit`, against a varied key, by default the first.

    Each combination of the other keys is a line. Over seeds, a point is the mean, and its bar runs
    from the least to the greatest. A point with an unfinished seed is left out, and one with a
    missed command or a broken limit is crossed or hatched.
    """
    cases, against = _with_finished(results), against or results.varied[0]
    figure = figure or ("benefit" if "benefit" in cases else "offered_mwh")
    figures = [str(name) for name in cases.select_dtypes("number")]
    for name, choices in ((figure, figures), (against, results.varied)):
        if name not in choices:
            hint = did_you_mean(name, choices) or f" Choose from {', '.join(choices)}."
            raise InputError(f'cannot plot "{name}".{hint}')
    others = [key for key in results.varied if key not in (against, "seed")]
    for key in [against, *others]:  # a value that never ran would only stretch an axis
        cases = cases[cases["complete"].groupby(cases[key].map(str)).transform("any")]
    numeric = against in figures and against != "seed"
    x = cases[against] if numeric else cases[against].map(lambda value: wrapped(value, 18))
    chart = new_figure(literal(against), wrapped(_TITLES.get(figure, figure), 28))
    cases = cases.assign(faulty=[bool(results.case_faults[case]) for case in cases["case"]])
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
            "name": wrapped(label),
            "error_y": spread,
        }
        colour, style = colour_of(position), position // len(PALETTE)
        faulty = by_x["faulty"].any().to_numpy(bool)
        if numeric:
            line = {"color": colour, "dash": DASHES[style]}
            marker = {"symbol": np.where(faulty, "x", "circle"), "size": np.where(faulty, 12, 6)}
            chart.add_scatter(mode="lines+markers", line=line, marker=marker, **shared)
        else:
            chart.add_bar(
                marker={
                    "color": colour,
                    "pattern_shape": np.where(faulty, "x", ("", "/", ".")[style]),
                },
                **shared,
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
        new_figure("", "Interval's<br>width (kW)", "Import (kW)"),
        _labels(table, results.varied),
    )
    for position, case in enumerate(cases):
        run = results.case(case)
        clock = Clock.of(run.steps["time"], run.summary["step_minutes"])
        steps = with_copies(run.steps, run._upgraded.summary["copies"])
        totals = steps.groupby("step")[["lower_kw", "upper_kw", "actual_kw"]].sum()
        panels = (totals["upper_kw"] - totals["lower_kw"], totals["actual_kw"])
        for row, values in enumerate(panels, start=1):
            add_steps(
                chart, clock.edges, values, wrapped(labels[case]), colour_of(position), row=row
            )
        chart.update_xaxes(title_text=clock.title, row=2)
    return chart


def overview(results: "StoredSweep", sections: Sequence[PageSection] = ()) -> Page:
    cases = results.cases
    done = cases[cases["complete"]]
    level: Level = "good" if results.complete else "bad"
    text = f"{len(done):,} of {counted(len(cases), 'case')} ran to the end."
    counts = [Headline("Cases complete", f"{len(done):,}", f"of {len(cases):,}", level=level)]
    reasons = cases[~cases["complete"]].groupby("reason", sort=False)["case"].agg(["size", "min"])
    findings = [
        Finding("bad", f"{counted(count, 'case')} did not finish, first case {first}: {reason}")
        for reason, count, first in reasons.head(5).itertuples()
    ]
    rows = done.to_dict("records")
    if troubled := [row for row in rows if results.case_faults[row["case"]]]:
        text += f" In {len(troubled):,} of them, a command was missed or a limit gave way."
        first = (
            f"case {troubled[0]['case']}, which {listed(results.case_faults[troubled[0]['case']])}"
        )
        findings.append(Finding("warning", f"Such cases are not ranked. The first is {first}."))
        label = "Cases that missed a command or broke a limit"
        counts.append(Headline(label, f"{len(troubled):,}", f"of {len(done):,}", level="warning"))
    if exceeded := [row for row in rows if exceeded_anyway(row)]:
        text += f" In {len(exceeded):,}, the feeder is beyond a limit even with idle devices."
        first = f"In case {exceeded[0]['case']}, {exceeded_anyway(exceeded[0])}."
        findings.append(Finding("warning", f"{first} That alone does not cost a case its rank."))
    findings += [Finding("note", warning, is_caveat=True) for warning in results.warnings]
    best = list(_best(results))
    figure = results.deciding_figure
    if best and figure in ("benefit", "flexibility_value") and len(results.ranking) > 1:
        top = results.ranking.iloc[0]
        among = " that kept its promises" * bool(troubled)
        words = "benefit of {} over passive devices"
        words = words if figure == "benefit" else "value of {} to the system"
        benefit = f"a {'mean ' * int(top['seeds'] > 1)}{words.format(money(top[figure]))}"
        if f"{figure}_low" in top:
            low, high = (money(top[f"{figure}_{end}"]) for end in ("low", "high"))
            benefit += f" (from {low} to {high}, with 95% confidence)"
        text = f"The best case{among} has {top['label']}, and {benefit}. {text}"
    elif troubled and not best:
        text += " So no case is the best."
    verdict = Verdict(worst([level, *(finding.level for finding in findings)]), text, findings)
    subtitle = f"A sweep over {', '.join(results.varied)}"
    return Page(
        results.summary["scenario"],
        subtitle,
        verdict,
        [*best[: 4 - len(counts)], *counts],
        sections,
    )


def _best(results: "StoredSweep") -> Iterator[Headline]:
    """Only of what has a rank: a case that broke its promises must not pass for the best."""
    ranking = results.ranking
    ranked = ranking.dropna(subset="rank")
    for figure in [name for name in _BEST if name in ranked and ranked[name].notna().any()][:3]:
        (label, unit), row = _BEST[figure], ranked.iloc[int(ranked[figure].argmax())]
        facts = [row["label"], f"mean of {row['seeds']} seeds" * int(row["seeds"] > 1)]
        facts += ["of the cases that kept their promises" * (len(ranked) < len(ranking))]
        yield Headline(
            label if len(ranking) > 1 else _TITLES[figure].rpartition(" (")[0],
            rounded(row[figure]) if unit else money(row[figure]),
            unit,
            "; ".join(filter(None, [*facts, row["remark"]])),
            "warning" if row["remark"] else "note",
        )


def _ranking(results: "StoredSweep") -> PageTable:
    ranking = results.ranking.head(_MAX_ROWS)
    names = {"rank": "Rank", "label": "Keys", **_TITLES}
    figure = results.deciding_figure
    names |= {f"{figure}_{end}": f"{figure}, 95%: {end}" for end in ("low", "high")}
    names["faults"] = "Why it has no rank"
    rows = ranking[[name for name in names if name in ranking and ranking[name].ne("").any()]]
    leading = "benefit" if "benefit" in ranking else "flexibility offered"
    leading = "value to the system" if figure == "flexibility_value" else leading
    caption = f"By {leading}." + " Figures are means over the seeds." * ("seed" in results.varied)
    title = "The best first"
    if ranking["rank"].isna().all():
        title, caption = "No case has a rank", caption.removeprefix(f"By {leading}.").strip()
    return PageTable(title, rows.round(6).rename(columns=names), caption)


def page(results: "StoredSweep") -> Page:
    cases, charts = results.cases, []
    figures = [name for name in _TITLES if name in cases]
    if figures:
        caption = "A cross marks a missed command or a broken limit."
        if "seed" in results.varied:
            caption += " A point is the mean over seeds, with a bar from the least to the greatest."
        for position, key in enumerate([k for k in results.varied if k != "seed"] or ["seed"]):
            menu = {_TITLES[name]: plot_comparison(results, name, key) for name in figures}
            name = f"comparison_{position}" if position else "comparison"
            charts.append(Chart(name, f"By {key}", caption, menu))
        caption = "Up to eight cases, spread evenly over the table."
        charts.append(Chart("intervals", "Step by step", caption, plot_intervals(results)))
    rows = cases[["case", *results.varied, *figures, "reason", "folder"]].head(_MAX_ROWS)
    rows = rows.assign(**{key: rows[key].map(str) for key in results.varied})
    caption = f"sweep.csv holds every figure of all {counted(len(cases), 'case')}."
    table = PageTable("Cases", rows.round(6).rename(columns=_TITLES), caption)
    ranking = PageSection("Ranking", [_ranking(results)] if figures else [])
    return overview(
        results, [ranking, PageSection("Comparison", charts), PageSection("Cases", [table])]
    )


def _with_finished(results: "StoredSweep") -> pd.DataFrame:
    if not results.cases["complete"].any():
        raise InputError("no case is complete, so there is nothing to plot.")
    return results.cases


def _labels(cases: pd.DataFrame, keys: list[str]) -> "pd.Series[str]":
    columns = {key: cases[key].tolist() for key in keys}
    rows = ({key: values[row] for key, values in columns.items()} for row in range(len(cases)))
    return pd.Series([label_of(row) for row in rows], cases.index, dtype=str)
