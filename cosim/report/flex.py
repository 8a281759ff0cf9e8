"""The report of `flex`, with the counterparts of the paper's figures on MPA."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.content import Chart, Headline, Page, PageSection, PageTable, Verdict
from cosim.report.convergence import convergence_figure
from cosim.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    Clock,
    add_band,
    add_slider,
    add_steps,
    colour_of,
    kind_label,
    literal,
    new_figure,
    translucent,
)
from cosim.report.worth import worth_items
from cosim.store.findings import Level, worst
from cosim.store.flex import StoredFlex
from cosim.wording import counted, number

MOST_PLACES = 20
MOST_SCHEDULES = 12
MOST_REGIONS = 96


def plot_envelope(results: StoredFlex) -> go.Figure:
    """The upper and lower import, with the network and without it."""
    table, clock = results.envelope, _clock(results)
    figure = new_figure(clock.title, "Import (kW)", height=420)
    add_band(figure, clock.edges, table["lower_kw"], table["upper_kw"], "Envelope")
    for column in ("no_network_lower_kw", "no_network_upper_kw"):
        add_steps(figure, clock.edges, table[column], "Network ignored", PURPLE, dash="dash")
    add_steps(figure, clock.edges, table["idle_kw"], "Devices at zero", GREY, dash="dot")
    return figure


def plot_conditions(results: StoredFlex) -> go.Figure:
    """The uncontrollable load, with its losses, and the PV power available."""
    table, clock = results.envelope, _clock(results)
    figure = new_figure(clock.title, "Power (kW)")
    add_steps(figure, clock.edges, table["idle_kw"], "Uncontrollable load, with losses", INK)
    add_steps(figure, clock.edges, table["pv_available_kw"], "PV available", ORANGE)
    return figure.update_yaxes(rangemode="tozero")


def plot_kinds(results: StoredFlex) -> go.Figure:
    """What each kind of device injects on the trajectories of upper and of lower import."""
    kinds, clock = results.kinds.groupby("kind", sort=False), _clock(results)
    figure = new_figure(clock.title, *(f"{kind_label(kind)} (kW)" for kind, _ in kinds))
    for row, (_, table) in enumerate(kinds, start=1):
        add_steps(figure, clock.edges, table["upper_p_kw"], "Upper import", ORANGE, row=row)
        lower_kw = table["lower_p_kw"]
        add_steps(figure, clock.edges, lower_kw, "Lower import", BLUE, row=row, dash="dash")
    return figure


def plot_binding(results: StoredFlex) -> go.Figure:
    """When the network limits that bind most often do so."""
    table, clock = results.binding, _clock(results)
    if table.empty:
        raise InputError("no network limit binds, so there is nothing to plot.")
    names = (table["limit"] + " " + table["place"].astype(str)).map(literal)
    shown = names.value_counts().index[:MOST_PLACES]
    figure = new_figure(clock.title, "Limit (kind and place)", height=200 + 20 * len(shown))
    marks = {"upper": ("triangle-up", ORANGE), "lower": ("triangle-down", BLUE)}
    for trajectory, (symbol, colour) in marks.items():
        rows = names.isin(shown) & (table["trajectory"] == trajectory)
        figure.add_scatter(
            x=clock.edges[table["step"][rows].to_numpy(int)],
            y=names[rows],
            name=f"{trajectory.capitalize()} import",
            mode="markers",
            marker={"symbol": symbol, "color": colour, "size": 9},
        )
    return figure.update_yaxes(categoryorder="array", categoryarray=list(shown[::-1]), dtick=1)


def plot_phases(results: StoredFlex) -> go.Figure:
    """Each phase's own envelope. They hold one at a time."""
    if "phases" not in results.summary:
        raise InputError("this result has no envelopes by phase. Run flex with --per-phase.")
    phases, clock = results.table("phase_envelopes").groupby("phase"), _clock(results)
    figure = new_figure(clock.title, *(f"Import on {phase} (kW)" for phase, _ in phases))
    for position, (phase, table) in enumerate(phases):
        bounds, name = (table["lower_kw"], table["upper_kw"]), f"Phase {phase}"
        add_band(figure, clock.edges, *bounds, name, colour_of(position), row=position + 1)
    return figure


def plot_schedules(results: StoredFlex) -> go.Figure:
    """Some of the schedules, and the range of them all beside the envelope."""
    import_kw = results.schedules.pivot(index="schedule", columns="step", values="import_kw")
    clock = _clock(results)
    figure = new_figure(clock.title, "Import (kW)", height=420)
    add_band(figure, clock.edges, import_kw.min(), import_kw.max(), "Range of all", GREY)
    for schedule_kw in import_kw.to_numpy()[:MOST_SCHEDULES]:
        add_steps(figure, clock.edges, schedule_kw, "Schedules", ORANGE, width=1, hoverinfo="skip")
    for column in ("lower_kw", "upper_kw"):
        add_steps(figure, clock.edges, results.envelope[column], "Envelope", BLUE, dash="dash")
    return figure


def plot_pq(results: StoredFlex, step: int | None = None) -> go.Figure:
    """One step's region of import, with what limits each edge. Default: a slider over the steps."""
    table, count = results.pq, results.summary["steps"]
    if step is not None and step not in range(count):
        raise InputError(f"step: must be a whole number from 0 to {count - 1}, not {step!r:.40}.")
    figure = new_figure("Import (kW)", "Reactive import (kvar)", height=520)
    figure.add_scatter(
        mode="none", fill="toself", fillcolor=translucent(BLUE), name="Region", hoverinfo="skip"
    )
    steps = np.unique(np.linspace(0, count - 1, MOST_REGIONS).round()) if step is None else [step]
    table = table[table["step"].isin(steps)]
    limits = sorted(table["limit"].unique(), key=lambda limit: (limit != "devices", limit))
    for position, limit in enumerate(limits):
        figure.add_scatter(
            mode="lines+markers",
            name=f"Limit: {limit}",
            line={"color": colour_of(position), "width": 2},
            marker={"size": 4},
            hovertemplate="%{x:,.1f} kW, %{y:,.1f} kvar<br>%{text}<extra></extra>",
        )
    times = _clock(results).edges
    positions = [
        (
            f"Step {rows['step'].iloc[0]}, {times[rows['step'].iloc[0]]}",
            _outline(rows, limits),
            dict[str, Any](),
        )
        for _, rows in table.groupby("step")
    ]
    add_slider(figure, positions, list(range(len(figure.data))))
    if len(positions) == 1:
        figure.layout.sliders = []
    for update, column in ((figure.update_xaxes, "p_kw"), (figure.update_yaxes, "q_kvar")):
        margin = 0.05 * max(np.ptp(table[column].to_numpy()), 1)
        update(range=[table[column].min() - margin, table[column].max() + margin])
    return figure


def _outline(rows: pd.DataFrame, limits: list[str]) -> dict[str, list[Any]]:
    """The data of the region's trace, and of a trace for the edges along each kind of limit."""
    names = (rows["limit"] + " " + rows["place"].fillna("").astype(str)).map(literal).tolist()
    x, y = (rows[column].round(2).tolist() for column in ("p_kw", "q_kvar"))
    data: dict[str, list[Any]] = {"x": [x], "y": [y], "text": [names]}
    for limit in limits:
        edges = np.flatnonzero(rows["limit"] == limit)
        for key, values in (("x", x), ("y", y)):
            data[key].append(
                [v for k in edges for v in (values[k], values[(k + 1) % len(x)], None)]
            )
        data["text"].append([names[k] for k in edges for _ in range(3)])
    return data


def plot_convergence(results: StoredFlex) -> go.Figure:
    """How the distributed solver converged."""
    if "convergence" not in results.table_names:
        raise InputError(
            'this envelope was solved centrally. Set controller.coordination = "admm".'
        )
    return convergence_figure(results.table("convergence"), objective_unit="kW x steps")


def overview(results: StoredFlex) -> Page:
    facts, (headline, findings) = results.summary, results._findings()
    tested = Headline("Infeasible", "n/a", "", "not tested: pass --verify")
    if facts["verified"]:
        detail, count = f"of {facts['verified']:,} drawn, in {results._model}", facts["infeasible"]
        clean = facts["replay_within_limits"] and not results._on_overloads()
        passed: Level = "good" if clean else "warning"
        tested = Headline("Infeasible", f"{count:,}", "", detail, "bad" if count else passed)
    cost = number(round(facts["network_cost_mwh"], 6))
    return Page(
        title=facts["scenario"],
        subtitle=f"The largest envelope, over {counted(facts['steps'], 'step')} of "
        f"{facts['step_minutes']:g} minutes",
        verdict=Verdict(worst(finding.level for finding in findings), headline, findings),
        headlines=[
            Headline("Flexibility", number(facts["flexibility_mwh"], 4), "MWh", "the area"),
            Headline(
                "Network ignored", number(facts["no_network_mwh"], 4), "MWh", "no limits, no losses"
            ),
            Headline("The network's cost", cost, "MWh", "that devices cannot offer"),
            tested,
        ],
    )


def page(results: StoredFlex) -> Page:
    caption = "Any trajectory inside the band can be asked for. Positive when the feeder draws."
    envelope = [Chart("envelope", "The envelope", caption, plot_envelope(results))]
    if "phases" in results.summary:
        caption = "Each holds alone: while one phase is commanded, the others' imports are free."
        envelope.append(
            Chart("phases", "The envelope of each phase", caption, plot_phases(results))
        )
    caption = "What the envelope is built on."
    envelope.append(Chart("conditions", "Load and PV available", caption, plot_conditions(results)))
    caption = "Injection is positive, so loads lie below zero. Less injection gives more import."
    devices = [Chart("kinds", "Each kind's two trajectories", caption, plot_kinds(results))]
    network: list[Chart | PageTable] = []
    if "worth" in results.table_names:
        caption = "What the relief would add to the area of the envelope, to first order."
        network += worth_items(results.worth, "Worth (MWh)", caption)
    if len(results.binding):
        caption = f"Up to {MOST_PLACES} limits that bind most often. binding.csv lists them all."
        network.append(Chart("binding", "Which limits bind when", caption, plot_binding(results)))
    offers = []
    if "schedules" in results.summary:
        caption = (
            f"The first {MOST_SCHEDULES} at most. A mix has the same weights at every step, so not "
            "every path within the range can be asked for."
        )
        offers.append(Chart("schedules", "The schedules", caption, plot_schedules(results)))
    if "pq" in results.summary:
        caption = "Each holds for its own step, if no device was controlled before that step."
        offers.append(Chart("pq", "Active and reactive import", caption, plot_pq(results)))
    tests: list[Chart | PageTable] = []
    if results.summary["verified"]:
        caption = (
            "proof: each trajectory is disaggregated as in Proposition 1. feasibility problem: a "
            "solver looks for a dispatch. replay: OpenDSS solves every step."
        )
        caption += " mixes: of the schedules." * ("schedules" in results.summary)
        caption += " edges: of the P-Q regions." * ("pq" in results.summary)
        tests.append(PageTable("The worst excess over each limit", _checks(results), caption))
    solver = []
    if "convergence" in results.table_names:
        caption = "The solve that took the most iterations."
        solver.append(Chart("convergence", "Convergence", caption, plot_convergence(results)))
    sections = [
        PageSection("Envelope", envelope),
        PageSection("Other offers", offers),
        PageSection("Devices", devices),
        PageSection("Network", network),
        PageSection("Verification", tests),
        PageSection("Distributed solver", solver),
    ]
    return replace(overview(results), sections=sections)


def _checks(results: StoredFlex) -> pd.DataFrame:
    columns = ["phase", "test", "limit", "worst_excess", "tolerance", "unit", "checked", "failed"]
    table = results.table("checks")[columns if "phases" in results.summary else columns[1:]]
    return table.rename(columns=lambda name: name.replace("_", " ").capitalize())


def _clock(results: StoredFlex) -> Clock:
    return Clock.of(results.envelope["time"], results.summary["step_minutes"])
