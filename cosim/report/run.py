"""The report of a closed-loop run."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report import accounts, run_tables, system, worth
from cosim.report.accounts import plot_curtailment
from cosim.report.content import Chart, Page, PageSection
from cosim.report.convergence import convergence_figure
from cosim.report.feeder_map import plot_map
from cosim.report.headlines import headlines
from cosim.report.horizon import plot_horizon
from cosim.report.loadings import plot_loadings
from cosim.report.network import plot_errors, plot_reactive, plot_taps, plot_voltages
from cosim.report.power import plot_import, plot_inputs, plot_interval, plot_kinds
from cosim.report.price_map import plot_port_prices, priced_feeders
from cosim.report.profile import plot_profile
from cosim.report.states import plot_states
from cosim.report.system import plot_dispatch, plot_prices, plot_signal, plot_value
from cosim.report.ticks import plot_ticks
from cosim.report.transmission import plot_grid_voltages
from cosim.report.verdict import verdict
from cosim.report.view import View, copies_of, feeder_names, makes_offers
from cosim.store.run import StoredRun
from cosim.wording import counted

__all__ = [
    "overview",
    "page",
    "plot_curtailment",
    "plot_dispatch",
    "plot_grid_voltages",
    "plot_prices",
    "plot_signal",
    "plot_ticks",
    "plot_value",
]
_MEANS = "Each is its mean over the step's ticks."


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
    ]
    if "tick_seconds" in summary:
        facts.append(f"ticks of {summary['tick_seconds']:g} s")
    if makes_offers(results):
        facts.append(f"operator policy {summary['policy']}")
    if len(names := feeder_names(results)) > 1:
        facts.insert(1, counted(len(names), "feeder"))
    if names:
        facts[0] += f" from {results.steps['time'].iloc[0]:%Y-%m-%d %H:%M}"
    subtitle = " \u00b7 ".join(facts)
    return Page(summary["scenario"], subtitle, verdict(results), headlines(results))


def page(results: StoredRun) -> Page:
    if results.steps.empty:
        return overview(results)
    rest = (part(results) for part in (_network, _devices, _solver, _inputs))
    sections = [_benefit(results), _delivery(results), *system.sections(results), *rest]
    return replace(overview(results), sections=sections)


def _benefit(results: StoredRun) -> PageSection:
    tables = [*run_tables.benefit(results), *run_tables.by_feeder(results)]
    if results.steps["passive_kw"].isna().all():
        return PageSection("Feeders", tables)
    moved = "The area between the two lines is the energy moved."
    if "tick_seconds" in results.summary:
        moved = (
            "The lines are means over the ticks. The energy moved is counted tick by tick, so it "
            "can be more than the area between them."
        )
    caption = (
        "The passive twin has the same feeder, weather and devices, but ignores prices and "
        f"commands. {moved} Missing energy is what the devices would have to draw to be as full "
        "as their twins."
    )
    if results.summary["steps"] > View(results, None).limit:
        caption += " The charts of a run this long keep the lowest and highest of each few steps."
    chart = _chart(results, plot_import, "Actual and passive import", caption, summed=True)
    return PageSection("Benefit", [*chart, *tables, *accounts.items(results)])


def _delivery(results: StoredRun) -> PageSection:
    if not makes_offers(results):
        return PageSection("Trouble", run_tables.troubled_steps(results))
    means = _with_ticks(
        results,
        "Command and delivery are means over the ticks. The miss is the mean size of the ticks' "
        "misses, which for several feeders are added up.",
    )
    interval = _chart(
        results,
        plot_interval,
        "Interval, command and delivery",
        "The feeder offers any import in the band. The operator commands one, and the AC power "
        "flow shows what was delivered. The base is the import that the feeder would choose."
        + means,
        summed=True,
    )
    horizon = _chart(
        results,
        plot_horizon,
        "The receding horizon",
        "Move the slider to see what the controller planned at each step, beside what was later "
        "offered and delivered. Only the start of each plan is promised. A long run shows a "
        "sample of its plans.",
        rows=results._digest.plans,
    )
    return PageSection("Delivery", [*interval, *run_tables.troubled_steps(results), *horizon])


def _devices(results: StoredRun) -> PageSection:
    if (devices := results.table("devices")).empty:
        return PageSection("Devices", [])
    caption = "Positive into the feeder." + _with_ticks(results, _MEANS)
    if makes_offers(results):
        caption += (
            " One kind may leave the range of its two plans while the total stays within the "
            "interval."
        )
    title = "Power by device kind"
    kinds = _chart(results, plot_kinds, title, caption, summed=True, half=True, rows=devices)
    caption = (
        "At the end of each step. Where the devices of a kind have different limits, 0% is "
        "each one's lower limit and 100% its upper one."
    )
    title, stateful = "Energy and temperature", results._digest.states
    states = _chart(results, plot_states, title, caption, half=True, rows=stateful)
    return PageSection("Devices", [*kinds, *states, *run_tables.fleet(results)])


def _network(results: StoredRun) -> PageSection:
    caption = (
        "Every watched voltage of one step, by its distance from the substation. It opens at the "
        "step that came nearest to a voltage limit, or went furthest past one."
    )
    caption += _with_ticks(results, _MEANS)
    charts = _chart(results, plot_profile, "Voltage along the feeder", caption, half=True)
    caption = "Each one's highest current of the run, in its most loaded conductor or winding."
    title, peaks = "The most loaded lines and transformers", results._digest.peak_loadings
    charts += _chart(results, plot_loadings, title, caption, half=True, rows=peaks)
    caption = (
        "In the AC power flow, against the limits as stated, whether or not they were enforced."
    )
    caption += _with_ticks(results, "Each is that of the step's worst tick.")
    charts += _chart(results, plot_voltages, "Voltages and currents", caption, half=True)
    if results.steps["actual_kvar"].notna().any():
        title, caption = "Reactive power and losses", "Losses are those of lines and transformers."
        caption += _with_ticks(results, _MEANS)
        charts += _chart(results, plot_reactive, title, caption, summed=True, half=True)
    title, caption = "Regulators and capacitors", "The positions in force during each step."
    charts += _chart(results, plot_taps, title, caption, half=True, rows=results.controls)
    caption = "Each prediction of the applied set-points, less the AC power flow."
    caption += _with_ticks(results, "Both are means over the ticks, and no prediction knows a lag.")
    if makes_offers(results):
        caption += " Method linear acts on the linear model; method ac corrects it first."
    charts += _chart(results, plot_errors, "Linear against AC", caption, half=True)
    charts += _chart(
        results,
        plot_map,
        "The feeder",
        "Slide from each bus's extremes over the run to single steps, where a bus shows its phase "
        "nearest a limit. The darkest colours are at or past a limit. A halo marks a limit that "
        "bound the offered interval."
        + _with_ticks(results, "The extremes are of single ticks, and a step shows its means."),
    )
    title, priced = "Prices inside the feeder", priced_feeders(results)
    caption = (
        "What one more MWh is worth at each bus with devices, as the mean of its ports. Point at "
        "a bus for the parts that come from energy, losses and limits."
    )
    charts += _chart(results, plot_port_prices, title, caption, rows=priced)
    tables = [*run_tables.most_loaded(results), *run_tables.binding_limits(results)]
    return PageSection("Network", [*worth.run_items(results), *charts, *tables])


def _solver(results: StoredRun) -> PageSection:
    problems = results._digest.solves["problem"].unique()
    figures = {problem: plot_convergence(results, problem=problem) for problem in problems}
    caption = "The solve of each problem that took the most iterations."
    charts = [Chart("convergence", "Convergence", caption, figures)] if figures else []
    return PageSection("Distributed solver", [*charts, *run_tables.iterations(results)])


def _inputs(results: StoredRun) -> PageSection:
    caption = (
        "The import with idle devices is the uncontrollable load and its losses. Regulation is "
        "paid per MW and hour: up for the room below the baseline, and down for the room above it."
    )
    return PageSection("Inputs", _chart(results, plot_inputs, "Load, sun and prices", caption))


def _with_ticks(results: StoredRun, sentence: str) -> str:
    return f" {sentence}" * ("tick_seconds" in results.summary)


def _chart(
    results: StoredRun,
    plot: Callable[[StoredRun, str | None], go.Figure],
    title: str,
    caption: str,
    *,
    summed: bool = False,
    half: bool = False,
    rows: pd.DataFrame | None = None,
) -> list[Chart]:
    """A figure for each feeder, or for each that has `rows`. No chart if none has."""
    having = None if rows is None else set(rows["feeder"].unique())
    names = [name for name in feeder_names(results) if having is None or name in having]
    several = len(names) > 1 or (names and copies_of(results))
    total = {"All feeders": plot(results, None)} if summed and several else {}
    figures = total | {f"Feeder {name}": plot(results, name) for name in names}
    name = plot.__name__.removeprefix("plot_")
    return [Chart(name, title, caption, figures, half)] if figures else []
