"""The report of `validate`."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.content import Chart, Headline, Page, Section, Table, Verdict
from cosim.report.style import BLUE, GREEN, PURPLE, add_limit, literal, new_figure
from cosim.store.findings import worst
from cosim.store.validate import EXPERIMENTS, PAPER_BOUNDS_PCT, StoredValidation
from cosim.wording import number

MOST_NODES = 15
_COLOURS = (BLUE, PURPLE, GREEN)
_MODELS = {
    "fixed_point": "Fixed point",
    "no_load": "Fixed point at no load",
    "jacobian": "Jacobian",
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


def plot_continuation(
    results: StoredValidation, experiment: str | None = None, cause: str = "linearizing"
) -> go.Figure:
    """The worst errors as the "load" or the "injection" grows. Default: the first that was run."""
    experiment = experiment or results.cases["experiment"].iloc[0]
    rows = _rows(results.cases, experiment, cause)
    figure = _errors_by_level(rows, experiment, "lines")
    add_limit(figure, rows["level"], PAPER_BOUNDS_PCT[0], f"{PAPER_BOUNDS_PCT[0]}%")
    reversed_levels = rows["level"][rows["import_kw"] < 0]
    if len(reversed_levels):
        span = {"x0": reversed_levels.min(), "x1": reversed_levels.max()}
        figure.add_vrect(**span, fillcolor="#F1F3F6", line_width=0, layer="below")
    return figure.update_layout(hovermode="x unified")


def plot_dispatches(results: StoredValidation, cause: str = "linearizing") -> go.Figure:
    """The worst errors of each random dispatch."""
    return _errors_by_level(_rows(results.cases, "dispatch", cause), "dispatch", "markers")


def plot_causes(results: StoredValidation, experiment: str | None = None) -> go.Figure:
    """The worst voltage error that each cause gives each model. Default: the last experiment."""
    errors = results.errors[results.errors["quantity"] == "voltage"]
    rows = _rows(errors, experiment or errors["experiment"].iloc[-1])
    figure = new_figure("Cause (of error)", "Worst voltage error (%)")
    for position, (model, name) in enumerate(_MODELS.items()):
        own = rows[rows["model"] == model]
        causes = own["cause"].map(_CAUSES)
        figure.add_bar(x=causes, y=own["max"], name=name, marker_color=_COLOURS[position])
    return figure


def plot_nodes(
    results: StoredValidation, experiment: str | None = None, cause: str = "linearizing"
) -> go.Figure:
    """The voltages at which the paper's model errs most. Default: the last experiment."""
    rows = _rows(results.nodes, experiment or results.nodes["experiment"].iloc[-1], cause)
    errors = rows.pivot(index="node", columns="model", values="voltage_error_pct")
    errors = errors.nlargest(MOST_NODES, "fixed_point")
    figure = new_figure("Voltage (bus.node.node)", "Worst voltage error (%)")
    for position, (model, name) in enumerate(_MODELS.items()):
        nodes = errors.index.map(literal)
        figure.add_bar(x=nodes, y=errors[model], name=name, marker_color=_COLOURS[position])
    return figure.update_xaxes(type="category")


def overview(results: StoredValidation) -> Page:
    (headline, findings), errors = results._findings(), results.errors
    experiment = errors["experiment"].iloc[-1]
    rows = errors[(errors["experiment"] == experiment) & (errors["quantity"] == "voltage")]
    shown = [*((model, "linearizing") for model in _MODELS), ("fixed_point", "total")]
    worst_pct = rows.set_index(["model", "cause"])["max"].reindex(shown)
    return Page(
        title=results.summary["scenario"],
        subtitle=f"The error of linear models. The figures are the worst voltage error over "
        f"{EXPERIMENTS[experiment]}",
        verdict=Verdict(worst(finding.level for finding in findings), headline, findings),
        headlines=[
            Headline(
                f"{_MODELS[model]}: {_CAUSES[cause].lower()}",
                number(value),
                "%",
                "worst voltage error",
            )
            for (model, cause), value in zip(shown, worst_pct, strict=True)
        ],
    )


def page(results: StoredValidation) -> Page:
    run = list(results.cases["experiment"].unique())
    captions = {
        "load": "Every load is scaled together. The flow is reversed in the shaded part.",
        "injection": "Active power is shared among the ports by size, and may exceed the devices' "
        "ratings. The flow is reversed in the shaded part.",
    }
    ranges = Table("Where the paper's figures hold", _titled(results.ranges), folded=True)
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
        caption = "Active and reactive power are drawn within each device's limits."
        dispatches.append(Chart("dispatches", "The worst error of each dispatch", caption, figures))
    caption = (
        "Linearizing is measured with constant-power loads and held controls. Load models and "
        "moving taps are what each then adds. Causes can cancel, so the bars do not add up."
    )
    labels = {name.capitalize(): name for name in reversed(run)}
    causes = {label: plot_causes(results, name) for label, name in labels.items()}
    nodes = {label: plot_nodes(results, name) for label, name in labels.items()}
    details: list[Chart | Table] = [
        Chart("causes", "The error by cause", caption, causes),
        Chart("nodes", "The worst voltages", "From linearizing alone.", nodes),
    ]
    details += [
        Table(f"Errors in {quantity}", _titled(rows.drop(columns="quantity")), folded=True)
        for quantity, rows in results.errors.groupby("quantity", sort=False)
    ]
    sections = [
        Section("Continuations", [*continuations, ranges]),
        Section("Random dispatches", dispatches),
        Section("Causes and places", details),
    ]
    return replace(overview(results), sections=sections)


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


def _errors_by_level(rows: pd.DataFrame, experiment: str, mode: str) -> go.Figure:
    columns = [column for column in _ERRORS if column in rows and rows[column].notna().any()]
    columns = columns or ["voltage_error_pct"]
    figure = new_figure(_LEVELS[experiment], *(_ERRORS[column] for column in columns))
    for position, (model, name) in enumerate(_MODELS.items()):
        own, colour = rows[rows["model"] == model], _COLOURS[position]
        for row, column in enumerate(columns, start=1):
            figure.add_scatter(
                x=own["level"],
                y=own[column],
                mode=mode,
                line={"color": colour, "dash": ("solid", "dash", "dot")[position]},
                marker={"size": 5, "symbol": ("circle", "square", "diamond")[position]},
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
