"""The charts and the page of a comparison of runs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError, did_you_mean
from cosim.report.content import Chart, Headline, Page, PageSection, PageTable, Verdict
from cosim.report.style import (
    DASHES,
    Clock,
    add_steps,
    colour_of,
    literal,
    new_figure,
    shortened,
    wrapped,
)
from cosim.report.thinning import MAX_POINTS
from cosim.store.compare import HEADLINES, StoredComparison, deciding_figure
from cosim.store.findings import Finding
from cosim.store.standing import exceeded_anyway
from cosim.wording import counted, listed, money, number, rounded

_MAX_TILES = 8
_MIN_POINTS = 200
_SHARES = ("max_line_loading", "max_transformer_loading", "max_unbalance", "share_of_optimum")


def plot_figure(results: StoredComparison, figure: str = "benefit") -> go.Figure:
    """One column of `runs`, with a bar for each run. A run with faults is hatched."""
    runs = results.runs
    choices = [str(name) for name in runs.select_dtypes("number").dropna(axis=1, how="all")]
    if figure not in choices:
        hint = did_you_mean(figure, choices) or f" Choose from {', '.join(choices)}."
        raise InputError(f'no run here has the figure "{figure}".{hint}')
    values = runs[figure] * (100 if figure in _SHARES else 1)
    title = HEADLINES.get(figure, figure) + " (%)" * (figure in _SHARES)
    chart = new_figure(wrapped(title, 28), "", height=130 + 44 * len(runs))
    chart.add_bar(
        x=values,
        y=runs.index,
        orientation="h",
        marker_color=[colour_of(place) for place in runs.index],
        marker_pattern_shape=["/" if found else "" for found in runs["faults"]],
        hovertext=[literal(found) for found in runs["faults"]],
        hoverinfo="x+text",
    )
    texts = ["-" if pd.isna(value) else number(round(value, 6), 5) for value in values]
    names = [f"{shortened(n, 17)}<br><b>{t}</b>" for n, t in zip(runs["run"], texts, strict=True)]
    chart.update_yaxes(tickvals=runs.index, ticktext=names, showgrid=False, zeroline=False)
    return chart.update_yaxes(range=[len(runs) - 0.5, -0.5]).update_layout(margin_t=10)


def plot_import(results: StoredComparison) -> go.Figure:
    """Each run's import, and how far that is from its own passive twin's."""
    panels = {"Import (kW)": "actual_kw", "Above passive<br>(kW)": "actual_kw - passive_kw"}
    return _overlaid(results, panels)


def plot_offers(results: StoredComparison) -> go.Figure:
    """The width of each run's offered interval."""
    return _overlaid(results, {"Interval's width (kW)": "upper_kw - lower_kw"})


def plot_voltages(results: StoredComparison) -> go.Figure:
    """Each run's highest and lowest voltage."""
    return _overlaid(results, {"Highest (pu)": "v_max_pu", "Lowest (pu)": "v_min_pu"})


def plot_loadings(results: StoredComparison) -> go.Figure:
    """Each run's most loaded line and transformer."""
    panels = {
        "Lines<br>(% of rating)": "100 * max_line_loading",
        "Transformers<br>(% of rating)": "100 * max_transformer_loading",
    }
    return _overlaid(results, panels)


def plot_reactive(results: StoredComparison) -> go.Figure:
    """Each run's reactive import and losses."""
    return _overlaid(results, {"Import (kvar)": "actual_kvar", "Losses (kW)": "losses_kw"})


def plot_devices(results: StoredComparison) -> go.Figure:
    """Each run's curtailed PV, and the energy that its devices lack against their twins."""
    panels = {"PV curtailed<br>(kW)": "curtailed_kw", "Missing in<br>devices (kWh)": "missing_kwh"}
    return _overlaid(results, panels)


def _overlaid(results: StoredComparison, panels: Mapping[str, str]) -> go.Figure:
    """A line a run, in a panel for each expression of the columns of `steps.csv`."""
    steps, runs = results.table("steps"), results.runs
    known = {title: _evaluated(steps, formula) for title, formula in panels.items()}
    known = {title: values for title, values in known.items() if values.abs().max() > 1e-3}
    if not known:
        raise InputError("no run here has anything to show in this chart.")
    figure = new_figure("Time from each run's start (h)", *known, height=200 + 130 * len(known))
    limit = max(MAX_POINTS // len(runs), _MIN_POINTS)
    minutes = runs["step_minutes"].tolist()
    longest = int((runs["steps"] * runs["step_minutes"]).argmax())
    for place, name in enumerate(runs["run"]):
        own = steps["run"] == name
        if not own.any():
            continue
        edges = np.arange(own.sum() + 1) * minutes[place] / 60
        if "time" in steps:
            clock = Clock.of(steps.loc[own, "time"], minutes[place])
            edges = clock.edges
            if place == longest:  # only it may have met a clock change
                figure.update_xaxes(title_text=clock.title, row=len(known))
        look: dict[str, Any] = {"dash": DASHES[place % len(DASHES)], "limit": limit}
        for row, (title, values) in enumerate(known.items(), start=1):
            if values[own].notna().any():
                x = edges[1:] if title.endswith("(kWh)") else edges  # energy is of a step's end
                add_steps(
                    figure, x, values[own], wrapped(name, 28), colour_of(place), row=row, **look
                )
    return figure.update_layout(showlegend=True)


def _evaluated(steps: pd.DataFrame, formula: str) -> "pd.Series[float]":
    """Empty where only older runs are compared, which lack some columns."""
    try:
        return pd.Series(steps.eval(formula), dtype=float)
    except NameError:
        return pd.Series(np.nan, steps.index)


def overview(results: StoredComparison) -> Page:
    summary, keys = results.summary, list(results.differences.index)
    findings = [Finding("warning", text) for text in results.warnings]
    verdict = Verdict("warning" if results.warnings else "good", results._answer(), findings)
    differ = listed(keys) if len(keys) <= 3 else counted(len(keys), "scenario key")
    subtitle = f"{len(results.runs)} runs that differ in {differ or 'no scenario key'}"
    return Page(summary["scenario"], subtitle, verdict, list(_tiles(results)))


def _tiles(results: StoredComparison) -> Iterator[Headline]:
    figure = deciding_figure(results.runs)
    runs = results.runs.dropna(subset=[figure, "moved_mwh"])
    for run in runs.to_dict("records") if len(runs) <= _MAX_TILES else ():
        hours = number(run["steps"] * run["step_minutes"] / 60)
        caveats = [text for text in (run["faults"], exceeded_anyway(run)) if text]
        facts = [f"over passive devices, in {hours} h", f"{rounded(run['moved_mwh'])} MWh moved"]
        facts += ["all feeders together"] * (run["feeders"] > 1)
        if not pd.isna(run.get("share_of_optimum")):
            facts.append(f"{run['share_of_optimum']:.1%} of the optimum")
        yield Headline(
            f"{'Benefit' if figure == 'benefit' else 'Value to the system'} of {run['run']}",
            money(run[figure]),
            "",
            "; ".join([*facts, *caveats]),
            "warning" if caveats else "note",
        )


def page(results: StoredComparison) -> Page:
    headlines = results._headlines()
    items: list[Chart | PageTable] = []
    if len(keys := results.differences):
        caption = "A dash marks a run without that feeder or device."
        items.append(PageTable("Scenario keys that differ", _with_index(keys, "Key"), caption))
    if len(headlines):
        rows = _with_index(headlines.rename(index=HEADLINES), "Figure")
        caption = "A dash marks a figure that a run does not have. compare.csv has every figure."
        menu = {HEADLINES[key]: plot_figure(results, key) for key in headlines.index}
        hatched = "A hatched run missed a command or broke a limit."
        items += [PageTable("Figures", rows, caption), Chart("figure", "One figure", hatched, menu)]
    charts = _charts(
        results,
        (plot_import, "Import", "All of a run's feeders together, and against its own twin."),
        (plot_offers, "Offers", "From the lower to the upper bound."),
        (plot_voltages, "Voltages", "The extremes over all nodes."),
        (plot_loadings, "Loadings", "The most loaded line and transformer of each step."),
        (plot_reactive, "Reactive power and losses", "At the substation, and in the feeder."),
        (plot_devices, "Devices", "Missing energy is what devices lack against their twins."),
    )
    sections = [PageSection("Side by side", items), PageSection("Step by step", charts)]
    return replace(overview(results), sections=sections)


def _with_index(table: pd.DataFrame, title: str) -> pd.DataFrame:
    """A run may bear the name `title` too."""
    return table.reset_index(names=title + " " * (title in table))


def _charts(
    results: StoredComparison, *plots: tuple[Callable[[StoredComparison], go.Figure], str, str]
) -> Sequence[Chart]:
    charts = []
    for plot, title, caption in plots:
        with suppress(InputError):  # it has nothing to show
            name = plot.__name__.removeprefix("plot_")
            charts.append(Chart(name, title, caption, plot(results), half=name != "import"))
    return charts
