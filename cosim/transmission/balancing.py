"""Balances each step against what the feeders drew, and against what passive ones would have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.messages import Report
from cosim.transmission import tables
from cosim.transmission.economic_dispatch import EconomicDispatch
from cosim.transmission.flow_messages import FlowRequest, GridFlow, ReactiveRanges
from cosim.transmission.power_system import PowerSystem
from cosim.transmission.schedules import DispatchResult

_PREFIXES = {False: "", True: "passive_"}
_METERS = {False: "actual_kw", True: "passive_kw"}


@dataclass(frozen=True, eq=False)
class OperatorPlan:
    """The dispatch that set the commands."""

    step: int
    schedule: DispatchResult
    base_mw: Floats
    """What the feeders are expected to draw later, for each commanded step and each bus."""
    agreed_mw: Floats | None = None
    """What they have agreed to draw in each step of the horizon, if they exchanged schedules."""


class Balancing:
    """Feeders are given and answered by name, in kW and kvar of one copy."""

    def __init__(self, grid: PowerSystem, memory: Mapping[str, Any] | None = None) -> None:
        self.grid, self._is_ac = grid, grid.stated.power_flow == "ac"
        self.plan: OperatorPlan | None = None
        self._output_mw = {
            twin: np.array(memory[f"{prefix}output_mw"]) if memory else grid.generators.initial_mw
            for twin, prefix in _PREFIXES.items()
        }
        self._requested: dict[bool, DispatchResult] = {}

    def dispatch_from(
        self, step: int, expected_mw: Floats, count: int | None = None
    ) -> tuple[EconomicDispatch, Floats]:
        """The dispatch for planning, with its losses, and `expected_mw` held to its last step."""
        previous_mw = self._output_mw[False]
        if self.plan and self.plan.step != step:
            # A loop that is stepped by hand settles nothing: there, the last plan stands.
            previous_mw = self.plan.schedule.generator_mw[len(self.plan.base_mw) - 1]
        dispatch = EconomicDispatch(self.grid, self.grid.seen_from(step, count), previous_mw)
        expected_mw = expected_mw.take(np.arange(dispatch.steps), axis=0, mode="clip")
        if self._is_ac:
            dispatch.estimate_losses(expected_mw)
        return dispatch, expected_mw

    def flow_request(
        self,
        step: int,
        import_kva: Mapping[str, complex],
        twin: bool = False,
        last: GridFlow | None = None,
    ) -> FlowRequest:
        """Dispatch the step for these imports, and for the losses of `last` or an estimate."""
        kva = self._in_order(import_kva)
        feeders_mw = self.grid.by_bus(kva.real)
        dispatch, schedule = self._balance(step, feeders_mw, twin, last)
        self._requested[twin] = schedule
        return FlowRequest(
            step,
            twin,
            schedule.generator_mw[0],
            *self.grid.reach_mw(dispatch.seen, self._output_mw[twin]),
            schedule.shortfall_mw[0],
            schedule.surplus_mw[0],
            feeders_mw,
            self.grid.by_bus(kva.imag),
        )

    def with_imports(self, request: FlowRequest, import_kva: Mapping[str, complex]) -> FlowRequest:
        """The same set-points of the generators, with other imports."""
        kva, by_bus = self._in_order(import_kva), self.grid.by_bus
        return replace(request, feeders_mw=by_bus(kva.real), feeders_mvar=by_bus(kva.imag))

    def source_pu(self, flow: GridFlow) -> dict[str, float]:
        return self._by_name(flow.v_pu[self.grid.feeder_bus] * self.grid.taps)

    def reactive_ranges(self, kvar: Mapping[str, Sequence[float]]) -> ReactiveRanges:
        """From each feeder's lower, preferred and upper kvar."""
        lower, preferred, upper = self._in_order(kvar).T * self.grid.copies / 1e3
        return ReactiveRanges(self.grid.feeder_bus, lower, preferred, upper)

    def kvar_of(self, mvar: Floats) -> dict[str, float]:
        """From an answer to `reactive_ranges` back to each feeder's kvar."""
        return self._by_name(mvar * 1e3 / self.grid.copies)

    def settle(
        self, step: int, meters: Mapping[str, Mapping[str, float]], flows: Sequence[GridFlow] = ()
    ) -> Report:
        """In AC, `flows` are the last of the real system and of its twin, and replace `meters`."""
        grid, plan, seen = self.grid, self.plan, self.grid.seen_from(step, 1)
        if self._is_ac and [flow.step for flow in flows] != [step, step]:
            raise InputError(
                f'with power_flow = "ac", closing step {step} needs its two power flows: of the '
                "system and of its passive twin."
            )
        rows = tables.labels(grid, step, seen)
        for twin, prefix in _PREFIXES.items():
            if self._is_ac:
                schedule, self._output_mw[twin] = self._requested[twin], flows[twin].generator_mw
            else:
                drawn_mw = grid.by_bus(np.array([meters[n][_METERS[twin]] for n in grid.feeders]))
                schedule = self._balance(step, drawn_mw, twin)[1]
                self._output_mw[twin] = schedule.generator_mw[0]
            price = schedule.price[0]
            # Where a feeder was marginal, only the dispatch that moved it knows the price.
            if plan and not twin and grid.events_known_at(step) == grid.events_known_at(plan.step):
                price = plan.schedule.price[step - plan.step]
            if self._is_ac:
                results = tables.ac_results(grid, seen, flows[twin], price)
            else:
                results = tables.dc_results(grid, seen, schedule, price, drawn_mw)
            for name, columns in results.items():
                rows[name] |= {prefix + key: values for key, values in columns.items()}
        if self._is_ac:
            rows["grid"] |= tables.voltage_limits(grid)
        if plan and step + 1 == plan.step + len(plan.base_mw):
            self.plan = None
        memory = {f"{_PREFIXES[k]}output_mw": mw.tolist() for k, mw in self._output_mw.items()}
        return Report(tables=rows, memory=memory)

    def _balance(
        self, step: int, drawn_mw: Floats, twin: bool, last: GridFlow | None = None
    ) -> tuple[EconomicDispatch, DispatchResult]:
        """Only ramps make the later steps matter to this one."""
        seen = self.grid.seen_from(step, None if self.grid.has_ramps else 1)
        dispatch, plan = EconomicDispatch(self.grid, seen, self._output_mw[twin]), self.plan
        later_mw = plan.base_mw[step - plan.step] if plan and not twin else drawn_mw
        feeders_mw = np.vstack([drawn_mw, *[later_mw] * (dispatch.steps - 1)])
        if plan and plan.agreed_mw is not None and not twin:
            later = step - plan.step + np.arange(1, dispatch.steps)
            feeders_mw[1:] = plan.agreed_mw.take(later, axis=0, mode="clip")
        if self._is_ac and (last is None or dispatch.steps > 1):
            dispatch.estimate_losses(feeders_mw)
        if last:
            dispatch.losses_mw[0] = last.losses_mw
        return dispatch, dispatch.solve(feeders_mw)

    def _in_order(self, by_name: Mapping[str, Any]) -> np.ndarray:
        return np.array([by_name[name] for name in self.grid.feeders])

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.grid.feeders, values.tolist(), strict=True))
