"""The charts of the policies `dispatch` and `signal`, and of a case, for the report of a run."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report import style, ticks, transmission
from cosim.report.content import Chart, PageSection, PageTable
from cosim.report.style import Clock, add_band, add_steps, colour_of, literal, new_figure
from cosim.store.findings import Finding
from cosim.store.system_summary import (
    describe_exchange,
    describe_scores,
    describe_signal,
    has_scores,
    total_cost,
    with_copies,
)
from cosim.wording import counted, number

if TYPE_CHECKING:
    from cosim.store.run import StoredRun

MAX_NAMED = 6
LOG_PRICES_FROM = 20  # times the lowest price
GOOD_SCORE = 0.95
PASSING_SCORE = 0.75  # what PJM asks of a resource in its test
_DASHES = ("solid", "dot", "dashdot")
_PATTERNS = ("", "/", ".", "\\", "-", "|", "x")


def plot_dispatch(results: "StoredRun") -> go.Figure:
    """Who met the demand, and what the feeders drew beside what passive ones would have."""
    system, clock = _system(results)
    figure = new_figure(clock.title, "Generation (MW)", "Feeders' import (kW)", height=560)
    output = _wide(results, "generators", "generator", "output_mw")
    if "fuels" in results.table_names:
        output = _wide(results, "fuels", "fuel", "output_mw")
    largest = output.sum().sort_values(ascending=False).index
    if len(largest) > MAX_NAMED:
        others = output[largest[MAX_NAMED - 1 :]].sum(axis=1).rename("All others")
        output = pd.concat([output[largest[: MAX_NAMED - 1]], others], axis=1)
    colours = (style.GREEN, style.ORANGE, style.PURPLE, style.SKY, style.GREY, style.BLUE)
    layers = [(literal(name), output[name], colours[k]) for k, name in enumerate(output)]
    if system["shortfall_mw"].any():
        layers.append(("Shortfall", system["shortfall_mw"], style.VERMILION))
    for (name, values, colour), shape in zip(layers, _PATTERNS, strict=False):
        fill = style.translucent(colour, 1 if colour == style.VERMILION else 0.55)
        pattern = {"shape": shape, "bgcolor": fill, "fgcolor": colour, "solidity": 0.15}
        stacked: Any = {"stackgroup": "supply", "fillcolor": fill, "fillpattern": pattern}
        add_steps(figure, clock.edges, values, name, colour, width=0, **stacked)
    load_mw = system["demand_mw"] + system["feeders_mw"] + system.get("losses_mw", 0)
    name = "Demand with feeders" + " and losses" * ("losses_mw" in system)
    add_steps(figure, clock.edges, load_mw, name, width=1.5, dash="dot")
    feeders = _all_feeders(results)
    add_band(figure, clock.edges, feeders["lower_kw"], feeders["upper_kw"], "Offered", row=2)
    add_steps(figure, clock.edges, feeders["base_kw"], "Base", style.BLUE, row=2, dash="dot")
    add_steps(figure, clock.edges, feeders["passive_kw"], "Passive", style.GREY, row=2, dash="dash")
    add_steps(figure, clock.edges, feeders["actual_kw"], "Drawn", row=2)
    return figure.update_layout(legend_traceorder="normal")


def plot_prices(results: "StoredRun") -> go.Figure:
    """The price at each bus, beside the system's with passive feeders, and the lines' loading."""
    system, clock = _system(results)
    limits = pd.DataFrame()
    if "flows" in results.table_names:
        limits = _wide(results, "flows", "line", "limit_mw").dropna(axis=1)
    titles = ["Price (per MWh)", *["Line loading (%)"] * (not limits.empty)]
    figure, prices = new_figure(clock.title, *titles), _wide(results, "prices", "bus", "price")
    if prices.shape[1] > MAX_NAMED:
        add_band(figure, clock.edges, prices.min(axis=1), prices.max(axis=1), "All buses")
    else:
        for position, bus in enumerate(prices):
            name, dash = f"Bus {literal(bus)}", _DASHES[position % len(_DASHES)]
            add_steps(figure, clock.edges, prices[bus], name, colour_of(position), dash=dash)
    add_steps(figure, clock.edges, system["passive_price"], "Passive", style.GREY, dash="dash")
    shown = np.r_[prices.to_numpy().ravel(), system["passive_price"]]
    if 0 < LOG_PRICES_FROM * shown.min() < shown.max():
        ticks = np.outer(10.0 ** np.arange(-4, 7), [1, 3]).ravel()
        figure.update_yaxes(type="log", tickvals=ticks, tickformat=",~g", row=1)
    if not limits.empty:
        flows = _wide(results, "flows", "line", "flow_mw")[limits.columns]
        loading = 100 * flows.abs() / limits.where(limits > 0)
        if "grid" in results.table_names:  # in AC, a rating is of apparent power
            loading = 100 * _wide(results, "flows", "line", "loading")[limits.columns]
        for position, line in enumerate(loading.max().nlargest(MAX_NAMED).index, prices.shape[1]):
            name = f"Line {literal(line)}"
            add_steps(figure, clock.edges, loading[line], name, colour_of(position), row=2)
        style.add_limit(figure, clock.edges, 100, "Limit", row=2)
    return figure


def plot_value(results: "StoredRun") -> go.Figure:
    """What flexibility has saved so far, before the energy missing at the end is paid for."""
    system, clock = _system(results)
    feeders = _all_feeders(results).reset_index()
    saved = system["passive_system_cost"] - system["system_cost"]
    saved += feeders["passive_device_cost"] - feeders["device_cost"]
    figure = new_figure(clock.title, "Saved so far (money)", "Missing in devices (kWh)")
    add_steps(figure, clock.edges, saved.cumsum(), "Saved", style.GREEN)
    add_steps(figure, clock.edges, feeders["missing_kwh"], "Missing", style.ORANGE, row=2)
    return figure


def plot_reserve(results: "StoredRun") -> go.Figure:
    """The reserve that was required, what the feeders held of it, and its price."""
    system, clock = _system(results)
    figure = new_figure(clock.title, "Reserve (MW)", "Price (per MW and hour)")
    for way, colour in (("up", style.BLUE), ("down", style.ORANGE)):
        if system[f"reserve_{way}_mw"].any():
            for column, name, row, dash in (
                (f"reserve_{way}_mw", "Required", 1, "dot"),
                (f"feeders_reserve_{way}_mw", "Feeders", 1, "solid"),
                (f"reserve_{way}_price", "Price", 2, "solid"),
                (f"passive_reserve_{way}_price", "Passive price", 2, "dash"),
            ):
                label = f"{name}, {way}"
                add_steps(figure, clock.edges, system[column], label, colour, row=row, dash=dash)
    return figure


def plot_signal(results: "StoredRun") -> go.Figure:
    """The regulation signal, and how far the feeders were asked to move, and moved."""
    if "signal" not in results.steps:
        raise InputError('this chart needs a run with operator.policy = "signal".')
    if "tick_seconds" in results.summary:
        return ticks.plot_ticks(results)
    clock = Clock.of(results.steps["time"], results.summary["step_minutes"])
    by_step = results.steps.groupby("step")
    totals = by_step.sum(numeric_only=True)
    up_kw = totals.rsub(totals["centre_kw"], axis=0)
    figure = new_figure(clock.title, "Signal (share)", "Regulation up (kW)")
    add_steps(figure, clock.edges, by_step["signal"].first(), "Signal", style.PURPLE)
    add_band(figure, clock.edges, up_kw["upper_kw"], up_kw["lower_kw"], "Offered", row=2)
    add_steps(figure, clock.edges, up_kw["command_kw"], "Asked", style.ORANGE, row=2, width=4)
    add_steps(figure, clock.edges, up_kw["actual_kw"], "Given", row=2, width=1.5)
    return figure


def findings(results: "StoredRun") -> list[Finding]:
    summary, found = results.summary, transmission.findings(results)
    if has_scores(summary):
        good = (summary["performance_score"] or summary["precision_score"] or 0) >= PASSING_SCORE
        text = f"Regulation: {describe_scores(summary)}."
        text += f" That is below the {PASSING_SCORE:g} that PJM asks of a resource." * (not good)
        found.append(Finding("good" if good else "warning", text))
    elif "tracking_score" in summary:
        good = (summary["tracking_score"] or 0) >= GOOD_SCORE
        text = f"Signal: {describe_signal(summary)}."
        if not good and summary["tracking_score"] is not None:
            text += f" A good score is {GOOD_SCORE:g} or more."
        found.append(Finding("good" if good else "warning", text))
    if "flexibility_value" not in summary:
        return found
    found += [
        Finding(
            "good" if summary["flexibility_value"] > 0 else "note",
            f"Flexibility was worth {summary['flexibility_value']:,.2f} against passive feeders, "
            "net of device costs and of the energy missing from devices at the end.",
        )
    ]
    for key, verb in (("shortfall_mwh", "fell short"), ("surplus_mwh", "had too much generation")):
        real, passive = (round(summary[case + key], 6) for case in ("", "passive_"))
        if real or passive:
            text = (
                f"The system {verb} by {number(real)} MWh; with passive feeders, by "
                f"{number(passive)} MWh."
            )
            found.append(Finding("warning" if real else "note", text))
    if summary.get("reserve_shortfall_mwh") or summary.get("passive_reserve_shortfall_mwh"):
        real, passive = (summary[f"{case}reserve_shortfall_mwh"] for case in ("", "passive_"))
        text = (
            f"The system lacked {number(real)} MWh of reserve; with passive feeders, "
            f"{number(passive)} MWh."
        )
        found.append(Finding("warning" if real else "note", text))
    if "exchange_gap" in summary:
        text = (
            f"The total cost was {total_cost(summary):,.2f}, against "
            f"{total_cost(summary, 'passive_'):,.2f} with passive feeders. "
            f"The exchange took {describe_exchange(summary)}."
        )
        found.append(Finding("warning" if summary["exhausted_steps"] else "note", text))
    if broken := summary["passive_limit_steps"]:
        text = (
            f"Passive feeders break a network or comfort limit in {counted(broken, 'step')}. The "
            "value gives no credit for holding those limits."
        )
        found.append(Finding("note", text))
    return found


def sections(results: "StoredRun") -> list[PageSection]:
    found = []
    if "tick_seconds" in results.summary:
        found.append(PageSection("Regulation", [ticks.chart(results)]))
    elif "signal" in results.steps:
        caption = "A positive signal asks for less import. All feeders are added up."
        chart = Chart("signal", "Following the signal", caption, plot_signal(results))
        found.append(PageSection("Regulation", [chart]))
    if "system" not in results.table_names:
        return found
    items: list[Chart | PageTable] = [
        Chart(
            "dispatch",
            "Dispatch",
            "Generators meet the demand and what the feeders really drew.",
            plot_dispatch(results),
        ),
        Chart(
            "prices",
            "Prices",
            "The cost of one more MWh of demand. Buses differ when a line is full.",
            plot_prices(results),
            half=True,
        ),
        Chart(
            "value",
            "Savings against passive feeders",
            "The energy still missing from devices at the end is charged against the savings.",
            plot_value(results),
            half=True,
        ),
    ]
    if "reserve_up_mw" in results.table("system"):
        caption = "The feeders' reserve is the room between their command and their bounds."
        items.append(Chart("reserve", "Reserve", caption, plot_reserve(results)))
    if results.complete:
        items.insert(0, PageTable("What the flexibility was worth", _account(results)))
    if "fuels" in results.table_names:
        items.append(PageTable("Generation by fuel", _by_fuel(results)))
    return [*found, PageSection("The power system", items), *transmission.sections(results)]


def _account(results: "StoredRun") -> pd.DataFrame:
    def costs(case: str) -> list[float]:
        system, generation, devices = (
            results.summary[f"{case}{part}_cost"] for part in ("system", "generation", "device")
        )
        refill = 0.0 if case else results.summary["refill_cost"]
        return [generation, system - generation, devices, refill, system + devices + refill]

    labels = [
        "Generation",
        "Lost load, surplus and missing reserve",
        "Devices",
        "Refilling devices",
        "Total",
    ]
    table = pd.DataFrame({"Cost": labels, "Passive": costs("passive_"), "Flexible": costs("")})
    table["Saved"] = table["Passive"] - table["Flexible"]
    return table.round(2)


def _by_fuel(results: "StoredRun") -> pd.DataFrame:
    totals = results.table("fuels").groupby("fuel").sum(numeric_only=True)
    step_h, columns = results.summary["step_minutes"] / 60, {}
    for key, title, factor in (
        ("output_mw", "Generated (MWh)", step_h),
        ("curtailed_mw", "Curtailed (MWh)", step_h),
        ("co2_t", "CO2 (t)", 1),
    ):
        if totals[[key, f"passive_{key}"]].any(axis=None):
            columns[title] = totals[key] * factor
            columns[f"{title}, passive"] = totals[f"passive_{key}"] * factor
    return pd.DataFrame(columns).round(2).rename_axis("Fuel").reset_index()


def _all_feeders(results: "StoredRun") -> pd.DataFrame:
    """A row a step, with every copy of every feeder added up."""
    copies = {}
    if "connections" in results.table_names:
        connections = results.table("connections")
        copies = dict(zip(connections["feeder"], connections["copies"], strict=True))
    return with_copies(results.steps, copies).groupby("step").sum(numeric_only=True)


def _system(results: "StoredRun") -> tuple[pd.DataFrame, Clock]:
    if "system" not in results.table_names:
        raise InputError('this chart needs a run with operator.policy = "dispatch", or a case.')
    system = results.table("system")
    return system, Clock.of(system["time"], results.summary["step_minutes"])


def _wide(results: "StoredRun", table: str, label: str, column: str) -> pd.DataFrame:
    """A row a step, and a column a label, in the scenario's order."""
    long = results.table(table)
    return long.pivot(index="step", columns=label, values=column)[list(long[label].unique())]
