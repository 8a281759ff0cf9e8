"""The order of a step, as the operator conducts it.

1. It broadcasts prices, and may exchange schedules with the feeders.
2. It hears their offers, and commands an import inside each.
3. With a power system, it reads their meters, in AC until the voltages rest, and balances.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from cosim import status
from cosim.messages import Command, Meter, Offer, PassiveForecast, Report, Schedules, Trial
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.controller import BASELINES
from cosim.scenario.system import System
from cosim.transmission.ac_coupling import AcCoupling, Meters
from cosim.transmission.broadcast import true_prices
from cosim.transmission.exchange import Exchange, ExchangeResult
from cosim.transmission.expectations import ahead
from cosim.transmission.flow_messages import FlowAnswer, FlowQuery
from cosim.transmission.operator import Operator
from cosim.transmission.policies import signal_centre_kw

Message = TypeVar("Message")
MAX_OFFERS = 3  # in one step, when the voltage is not the one that the offer assumed
MAX_PASSES = 4  # of the exchange for a whole run, each on the tangents of the last agreement


class Link(Protocol):
    """How the operator reaches the feeders, by name, and the AC power flow."""

    def send(self, subject: str, by_feeder: Mapping[str, Any]) -> None:
        """The messages may wait until the next `hear`."""

    def hear(self, subject: str, kind: type[Message]) -> dict[str, Message]:
        """Wait until every feeder has sent this."""

    def solve(self, query: FlowQuery) -> FlowAnswer: ...


class Conductor:
    def __init__(self, system: System, link: Link, memory: dict[str, Any] | None = None) -> None:
        self._system, self._link, self._operator = system, link, Operator(system, memory)
        self._stated, balancing = system.farthest.settings.operator, self._operator.balancing
        self._balancing, self._exchange, self._coupling = balancing, None, None
        self._twins: tuple[int, list[PassiveForecast] | None] = -1, None
        if balancing and system.farthest.exchanges_schedules:
            self._exchange = Exchange(system, balancing, (memory or {}).get("exchange"))
        if balancing and self._stated.power_flow == "ac":
            self._coupling = AcCoupling(system, balancing, link.solve, (memory or {}).get("ac"))

    def conduct(self, step: int) -> tuple[dict[str, Report], Report]:
        """The operator's reports of the step: one for each feeder, and one of the system."""
        coupling, plans = self._coupling, self._system.farthest.commitment_at(step) > 0
        self._exchanged: ExchangeResult | None = None
        if coupling:
            coupling.open(step)
            self._send_voltages(coupling)
        for _ in range(MAX_OFFERS):
            if plans:
                self._commands = self._choose_commands(step)
            meters = self._carry_out(plans)
            if not coupling or not self._missed_at_new_voltage(step, meters, coupling):
                break
            plans = True
        return self._feeder_reports(step), self._system_report(step, meters)

    def _choose_commands(self, step: int) -> dict[str, Command]:
        """Broadcast the prices, hear the offers, and choose the commands."""
        balancing, exchange = self._balancing, self._exchange
        is_agreed = bool(balancing and balancing.grid.knows_whole_run and balancing.expected.plan)
        self._offered_at_pu = self._coupling.source_pu[0] if self._coupling else {}
        twins = None if is_agreed else self._twins_from(step)
        self._link.send("prices", {k: self._operator.prices(step, k) for k in self._system.feeders})
        if exchange and not is_agreed:
            self._agree(step, exchange, twins)
        else:
            self._offers = self._link.hear("offer", Offer)
        if not (balancing and exchange):
            return self._operator.commands(self._offers)
        # Each base is now the agreed schedule, as it turns out in AC.
        commands = {k: Command(step, one.base_kw, one.base_kvar) for k, one in self._offers.items()}
        balancing.expected.note_promises(self._offers, commands)
        return commands

    def _twins_from(self, step: int) -> list[PassiveForecast] | None:
        """A twin forecasts once for each plan, whether or not the real feeders must offer again."""
        planned_at = step - step % self._system.farthest.settings.controller.commit_steps
        if self._twins[0] != planned_at:
            self._twins = planned_at, self._hear_twins(step)
        return self._twins[1] and [
            PassiveForecast(*(kw[step - planned_at :] for kw in (one.import_kw, one.device_kw)))
            for one in self._twins[1]
        ]

    def _hear_twins(self, step: int) -> list[PassiveForecast] | None:
        """Their forecasts, where later steps bear on this one or on the price of what is left."""
        if not self._balancing:
            return None
        grid, exchange = self._balancing.grid, self._exchange
        if not (grid.has_ramps or (exchange and exchange.ends_with_run(step))):
            return None
        steps = grid.horizon_at(step) + self._system.farthest.promised_from(step) - 1
        steps = grid.timeline.steps if grid.knows_whole_run else steps
        self._link.send("forecast_steps", dict.fromkeys(grid.feeders, steps))
        twins = list(self._link.hear("passive_forecast", PassiveForecast).values())
        import_kw = np.column_stack([ahead(twin.import_kw, 0, steps) for twin in twins])
        self._balancing.expected.note_passive(step, import_kw)
        return twins

    def _agree(self, step: int, exchange: Exchange, twins: list[PassiveForecast] | None) -> None:
        """Exchange schedules, and hear the offers around those that were chosen."""
        rounds = 0
        for _ in range(MAX_PASSES if self._system.farthest.plans_whole_run else 1):
            result = exchange.run(step, self._ask_schedules, twins)
            self._link.send("agreement", result.agreements)
            self._offers = self._link.hear("offer", Offer)
            if result.is_confirmed:
                break
            rounds += result.rounds
            self._exchanged = replace(result, rounds=rounds)

    def _carry_out(self, plans: bool) -> Meters:
        """Send the commands, and read the meters once the voltages have come to rest."""
        coupling = self._coupling
        reactive = any(offer.lower_kvar is not None for offer in self._offers.values())
        supports = coupling and reactive and self._stated.policy == "dispatch"
        if coupling and supports:
            self._commands = coupling.supporting(self._offers, self._commands)
        if plans or supports:
            self._link.send("command", self._commands)
        if not self._stated.has_grid:
            return {}
        meters = self._read_meters()
        if coupling:
            coupling.restart()
        while coupling and coupling.advance(meters):
            self._send_voltages(coupling)
            meters = self._read_meters()
        return meters

    def _missed_at_new_voltage(self, step: int, meters: Meters, coupling: AcCoupling) -> bool:
        """Whether a feeder has missed its command, at another voltage than it made its offer at."""
        for name, offer in self._offers.items():
            command, offset = self._commands[name], step - offer.step
            if offset and not _promises_later_steps(self._system.feeders[name]):
                continue
            width_kw = offer.upper_kw[offset] - offer.lower_kw[offset]
            asked = {"actual_kw": command.import_kw, "actual_kvar": command.import_kvar}
            misses = (meters[name][k] - v[offset] for k, v in asked.items() if v is not None)
            has_moved = coupling.source_pu[0][name] != self._offered_at_pu[name]
            if has_moved and not status.is_delivered(width_kw, *misses):
                return True
        return False

    def _ask_schedules(self, trials: Mapping[str, Trial]) -> dict[str, Schedules]:
        self._link.send("trial", trials)
        return self._link.hear("schedules", Schedules)

    def _send_voltages(self, coupling: AcCoupling) -> None:
        self._link.send("source_pu", coupling.source_pu[0])
        self._link.send("passive_pu", coupling.source_pu[1])

    def _read_meters(self) -> Meters:
        actual, passive = (self._link.hear(meter, Meter) for meter in ("meter", "passive_meter"))
        return {
            name: {
                "actual_kw": actual[name].kw,
                "actual_kvar": actual[name].kvar,
                "passive_kw": passive[name].kw,
                "passive_kvar": passive[name].kvar,
            }
            for name in actual
        }

    def _flags(self) -> Iterator[str]:
        if self._exchanged and self._exchanged.exhausted:
            yield status.ROUNDS_EXHAUSTED
        if self._coupling and not self._coupling.at_rest:
            yield status.VOLTAGE_UNSETTLED

    def _feeder_reports(self, step: int) -> dict[str, Report]:
        reports = {}
        for name, scenario in self._system.feeders.items():
            command = self._commands[name]
            offset = step - command.step
            prices = true_prices(scenario, command.step, offset + 1)
            series = {
                "command_kw": command.import_kw,
                "command_kvar": command.import_kvar,
                "energy_price": prices.energy,
                "reg_up_price": prices.reg_up,
                "reg_down_price": prices.reg_down,
                "reactive_price": prices.reactive,
            }
            figures = {
                k: float(values[offset]) for k, values in series.items() if values is not None
            }
            if self._stated.policy == "signal":
                figures["signal"] = float(scenario.values("operator.signal", step, 1)[0])
                figures["centre_kw"] = float(signal_centre_kw(scenario, self._offers[name])[offset])
            reports[name] = Report(figures, tuple(self._flags()))
        return reports

    def _system_report(self, step: int, meters: Meters) -> Report:
        coupling, done = self._coupling, self._exchanged
        report = self._operator.close_step(step, meters, coupling.flows if coupling else ())
        memory, tables = dict(report.memory), dict(report.tables)
        if coupling:
            memory["ac"] = coupling.memory
        if self._exchange:
            memory["exchange"] = self._exchange.memory
            tables["system"] = tables["system"] | {
                "exchange_rounds": [done.rounds if done else 0],
                "exchange_gap": [done.gap if done else 0.0],
                "rounds_exhausted": [bool(done and done.exhausted)],
            }
        return replace(report, tables=tables, memory=memory)


def _promises_later_steps(scenario: Scenario) -> bool:
    """A rule promises nothing, and neither does the linear method."""
    code, method = scenario.parts.controller, scenario.settings.controller.method
    return bool(scenario.fleet.devices) and (
        code.is_class if code else method not in (*BASELINES, "linear")
    )
