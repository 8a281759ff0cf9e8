"""What each limit costs in the step that was dispatched, and what a MWh is worth at each port.

A plan's duals are in its own objective. That holds tie-breaks, counts losses on a tangent, and
expects the base to be commanded. So they are corrected by how the plan *moves* with each limit.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.corrected_limits import CorrectedLimit, corrected_limits, shares_of_blame
from cosim.control.decided import Decided
from cosim.control.foresight import Foresight
from cosim.control.knowledge import Knowledge
from cosim.control.step_money import FIGURES, StepMoney
from cosim.grid.linear import LinearModel, OperatingPoint, along
from cosim.grid.opendss.engine import PowerFlowError
from cosim.optimize.duals import PricedLimit, outward_gradients
from cosim.optimize.network_rows import CheckPoint, limit_rows
from cosim.optimize.relief import (
    AGREED,
    FAR_PU,
    GAVE_WAY,
    RELIEF_PU,
    ReliefRows,
    Reliefs,
    by_point,
    priced_limits,
    why_no_duals,
)
from cosim.problems.lasting_reserves import OrderedWhileHeld
from cosim.problems.network_losses import LossSlopes

Slopes: TypeAlias = dict[CheckPoint, dict[int, Floats]]
"""Of the `FIGURES`, in each limit at each point."""

ROUGH_RELIEFS = 10  # a vertex has a dual, which a smaller correction leaves about right
SHIFTED_SHARE = 0.01  # of a port's rating
NO_POWER_FLOW = "the power flow has no solution"
_UNSURE = {status.NETWORK_RELAXED, status.NARROWED}


class Valuer:
    def __init__(self, known: Knowledge) -> None:
        self._known, self._reliefs = known, Reliefs(known.scenario, known.grid_model.feeder)
        self.foresight = Foresight()

    def tables(self, decided: Decided) -> dict[str, dict[str, list[Any]]]:
        """`reliefs`, and `port_prices` as far as they are known."""
        known, rows = self._known, ReliefRows(self._reliefs, FIGURES)
        if decided.is_agreed:
            return {"reliefs": rows.table(decided.binding, AGREED)}
        if not (at_dispatch := self._at_dispatch(decided)):
            return {"reliefs": rows.table(decided.binding, NO_POWER_FLOW)}
        money = StepMoney(known, decided, *at_dispatch)
        reason = why_no_duals(known.scenario, decided.costed)
        priced = [] if reason else priced_limits(decided.costed, decided.problem)
        flags = decided.promise.flags[decided.promised_step]
        if priced is None or flags & _UNSURE:
            reason = reason or GAVE_WAY
        elif reason and not decided.binding:
            return {"port_prices": money.prices(np.zeros(len(decided.dispatch.kva)))}
        of_limits = None
        if not reason:
            limits = _LimitValues(known, self._reliefs, self.foresight, decided, money)
            of_limits = limits.add_to(rows, priced or [])
        prices = money.prices(of_limits if rows.are_finite else None)
        return {"reliefs": rows.table(decided.binding, reason), "port_prices": prices}

    def _at_dispatch(self, decided: Decided) -> tuple[LinearModel, OperatingPoint] | None:
        """The power flow, and a tangent at or near it. Losses are paid for whatever the method."""
        grid_model, measured = self._known.grid_model, self._known.measured
        kva, model = decided.dispatch.kva, decided.dispatch.model
        if grid_model.is_ac and model:
            return decided.dispatch.tangent or model, model.point
        assert measured
        idle = decided.promise.grids[decided.promised_step].model.point
        try:
            grid_model.feeder.hold(measured.settings)
            point = grid_model.feeder.solve(measured.loading, kva, idle.volts)
        except PowerFlowError:
            return None
        return grid_model.feeder.jacobian_model(point), point


class _LimitValues:
    """Of one step."""

    def __init__(
        self,
        known: Knowledge,
        reliefs: Reliefs,
        foresight: Foresight,
        decided: Decided,
        money: StepMoney,
    ) -> None:
        assert known.fleet
        self._fleet, self._is_replanned = known.fleet, not known.scenario.plans_whole_run
        self._reliefs, self._foresight = reliefs, foresight
        self._decided, self._money = decided, money
        self._on_base = CheckPoint.on(decided.base, len(decided.shares), decided.offset)

    def add_to(self, rows: ReliefRows, priced: list[PricedLimit]) -> Floats:
        """Fills `rows`, and returns the limits' part of each port's price."""
        decided, found, per_figure = self._decided, self._decided.costed, self._money.per_figure
        planned, corrected = self._planned(priced, rows), list(corrected_limits(decided))
        rows.is_rough = self._is_far_from_plan(planned, corrected)
        self._add_foreseen(priced, planned, rows)
        in_ac = {(one.point.mix, one.number): one.gradient for one in corrected}
        port_prices = np.zeros(len(decided.dispatch.kva))
        for point, slopes in planned.items():
            at = found.models[point]
            assert found.solution.duals
            imposed, kva = found.solution.duals.rows.get(point), point.injection(found.solution.kva)
            gradients = outward_gradients(imposed, kva) if imposed else {}
            if others := [number for number in slopes if number not in gradients]:
                gradients |= outward_gradients(limit_rows(at.model, at.limits, others), kva)
            for number, per_pu in slopes.items():
                port_prices -= per_figure @ per_pu * gradients[number].real
                if (steeper := in_ac.get((point.mix, number))) is not None:
                    planned_slope, true_slope = map(
                        self._reliefs.steepness, (gradients[number], steeper)
                    )
                    slopes[number] = per_pu * planned_slope / true_slope
            rows.add_at(at, found.readings[point], slopes)
        for one, per_pu in self._beyond_the_plan(corrected, planned):
            at, check = decided.promise.tangents[one.point], decided.promise.checks[one.point]
            share = min(one.excess_pu / (self._reliefs.of_stated(at.limits, one.number)[0] or 1), 1)
            rows.add_corrected(at, check.reading, one.number, share * per_pu)
            port_prices -= per_figure @ per_pu * one.gradient.real
        return port_prices

    def _planned(self, priced: list[PricedLimit], rows: ReliefRows) -> Slopes:
        """In this step's limits that have a price in the plan.

        A limit of a later step goes into `rows`, only by how it moves this step. The rest of its
        dual is counted when that step comes.
        """
        decided, base, offset = self._decided, self._decided.base, self._decided.offset
        later = [one for one in priced if one.point.step > offset and one.point.trajectory == base]
        if self._money.is_as_planned:
            priced = [limit for limit in priced if limit.point.step == offset]
        is_own = np.array([limit.point.step == offset for limit in priced], bool)
        # Where the devices keep the base between its bounds, a bound's limit may hold the base.
        with_base = np.arange(len(decided.shares)) == base
        with_base |= bool(decided.problem.terms(OrderedWhileHeld))
        slopes = np.zeros((len(priced), len(FIGURES)))
        slopes[:, 0] = [with_base[one.point.trajectory] * one.per_pu for one in priced]
        slopes[:, 0] *= decided.shares[base] * is_own
        if self._is_replanned:  # the optimum's objective is the money itself
            gradients = [*self._money.gradients_beyond_duals(with_base)] if priced else []
            slopes[:, : len(gradients)] += self._moves(gradients, priced, later).T
        if not is_own.all():
            rows.add_later(list(compress(priced, ~is_own)), decided.costed.models, slopes[~is_own])
        return by_point(compress(priced, is_own), slopes[is_own])

    def _moves(
        self, gradients: list[Complexes], priced: list[PricedLimit], later: list[PricedLimit]
    ) -> Floats:
        """How functions of this step's trajectories move with each of the `priced` limits.

        The same solve tells the foresight how this step's storage makes room for `later` ones.
        """
        decided, duals, count = self._decided, self._decided.costed.solution.duals, len(gradients)
        later = later if self._fleet.has_memory.any() else []
        if not (priced or later):
            return np.zeros((0, 0))
        assert duals
        is_traced = bool(later) and self._money.is_as_planned
        on_plan = np.zeros((count + is_traced, *duals.p.shape), complex)
        on_plan[count:, decided.base, decided.offset] = self._fleet.has_memory
        for whole, at_step in zip(on_plan, gradients, strict=False):
            whole[:, decided.offset] = at_step
        moves = duals.slopes_per_pu(on_plan, [*priced, *later])
        if later:
            stored_kw, first_step = np.nan_to_num(moves[-1]), self._money.step - decided.offset
            self._foresight.note(first_step, [*priced, *later], stored_kw * is_traced, len(priced))
        return moves[:count, : len(priced)]

    def _add_foreseen(self, priced: list[PricedLimit], planned: Slopes, rows: ReliefRows) -> None:
        """Adds to `planned` what earlier steps have paid for this step's limits on the base."""
        point, revisions = self._on_base, self._foresight.revisions
        own = [limit for limit in priced if limit.point == point]
        for number, (per_pu, paid_per_pu) in revisions(self._money.step, own).items():
            rows.add_revision(number, self._decided.costed.models[point].limits, per_pu)
            if paid_per_pu and not self._decided.is_off_base:
                slopes = planned.setdefault(point, {})
                slopes[number] = slopes.get(number, 0) + paid_per_pu * np.eye(len(FIGURES))[0]

    def _is_far_from_plan(self, planned: Slopes, corrected: Sequence[CorrectedLimit]) -> bool:
        """Whether the correction took much, or the base has room in AC where it has duals.

        That room matters if the plan should have used it, on its own tangents, or if PD did.
        """
        if any(
            one.excess_pu > RELIEF_PU * (ROUGH_RELIEFS if one.point.is_vertex else 1)
            for one in corrected
        ):
            return True
        decided, numbers = self._decided, list(planned.get(self._on_base, ()))
        if not numbers:
            return False
        point = self._on_base._replace(step=decided.promised_step)
        shifted_kw = np.abs((decided.dispatch.kva - point.injection(decided.promise.kva)).real)
        is_shifted = (shifted_kw > SHIFTED_SHARE * self._fleet.port_kva).any()
        matters = decided.problem.terms(LossSlopes) or (is_shifted and not decided.is_off_base)
        return bool(matters and decided.promise.checks[point].by_limit_pu[numbers].min() < -FAR_PU)

    def _beyond_the_plan(
        self, corrected: Sequence[CorrectedLimit], planned: Slopes
    ) -> Iterator[tuple[CorrectedLimit, Floats]]:
        """A limit that binds only in AC has no dual. It costs what its correction gave up."""
        if not corrected:
            return
        key_of, shares = self._reliefs.key_of, shares_of_blame(corrected)
        priced = {(at.trajectory, key_of(n)) for at, slopes in planned.items() for n in slopes}
        for row, one in zip(shares, corrected, strict=True):
            row *= [(k, key_of(one.number)) not in priced for k in range(len(row))]
        if not shares.any():
            return
        lost = along(self._money.gradients(), self._decided.given_up_kva)
        lost = np.pad(lost, ((0, len(FIGURES) - len(lost)), (0, 0)))
        for row, one in zip(shares, corrected, strict=True):
            if row.any():
                yield one, lost @ row / one.excess_pu
