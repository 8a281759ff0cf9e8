"""The report of a closed-loop run."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report import run_tables, system
from cosim.report.content import Chart, Page, Section
from cosim.report.convergence import convergence_figure
from cosim.report.feeder_map import plot_map
from cosim.report.horizon import plot_horizon
from cosim.report.network import plot_errors, plot_voltages
from cosim.report.power import plot_inputs, plot_interval, plot_kinds
from cosim.report.states import plot_states
from cosim.report.system import plot_dispatch, plot_prices, plot_signal, plot_value
from cosim.report.verdict import headlines, verdict
from cosim.report.view import View, feeder_names
from cosim.store.run import StoredRun
from cosim.wording import counted

__all__ = ["overview", "page", "plot_dispatch", "plot_prices", "plot_signal", "plot_value"]


def plot_convergence(
    results: StoredRun, feeder: str | None = None, problem: str | None = None
) -> go.Figure:
    """The distributed solve that took the most iterations, of any problem or of the one named."""
    view = View(results, feeder, summed=True)
    solves = view.of(view.digest.solves)
    if solves.empty:
        raise InputError('no distributed solver ran. Set controller.coordination = "admm".')
    if problem is not None:
        if problem not in (problems := solves["problem"].unique().tolist()):
            raise InputError(f'no problem "{problem}". Choose from {", ".join(problems)}.')
        solves = solves[solves["problem"] == problem]
    slowest = solves.loc[[solves["iteration"].idxmax()]].drop(columns="iteration")
    return convergence_figure(view.digest.rows_at("convergence", slowest["step"]).merge(slowest))


def overview(results: StoredRun) -> Page:
    summary = results.summary
    facts = [
        f"{counted(summary['planned_steps'], 'step')} of {summary['step_minutes']:g} minutes",
        counted(len(results.table("devices")), "device"),
        f"method {summary['method']}",
        f"operator policy {summary['policy']}",
    ]
    if len(names := feeder_names(results)) > 1:
        facts.insert(1, counted(len(names), "feeder"))
    if names:
        facts[0] += f" from {results.steps['time'].iloc[0]:%Y-%m-%d %H:%M}"
    subtitle = " \u00b7 ".join(facts)
    return Page(summary["scenario"], subtitle, verdict(results), headlines(results))


def page(results: StoredRun) -> Page:
    if results.steps.empty:
        return overview(results)
    rest = (part(results) for part in (_devices, _network, _solver, _inputs))
    sections = [_delivery(results), *system.sections(results), *rest]
    return replace(overview(results), sections=sections)


def _delivery(results: StoredRun) -> Section:
    interval = _chart(
        results,
        plot_interval,
        "Interval, command and delivery",
        "The feeder offers any import in the band. The operator commands one, and the AC power "
        "flow shows what was delivered. The base is the import that the feeder would choose.",
        summed=True,
    )
    if results.summary["steps"] > View(results, None).limit:
        thinned = " The charts of a run this long keep the lowest and highest of each few steps."
        interval = replace(interval, caption=interval.caption + thinned)
    horizon = _chart(
        results,
        plot_horizon,
        "The receding horizon",
        "Move the slider to see what the controller planned at each step, beside what was later "
        "offered and delivered. Only the start of each plan is promised. A long run shows a "
        "sample of its plans.",
    )
    tables = [*run_tables.by_feeder(results), *run_tables.troubled_steps(results)]
    return Section("Delivery", [interval, *tables, horizon])


def _devices(results: StoredRun) -> Section:
    charts = [
        _chart(
            results,
            plot_kinds,
            "Power by device kind",
            "Positive into the feeder. One kind may leave the range of its two plans while the "
            "total stays within the interval.",
            summed=True,
            half=True,
        )
    ]
    if len(stateful := results._digest.states["feeder"].unique()):
        caption = (
            "At the end of each step. Where the devices of a kind have different limits, 0% is "
            "each one's lower limit and 100% its upper one."
        )
        title = "Energy and temperature"
        charts.append(_chart(results, plot_states, title, caption, half=True, feeders=stateful))
    return Section("Devices", [*charts, *run_tables.fleet(results)])


def _network(results: StoredRun) -> Section:
    caption = "The range over all nodes in the AC power flow, and the most loaded conductor."
    if results.summary["max_widened_limits"]:
        caption += " Where the feeder passes a stated limit with idle devices, it was widened."
    voltages = _chart(results, plot_voltages, "Voltages and currents", caption, half=True)
    caption = (
        "Each prediction of the applied set-points, less the AC power flow. Method linear acts on "
        "the linear model; method ac corrects it first."
    )
    errors = _chart(results, plot_errors, "Linear against AC", caption, half=True)
    feeder_map = _chart(
        results,
        plot_map,
        "The feeder",
        "Slide from each bus's extremes over the run to single steps, where a bus shows its phase "
        "nearest a limit. The darkest colours are at or past a limit. A halo marks a limit that "
        "bound the offered interval.",
    )
    return Section("Network", [voltages, errors, feeder_map, *run_tables.binding_limits(results)])


def _solver(results: StoredRun) -> Section:
    problems = results._digest.solves["problem"].unique()
    figures = {problem: plot_convergence(results, problem=problem) for problem in problems}
    caption = "The solve of each problem that took the most iterations."
    charts = [Chart("convergence", "Convergence", caption, figures)] if figures else []
    return Section("Distributed solver", [*charts, *run_tables.iterations(results)])


def _inputs(results: StoredRun) -> Section:
    caption = (
        "The import with idle devices is the uncontrollable load and its losses. Regulation is "
        "paid per MW and hour: up for the room below the base, and down for the room above it."
    )
    return Section("Inputs", [_chart(results, plot_inputs, "Load, sun and prices", caption)])


def _chart(
    results: StoredRun,
    plot: Callable[[StoredRun, str | None], go.Figure],
    title: str,
    caption: str,
    *,
    summed: bool = False,
    half: bool = False,
    feeders: Iterable[str] | None = None,
) -> Chart:
    names = feeder_names(results) if feeders is None else list(feeders)
    total = {"All feeders": plot(results, None)} if summed and len(names) > 1 else {}
    figures = total | {f"Feeder {name}": plot(results, name) for name in names}
    return Chart(plot.__name__.removeprefix("plot_"), title, caption, figures, half)
