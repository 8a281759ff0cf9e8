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
from cosim.transmission.expectations import Expectations
from cosim.transmission.flow_messages import FlowRequest, GridFlow, ReactiveRanges
from cosim.transmission.power_system import PowerSystem
from cosim.transmission.schedules import PRICE_DECIMALS, DispatchResult

_PREFIXES = {False: "", True: "passive_"}
_SAME_KW, _SAME_MW = 0.01, 1e-4
_UNBALANCED_MW = 1e-6
_KEPT_PRICES = 1024


@dataclass(frozen=True, eq=False)
class _Balance:
    """One step's dispatch, with what it took the feeders to draw and to hold."""

    dispatch: EconomicDispatch
    import_kw: Floats
    held_mw: Floats
    result: DispatchResult


class Balancing:
    """Feeders are given and answered by name, in kW and kvar of one copy.

    Pairs are of the system and of its passive twin, and are indexed by `twin`.
    """

    def __init__(self, grid: PowerSystem, memory: Mapping[str, Any] | None = None) -> None:
        self.grid, self._is_ac, memory = grid, grid.stated.power_flow == "ac", memory or {}
        self.expected = Expectations(grid, memory.get("expected"))
        self._output_mw, self._tight_lines = {}, {}
        for twin, prefix in _PREFIXES.items():
            output_mw = memory.get(f"{prefix}output_mw", grid.generators.initial_mw)
            self._output_mw[twin] = np.array(output_mw, float)  # None is NaN
            self._tight_lines[twin] = memory.get(f"{prefix}tight_lines", [])
        self.passive_prices: list[float] = list(memory.get("passive_prices", ()))
        """The twin's price in the steps so far; in a long run, in every `price_stride`-th."""
        self.price_stride: int = memory.get("price_stride", 1)
        self._balances: dict[bool, _Balance] = {}
        self._settled_step = -1

    def dispatch_from(self, step: int, expected_mw: Floats, twin: bool = False) -> EconomicDispatch:
        """The dispatch for planning as many steps as `expected_mw` has, with their losses."""
        previous_mw, plan = self._output_mw[twin], self.expected.plan
        if plan and not twin and plan.step < step and self._settled_step < step - 1:
            # A loop that is stepped by hand settles nothing: there, the last plan stands.
            previous_mw = plan.last_output_mw
        seen = self.grid.seen_from(step, len(expected_mw))
        dispatch = EconomicDispatch(self.grid, seen, previous_mw, self._tight_lines[twin])
        if self._is_ac:
            dispatch.estimate_losses(expected_mw)
        return dispatch

    def flow_request(
        self,
        step: int,
        import_kva: Mapping[str, complex],
        twin: bool = False,
        last: GridFlow | None = None,
        passive_kva: Mapping[str, complex] | None = None,
    ) -> FlowRequest:
        """Dispatch the step for these imports, and for the losses of `last` or an estimate."""
        kva, twin_kw = self._in_order(import_kva), self._in_order(passive_kva or import_kva).real
        self._balances[twin] = balance = self._balance(step, kva.real, twin_kw, twin, last)
        return FlowRequest(
            step,
            twin,
            balance.result.generator_mw[0],
            *self.grid.reach_mw(balance.dispatch.seen, self._output_mw[twin]),
            balance.result.dc_line_mw[0],
            balance.result.shortfall_mw[0],
            balance.result.surplus_mw[0],
            self.grid.by_bus(kva.real),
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
        grid, seen = self.grid, self.grid.seen_from(step, 1)
        if self._is_ac and [flow.step for flow in flows] != [step, step]:
            raise InputError(
                f'with power_flow = "ac", closing step {step} needs its two power flows: of the '
                "system and of its passive twin."
            )
        if not self._is_ac:
            drawn_kw = [
                np.array([meters[name][key] for name in grid.feeders])
                for key in ("actual_kw", "passive_kw")
            ]
            for twin in _PREFIXES:
                self._balances[twin] = self._balance(step, drawn_kw[twin], drawn_kw[True], twin)
        rows, (price, reserve_price) = tables.labels(grid, step, seen), self._real_prices(step)
        for twin, prefix in _PREFIXES.items():
            balance, flow = self._balances[twin], flows[twin] if self._is_ac else None
            result = balance.result
            settled = tables.SettledStep(
                step,
                seen,
                result,
                result.price[0] if twin else price,
                result.reserve_price[0] if twin else reserve_price,
                grid.by_bus(balance.import_kw[0]),
                balance.held_mw[0],
                flow,
            )
            for name, columns in tables.results(grid, settled).items():
                rows[name] |= {prefix + key: values for key, values in columns.items()}
            # A unit that was not committed starts free of its ramp.
            self._output_mw[twin] = np.where(seen.committed[0], settled.output_mw, np.nan)
            self._tight_lines[twin] = balance.dispatch.tight_lines(result)
        if grid.has_reserve:
            rows["system"]["reserve_value"] = [self._reserve_value()]
        if self._is_ac:
            rows["grid"] |= tables.voltage_limits(grid)
        self._note_passive_price(step, rows["system"]["passive_price"][0])
        self._settled_step = step
        self.expected.close(step)
        return Report(tables=rows, memory=self._memory())

    def _balance(
        self, step: int, drawn_kw: Floats, twin_kw: Floats, twin: bool, last: GridFlow | None = None
    ) -> _Balance:
        """Only ramps make the later steps matter to this one."""
        grid, count = self.grid, self.grid.horizon_at(step) if self.grid.has_ramps else 1
        import_kw = self.expected.passive_kw(step, drawn_kw, count)
        held_mw: Floats = np.zeros((count, 2))
        if not twin:
            import_kw = self.expected.actual_kw(step, drawn_kw, twin_kw, count)
            held_mw = self.expected.reserve_mw(step, drawn_kw, count)
        seen, feeders_mw = grid.seen_from(step, count), grid.by_bus(import_kw)
        dispatch = EconomicDispatch(grid, seen, self._output_mw[twin], self._tight_lines[twin])
        if self._is_ac and (last is None or count > 1):
            dispatch.estimate_losses(feeders_mw)
        if last:
            dispatch.losses_mw[0] = last.losses_mw
        return _Balance(dispatch, import_kw, held_mw, dispatch.solve(feeders_mw, held_mw))

    def _real_prices(self, step: int) -> tuple[Floats, Floats]:
        """Of energy and of reserve. At a kink of the costs, a whole range of prices is right."""
        real, twin, plan = self._balances[False], self._balances[True], self.expected.plan
        result = real.result
        if (
            np.allclose(real.import_kw, twin.import_kw, 0, _SAME_KW)
            and np.allclose(real.held_mw * self.grid.has_reserve, 0, 0, _SAME_MW)
            and np.allclose(
                self._output_mw[False], self._output_mw[True], 1e-7, _SAME_MW, equal_nan=True
            )
        ):
            return twin.result.price[0], twin.result.reserve_price[0]
        is_balanced = max(result.shortfall_mw[0].max(), result.surplus_mw[0].max()) < _UNBALANCED_MW
        # Where a feeder was marginal, only the dispatch that moved it knows the price.
        as_planned = self.expected.went_as_planned(step, real.import_kw[0], twin.import_kw[0])
        if plan and is_balanced and as_planned:
            return plan.price[step - plan.step], plan.reserve_price[step - plan.step]
        return result.price[0], result.reserve_price[0]

    def _reserve_value(self) -> float:
        """What the step's dispatch would have cost more without the feeders' reserve in it."""
        real = self._balances[False]
        if real.held_mw[0].max() < _UNBALANCED_MW:
            return 0.0
        held_mw = np.vstack([np.zeros(2), real.held_mw[1:]])
        without = real.dispatch.solve(self.grid.by_bus(real.import_kw), held_mw)
        return round(max(without.cost - real.result.cost, 0.0), PRICE_DECIMALS)

    def _note_passive_price(self, step: int, price: float) -> None:
        if step % self.price_stride == 0:
            self.passive_prices.append(price)
        if len(self.passive_prices) > _KEPT_PRICES:  # odd strides miss no hour of the day
            self.passive_prices, self.price_stride = self.passive_prices[::7], 7 * self.price_stride

    def _memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = {
            "expected": self.expected.memory,
            "passive_prices": list(self.passive_prices),
            "price_stride": self.price_stride,
        }
        for twin, prefix in _PREFIXES.items():
            output_mw = self._output_mw[twin].tolist()
            memory[f"{prefix}output_mw"] = [None if np.isnan(mw) else mw for mw in output_mw]
            memory[f"{prefix}tight_lines"] = self._tight_lines[twin]
        return memory

    def _in_order(self, by_name: Mapping[str, Any]) -> np.ndarray:
        return np.array([by_name[name] for name in self.grid.feeders])

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.grid.feeders, values.tolist(), strict=True))
