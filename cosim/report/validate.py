"""The report of `validate`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.content import Chart, Headline, Page, PageSection, PageTable, Verdict
from cosim.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Clock,
    add_limit,
    add_steps,
    literal,
    new_figure,
)
from cosim.store.findings import worst
from cosim.store.validate import AC, EXPERIMENTS, PAPER_BOUNDS_PCT, StoredValidation
from cosim.wording import number

MOST_NODES = 15
_COLOURS = (BLUE, PURPLE, GREEN, ORANGE, SKY, VERMILION, GREY)
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "star")
_MODELS = {
    "fixed_point": "Fixed point",
    "no_load": "Fixed point at no load",
    "jacobian": "Jacobian",
    "lindistflow": "LinDistFlow",
}
_CAUSES = {
    "linearizing": "Linearizing alone",
    "load_models": "Load models",
    "taps": "Moving taps",
    "total": "All causes",
}
_ERRORS = {
    "voltage_error_pct": "Voltage error (%)",
    "current_error_a": "Current error (A)",
    "import_error_kw": "Import error (kW)",
    "transformer_error_pct": "Winding error (% of rating)",
    "unbalance_error_pct": "Unbalance error (points)",
}
_LEVELS = {
    "load": "Load (multiple of the operating point's)",
    "injection": "Injection (kW)",
    "dispatch": "Injection of all devices (kW)",
}
_CLOSED_LOOP = {
    "model": "Model",
    "offered_mwh": "Offered (MWh)",
    "missed_commands": "Missed commands",
    "worst_miss_kw": "Worst miss (kW)",
    "broken_steps": "Steps with a broken limit",
    "voltage_excess_pu": "Voltage excess (pu)",
    "current_excess": "Line excess (share)",
    "transformer_excess": "Winding excess (share)",
    "energy_saving": "Energy saving",
    "firm_reserve_income": "Firm reserve income",
    "benefit": "Benefit",
}


class _Style(NamedTuple):
    label: str
    colour: str
    dash: str
    symbol: str


def plot_continuation(
    results: StoredValidation, experiment: str | None = None, cause: str = "linearizing"
) -> go.Figure:
    """The worst errors as the "load" or the "injection" grows. Default: the first that was run."""
    experiment = experiment or results.cases["experiment"].iloc[0]
    rows = _rows(results.cases, experiment, cause)
    figure = _errors_by_level(results, rows, experiment, "lines")
    add_limit(figure, rows["level"], PAPER_BOUNDS_PCT[0], f"{PAPER_BOUNDS_PCT[0]}%")
    reversed_levels = rows["level"][rows["import_kw"] < 0]
    if len(reversed_levels):
        span = {"x0": reversed_levels.min(), "x1": reversed_levels.max()}
        figure.add_vrect(**span, fillcolor="#F1F3F6", line_width=0, layer="below")
    return figure.update_layout(hovermode="x unified")


def plot_dispatches(results: StoredValidation, cause: str = "linearizing") -> go.Figure:
    """The worst errors of each random dispatch. Those outside the limits are hollow."""
    rows = _rows(results.cases, "dispatch", cause)
    return _errors_by_level(results, rows, "dispatch", "markers")


def plot_run(results: StoredValidation, cause: str = "total") -> go.Figure:
    """The worst errors at each step of the run, at its real dispatch."""
    _check_choice("cause", cause, _CAUSES)
    rows = results.run_errors[results.run_errors["cause"] == cause]
    clock, columns = Clock.of(rows["time"], results.summary["step_minutes"]), _measured(rows)
    figure = new_figure(clock.title, *(_ERRORS[column] for column in columns))
    for own, style in _by_model(results, rows):
        for row, column in enumerate(columns, start=1):
            label, colour, dash, _ = style
            add_steps(figure, clock.edges, own[column], label, colour, row=row, dash=dash)
    return figure.update_yaxes(rangemode="tozero")


def plot_closed_loop(results: StoredValidation) -> go.Figure:
    """For each model and for `ac`: the interval's width, the miss, and the broken limits."""
    if results.closed_loop["offered_mwh"].isna().all():
        raise InputError("every closed loop failed. See the column `failure` of closed_loop.")
    steps = results.table("closed_loop_steps")
    clock = Clock.of(steps["time"], results.summary["step_minutes"])
    titles = ("Offered (kW)", "Miss (kW)", "Voltage excess (pu)")
    figure = new_figure(clock.title, *titles, "Line excess (%)")
    for own, (label, colour, dash, _) in _by_model(results, steps):
        width_kw, miss_kw = own["upper_kw"] - own["lower_kw"], own["actual_kw"] - own["command_kw"]
        panels = width_kw, miss_kw, own["voltage_excess_pu"], 100 * own["current_excess"]
        for row, values in enumerate(panels, start=1):
            add_steps(figure, clock.edges, values, label, colour, row=row, dash=dash)
    return figure.update_yaxes(rangemode="tozero")


def plot_causes(results: StoredValidation, experiment: str | None = None) -> go.Figure:
    """The worst voltage error that each cause gives each model. Default: the last experiment."""
    errors = results.errors[results.errors["quantity"] == "voltage"]
    rows = _rows(errors, experiment or errors["experiment"].iloc[-1])
    figure = new_figure("Cause (of error)", "Worst voltage error (%)")
    for own, style in _by_model(results, rows):
        causes = own["cause"].map(_CAUSES)
        figure.add_bar(x=causes, y=own["max"], name=style.label, marker_color=style.colour)
    return figure


def plot_nodes(
    results: StoredValidation, experiment: str | None = None, cause: str = "linearizing"
) -> go.Figure:
    """The voltages at which the paper's model errs most. Default: the last experiment."""
    rows = _rows(results.nodes, experiment or results.nodes["experiment"].iloc[-1], cause)
    nodes = rows[rows["model"] == "fixed_point"].nlargest(MOST_NODES, "voltage_error_pct")["node"]
    figure = new_figure("Voltage (bus.node.node)", "Worst voltage error (%)")
    for own, style in _by_model(results, rows):
        errors_pct = own.set_index("node")["voltage_error_pct"][nodes]
        figure.add_bar(
            x=nodes.map(literal), y=errors_pct, name=style.label, marker_color=style.colour
        )
    return figure.update_xaxes(type="category")


def overview(results: StoredValidation) -> Page:
    headline, findings = results._findings()
    experiment, is_within, rows = results._headline_errors()
    shown = rows.reindex([(model, "linearizing") for model in results.cases["model"].unique()])
    return Page(
        title=results.summary["scenario"],
        subtitle="The error of linear models. The figures are the worst voltage error of "
        f"linearizing alone, over {EXPERIMENTS[experiment]}{' within the limits' * is_within}",
        verdict=Verdict(worst(finding.level for finding in findings), headline, findings),
        headlines=[
            Headline(
                _MODELS.get(model, model),
                number(worst_pct),
                "%",
                f"{number(all_pct)}% over all cases" if is_within else "worst voltage error",
            )
            for (model, _), worst_pct, all_pct in zip(
                shown.index, shown["worst"], shown["max"], strict=True
            )
        ],
    )


def page(results: StoredValidation) -> Page:
    run = list(results.cases["experiment"].unique())
    captions = {
        "load": "Every load is scaled together. The flow is reversed in the shaded part.",
        "injection": "Active power is shared among the ports by size, and may exceed the devices' "
        "ratings. The flow is reversed in the shaded part.",
    }
    ranges = PageTable("Where the paper's figures hold", _titled(results.ranges), folded=True)
    continuations = [
        Chart(
            "continuation" if name == run[0] else f"continuation_{name}",
            f"The worst error over {EXPERIMENTS[name]}",
            captions[name],
            {label: plot_continuation(results, name, cause) for cause, label in _CAUSES.items()},
        )
        for name in run
        if name in captions
    ]
    dispatches = []
    if "dispatch" in run:
        figures = {label: plot_dispatches(results, cause) for cause, label in _CAUSES.items()}
        caption = (
            "Active and reactive power are drawn within each device's limits. A hollow mark is a "
            "dispatch that breaks a limit of the network."
        )
        dispatches.append(Chart("dispatches", "The worst error of each dispatch", caption, figures))
    caption = (
        "Linearizing is measured with constant-power loads and held controls. Load models and "
        "moving taps are what each then adds. Causes can cancel, so the bars do not add up. "
        "They are of all cases, within the limits or not."
    )
    labels = {name.capitalize(): name for name in reversed(run)}
    causes = {label: plot_causes(results, name) for label, name in labels.items()}
    nodes = {label: plot_nodes(results, name) for label, name in labels.items()}
    details: list[Chart | PageTable] = [
        Chart("causes", "The error by cause", caption, causes),
        Chart("nodes", "The worst voltages", "From linearizing alone.", nodes),
    ]
    details += [
        PageTable(f"Errors in {quantity}", _titled(rows.drop(columns="quantity")), folded=True)
        for quantity, rows in results.errors.groupby("quantity", sort=False)
    ]
    sections = [
        PageSection("In the closed loop", _closed_loop_items(results)),
        PageSection("Over the run", _run_items(results) if "run" in run else []),
        PageSection("Continuations", [*continuations, ranges]),
        PageSection("Random dispatches", dispatches),
        PageSection("Causes and places", details),
    ]
    return replace(overview(results), sections=sections)


def _closed_loop_items(results: StoredValidation) -> list[Chart | PageTable]:
    if "closed_loop" not in results.table_names:
        return []
    rows = results.closed_loop[list(_CLOSED_LOOP)].round(6).rename(columns=_CLOSED_LOOP)
    caption = (
        "The paper's MPC on each model, and ac. Each step commands one bound, the same side for "
        "all. A step that misses its command earns no firm reserve income."
    )
    items: list[Chart | PageTable] = [PageTable("What the error costs", rows, caption)]
    if results.closed_loop["offered_mwh"].notna().any():
        caption = "The excesses are those of the plant, in AC."
        items.append(Chart("closed_loop", "Step by step", caption, plot_closed_loop(results)))
    return items


def _run_items(results: StoredValidation) -> list[Chart | PageTable]:
    caption = "Each step's model is taken with the devices at zero, as a controller takes it."
    figures = {label: plot_run(results, cause) for cause, label in _CAUSES.items()}
    return [Chart("run", "The worst error at each step's dispatch", caption, figures)]


def _by_model(
    results: StoredValidation, rows: pd.DataFrame
) -> Iterator[tuple[pd.DataFrame, _Style]]:
    """A model looks the same in every chart."""
    models = list(dict.fromkeys([*results.summary.get("models", ()), *rows["model"]]))
    for position, model in enumerate(models):
        looks = (options[position % len(options)] for options in (_COLOURS, _DASHES, _SYMBOLS))
        style = _Style(_MODELS.get(model) or literal(model), *looks)
        if len(own := rows[rows["model"] == model]):
            yield own, style._replace(colour=INK, dash="solid") if model == AC else style


def _rows(table: pd.DataFrame, experiment: str, cause: str | None = None) -> pd.DataFrame:
    _check_choice("experiment", experiment, table["experiment"].unique())
    rows = table[table["experiment"] == experiment]
    if cause is None:
        return rows
    _check_choice("cause", cause, _CAUSES)
    return rows[rows["cause"] == cause]


def _check_choice(key: str, given: str, choices: Iterable[str]) -> None:
    if given not in list(choices):
        raise InputError(f'this result has no {key} "{given}". It has {", ".join(choices)}.')


def _measured(rows: pd.DataFrame) -> list[str]:
    columns = [column for column in _ERRORS if column in rows and rows[column].notna().any()]
    return columns or ["voltage_error_pct"]


def _errors_by_level(
    results: StoredValidation, rows: pd.DataFrame, experiment: str, mode: str
) -> go.Figure:
    columns = _measured(rows)
    figure = new_figure(_LEVELS[experiment], *(_ERRORS[column] for column in columns))
    for own, (name, colour, dash, symbol) in _by_model(results, rows):
        symbols: str | list[str] = symbol
        if mode == "markers" and "within_limits" in own:
            symbols = [symbol if inside else f"{symbol}-open" for inside in own["within_limits"]]
        for row, column in enumerate(columns, start=1):
            figure.add_scatter(
                x=own["level"],
                y=own[column],
                mode=mode,
                line={"color": colour, "dash": dash},
                marker={"size": 5, "symbol": symbols},
                name=name,
                legendgroup=name,
                showlegend=row == 1,
                row=row,
                col=1,
            )
    return figure.update_yaxes(rangemode="tozero")


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(
        columns=lambda name: name.replace("_pct", " (%)").replace("_", " ").capitalize()
    )
