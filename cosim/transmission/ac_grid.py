"""The AC power flow of the transmission system."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pypower.idx_bus import BUS_TYPE, GS, REF, VA, VMAX, VMIN

from cosim.arrays import Complexes, Floats, Indices
from cosim.errors import RunError
from cosim.scenario.case import listed
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.transmission.ac_network import AT_MAX, HOLDING, AcNetwork, AcState, NoSolutionError
from cosim.transmission.flow_messages import FlowRequest, GridFlow
from cosim.transmission.power_system import PowerSystem
from cosim.transmission.slack import Slack

_BALANCED_MW = 1e-6
_ROUGHLY_BALANCED_MW = 1.0  # near enough to see which generators are past a reactive limit
_MAX_BALANCINGS = 30
_LATCHING_ARRIVALS, _MAX_ARRIVALS = 3, 5  # of one bus at a reactive limit
_SHIFTS_PU = (0.02, 0.04, 0.06, 0.1)
_OUTSIDE_PU = 1e-6
_NUDGE_MW = 1e-3


@dataclass(frozen=True, eq=False)
class _Point:
    state: AcState
    extra_mw: float
    """What the slack has spread, beyond the request."""


class AcGrid:
    """A solution starts from the last one of its step, and never from an earlier step's."""

    def __init__(self, scenario: Scenario | System) -> None:
        self._system = system = PowerSystem(System.of(scenario))
        assert system.case
        self._bus = system.case.bus
        self.v_min_pu, self.v_max_pu = self._bus[:, VMIN], self._bus[:, VMAX]
        self._reference = int(np.argmax(self._bus[:, BUS_TYPE] == REF))
        self._step: int | None = None
        self._last: dict[bool, _Point] = {}

    def solve(self, request: FlowRequest, may_shift: bool = True) -> GridFlow:
        """`may_shift` lets the generators leave the case's Vg, if there is no solution at it."""
        slack, point = self._solved(request, may_shift)
        system, network, voltage = self._system, self._network, point.state.voltage
        supply, v_pu = slack.supply(point.extra_mw), abs(voltage)
        given_mva = self._given_mva(request, slack, point.extra_mw)
        source_mvar = network.source_mvar(point.state, given_mva.imag)
        generator_mvar, converter_mvar = np.split(source_mvar, [len(supply.generator_mw)])
        ends_mva = network.branch_mva(voltage)
        share = self._seen.line_share[0]
        excess_pu = v_pu - v_pu.clip(self.v_min_pu, self.v_max_pu)
        angle_deg = np.angle(voltage / voltage[self._reference], deg=True)
        return GridFlow(
            step=request.step,
            vg_shift_pu=network.vg_shift_pu(point.state),
            v_pu=v_pu,
            angle_deg=angle_deg + self._bus[self._reference, VA],
            net_mw=given_mva.real,
            net_mvar=given_mva.imag + network.by_bus(source_mvar),
            feeders_mw=request.feeders_mw,
            feeders_mvar=request.feeders_mvar,
            shortfall_mw=supply.shortfall_mw,
            surplus_mw=supply.surplus_mw,
            losses_mw=system.losses_by_bus(ends_mva.real.sum(axis=0)) + self._bus[:, GS] * v_pu**2,
            v_excess_pu=np.where(abs(excess_pu) > _OUTSIDE_PU, excess_pu, 0),
            generator_mw=supply.generator_mw,
            generator_mvar=generator_mvar,
            line_mw=ends_mva[0].real,
            line_mvar=ends_mva[0].imag,
            dc_line_mvar=-converter_mvar[::2],
            line_loading=abs(ends_mva).max(axis=0)
            / system.lines.rating_mw
            / np.where(share, share, 1),
        )

    def sensitivities(self, request: FlowRequest, buses: Indices) -> Floats:
        """A column for each of `buses`: how each voltage moves, in pu, for one more Mvar drawn.

        They hold as long as no generator reaches or leaves a reactive limit.
        """
        slack, point = self._solved(request, False)
        now, more = (slack.net_mw(slack.supply(point.extra_mw + mw)) for mw in (0, _NUDGE_MW))
        return self._network.sensitivities(point.state, buses, (more - now) / _NUDGE_MW)

    def _solved(self, request: FlowRequest, may_shift: bool) -> tuple[Slack, _Point]:
        if request.step != self._step:
            self._open(request.step)
        load_mw, share = self._demand_mva.real + request.feeders_mw, self._seen.dc_line_share[0]
        dc_lines_mw = self._system.dc_line_injections_mw(request.dc_line_mw, share)
        slack = Slack(self._system, request, load_mw, dc_lines_mw)
        try:
            point = self._found(request, slack, may_shift)
        except NoSolutionError as error:
            names = [self._system.buses.names[bus] for bus in error.buses]
            raise RunError(
                f"{self._when(request.step)}, the AC power flow of the transmission system"
                f"{' with passive feeders' * request.twin} has no solution: {error}."
                f"{f' Look at the buses {listed(names)}.' if names else ''} Change operator.demand "
                "or the feeders' copies, or widen the reactive limits in the case."
            ) from None
        self._last[request.twin] = point
        return slack, point

    def _open(self, step: int) -> None:
        system = self._system
        seen = system.seen_from(step, 1)
        island_of = system.network(seen.line_share[0]).island_of
        if len(cut_off := np.flatnonzero(island_of != np.bincount(island_of).argmax())):
            names = [system.buses.names[bus] for bus in cut_off]
            raise RunError(
                f"{self._when(step)}, the transmission system has an island: no branch in service "
                f"joins {'the buses' if len(names) > 1 else 'bus'} {listed(names)} to the rest. "
                'Keep one in service, or use power_flow = "dc", which serves each island apart.'
            )
        self._seen, self._step, self._last = seen, step, {}
        self._network = AcNetwork(system, seen)
        self._demand_mva = system.demand_mva(step)

    def _cold(self, slack: Slack, shift_pu: float) -> _Point:
        """From the DC power flow and its estimate of the losses."""
        system = self._system
        network, net_mw = system.network(self._seen.line_share[0]), slack.net_mw(slack.supply(0))
        assert self._step is not None
        flow_mw = network.flows_mw(net_mw - net_mw.sum() * system.price_weights(self._step))
        losses_mw = system.losses_by_bus(system.lines.loss_per_mw2 * flow_mw**2) + self._bus[:, GS]
        extra_mw = float(losses_mw.sum() - net_mw.sum())
        angles = network.angles(slack.net_mw(slack.supply(extra_mw)) - losses_mw)
        return _Point(self._network.flat_state(angles, shift_pu), extra_mw)

    def _found(self, request: FlowRequest, slack: Slack, may_shift: bool) -> _Point:
        """Where the reactive limits allow no solution, move the generators' voltage set-points.

        Raising them cuts the branches' reactive losses and adds to their charging. A shift stays
        for the rest of the step, so that an iteration with the feeders can rest.
        """
        shift_pu = 0.0
        if last := self._last.get(request.twin):
            shift_pu = last.state.shift_pu
            with suppress(NoSolutionError):
                return self._within_limits(request, slack, last)
        try:
            return self._within_limits(request, slack, self._cold(slack, shift_pu))
        except NoSolutionError as error:
            for size_pu in _SHIFTS_PU if may_shift else ():
                if size_pu > error.limit * shift_pu:
                    with suppress(NoSolutionError):
                        start = self._cold(slack, error.limit * size_pu)
                        return self._within_limits(request, slack, start)
            raise

    def _within_limits(self, request: FlowRequest, slack: Slack, point: _Point) -> _Point:
        """Switch all wrong buses at once, or fewer where that diverges."""
        most, within_mw = self._system.bus_count, _ROUGHLY_BALANCED_MW
        point, arrivals = self._balanced(request, slack, point, within_mw), np.zeros(most, int)
        while True:
            other_mvar = self._given_mva(request, slack, point.extra_mw).imag
            state = self._network.switched(point.state, other_mvar, most)
            if state is None:
                if within_mw == _BALANCED_MW:
                    return point
                within_mw = _BALANCED_MW
                point = self._balanced(request, slack, point, within_mw)
                continue
            changed = state.limit != point.state.limit
            limited = changed & (state.limit != HOLDING)
            arrivals += limited
            worst = int(np.argmax(limited * arrivals))
            limit, fewer = int(state.limit[worst]) or AT_MAX, max(int(changed.sum()) // 4, 1)
            if arrivals[worst] > _MAX_ARRIVALS:
                problem = "generators cannot hold their voltages within their reactive limits"
                raise NoSolutionError(problem, np.flatnonzero(arrivals >= _MAX_ARRIVALS), limit)
            latched = state.latched | (limited & (arrivals >= _LATCHING_ARRIVALS))
            state = replace(state, latched=latched)
            try:
                point = self._balanced(request, slack, _Point(state, point.extra_mw), within_mw)
            except NoSolutionError as error:
                if most == 1:
                    problem = "the voltage runs away as generators reach their reactive limits"
                    buses = np.union1d(np.flatnonzero(changed), error.buses)
                    raise NoSolutionError(problem, buses, limit) from None
                most, arrivals = fewer, arrivals - limited

    def _balanced(
        self, request: FlowRequest, slack: Slack, point: _Point, within_mw: float
    ) -> _Point:
        """Spread what the slack bus adds until it adds nothing, by the secant method."""
        state, extra_mw, slope, before = point.state, point.extra_mw, 1.0, None
        for _ in range(_MAX_BALANCINGS):
            state, missing_mw = self._network.solve(
                state, self._given_mva(request, slack, extra_mw)
            )
            if abs(missing_mw) <= within_mw:
                return _Point(state, extra_mw)
            if before:
                slope = float(np.clip((before[1] - missing_mw) / (extra_mw - before[0]), 0.3, 3))
            before, extra_mw = (extra_mw, missing_mw), extra_mw + missing_mw / slope
        raise NoSolutionError(
            "the generators cannot cover the losses", abs(state.voltage).argsort()[:3]
        )

    def _given_mva(self, request: FlowRequest, slack: Slack, extra_mw: float) -> Complexes:
        """Each bus's injection without its generators' Mvar. Shed load keeps its power factor."""
        supply, demand = slack.supply(extra_mw), self._demand_mva
        shed = np.minimum(supply.shortfall_mw / np.where(demand.real > 0, demand.real, np.inf), 1)
        drawn_mvar = (1 - shed) * demand.imag + request.feeders_mvar
        return np.asarray(slack.net_mw(supply) - 1j * drawn_mvar)

    def _when(self, step: int) -> str:
        return f"at step {step} ({self._system.timeline.time_of(step)})"
