"""What each limit costs in the step that was dispatched, and what a MWh is worth at each port.

A plan's duals are in its own objective. That holds tie-breaks, counts losses on a tangent, and
expects the base to be commanded. So they are corrected by how the plan *moves* with each limit.
"""

import statistics
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Flags, Floats
from cosim.control.decided import Decided
from cosim.control.foresight import Foresight
from cosim.control.knowledge import Knowledge
from cosim.grid.linear import LinearModel, OperatingPoint, along
from cosim.grid.opendss.engine import PowerFlowError
from cosim.optimize.duals import PricedLimit, outward_gradients
from cosim.optimize.grid_model import VERIFIED_PU
from cosim.optimize.network_rows import CheckPoint, limit_rows
from cosim.optimize.problem import BASE
from cosim.optimize.relief import (
    AGREED,
    GAVE_WAY,
    RELIEF_PU,
    ReliefRows,
    Reliefs,
    by_point,
    priced_limits,
    why_no_duals,
)
from cosim.problems.import_terms import EnergyCost
from cosim.problems.lasting_reserves import OrderedWhileHeld
from cosim.problems.network_losses import LossSlopes

FIGURES = ("saving", "lower_kw", "base_kw", "upper_kw")
"""What a relief changes: the cost of energy and devices, and the offer, which earns the rest."""
PRICE_DECIMALS = 4
CORRECTED_PU = 1e-4  # a correction that moves a limit by less has taken nothing worth counting
ROUGH_RELIEFS = 10  # a vertex has a dual, which a smaller correction leaves about right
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
        margin = _Margin(known, self._reliefs, self.foresight, decided, *at_dispatch)
        reason = why_no_duals(known.scenario, decided.costed)
        priced = [] if reason else priced_limits(decided.costed, decided.problem)
        flags = decided.promise.flags[decided.promised_step]
        if priced is None or decided.costed.gave_way or flags & _UNSURE:
            reason = reason or GAVE_WAY
        elif reason and not decided.binding:
            return {"port_prices": margin.prices(np.zeros(len(decided.dispatch.kva)))}
        of_limits = None if reason else margin.of_limits(priced or [], rows)
        prices = margin.prices(of_limits if rows.are_finite else None)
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


class _Corrected(NamedTuple):
    """A limit that the plan broke in AC, and that its correction now meets."""

    point: CheckPoint
    number: int
    excess_pu: float
    gradient: Complexes


class _Margin:
    """The slopes of one step's money. Prices are per kW, for the step."""

    def __init__(
        self,
        known: Knowledge,
        reliefs: Reliefs,
        foresight: Foresight,
        decided: Decided,
        tangent: LinearModel,
        dispatched: OperatingPoint,
    ) -> None:
        assert known.measured and known.settings.market
        self._known, self._reliefs, self._decided, self._tangent = known, reliefs, decided, tangent
        self._foresight, self._dispatched = foresight, dispatched
        self._step, self._mwh_per_kw = known.measured.step, known.settings.step_h / 1e3
        self._price, up, down = (
            float(known.scenario.values(f"market.{name}_price", self._step, 1)[0])
            * self._mwh_per_kw
            for name in ("energy", "reg_up", "reg_down")
        )
        self._base = decided.problem.trajectories.index(BASE)
        self._is_paid = len(decided.shares) > 1 and bool(up or down)
        self._from_base = known.settings.market.baseline == "declared"
        self._pay = np.array([-up, (up - down) * self._from_base, down]) * self._is_paid
        """For each kW that a trajectory imports more."""
        self._is_off_base = bool(decided.shares[self._base] != np.abs(decided.shares).sum())

    def prices(self, of_limits: Floats | None) -> dict[str, list[Any]]:
        """Per MWh: by how much an injection at each port lowers the net cost."""
        metered, offered = self._import_gradients
        saved = -self._price * (self._decided.shares @ metered.real)
        if self._is_paid:  # a passive baseline moves about as the base does
            saved += self._pay @ (offered - offered[self._base]).real
        parts = {"energy": np.full(len(saved), self._price), "losses": saved - self._price}
        if of_limits is not None:
            parts["limits"] = of_limits
        columns = {
            f"price_{k}": (v / self._mwh_per_kw).round(PRICE_DECIMALS) for k, v in parts.items()
        }
        if of_limits is not None:
            columns["price"] = np.round(sum(columns.values()), PRICE_DECIMALS)
        return {name: (values + 0.0).tolist() for name, values in columns.items()}

    def of_limits(self, priced: list[PricedLimit], rows: ReliefRows) -> Floats:
        """Fills `rows`, and returns the limits' part of each port's price."""
        decided, port_prices = self._decided, np.zeros(len(self._decided.dispatch.kva))
        found, weights, planned = (
            decided.costed,
            np.append(1, self._pay),
            self._planned(priced, rows),
        )
        corrected = list(self._corrected())
        in_ac = {(one.point.mix, one.number): one.gradient for one in corrected}
        rows.is_rough = self._is_unsettled(planned) or any(
            one.excess_pu > RELIEF_PU * (ROUGH_RELIEFS if one.point.is_vertex else 1)
            for one in corrected
        )
        self._add_foreseen(priced, planned, rows)
        for point, slopes in planned.items():
            at = found.models[point]
            assert found.solution.duals
            imposed, kva = found.solution.duals.rows.get(point), point.injection(found.solution.kva)
            gradients = outward_gradients(imposed, kva) if imposed else {}
            if others := [number for number in slopes if number not in gradients]:
                gradients |= outward_gradients(limit_rows(at.model, at.limits, others), kva)
            for number, per_pu in slopes.items():
                port_prices -= weights @ per_pu * gradients[number].real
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
            port_prices -= weights @ per_pu * one.gradient.real
        return port_prices

    def _add_foreseen(
        self,
        priced: list[PricedLimit],
        planned: dict[CheckPoint, dict[int, Floats]],
        rows: ReliefRows,
    ) -> None:
        """Adds to `planned` what earlier steps have paid for this step's limits on the base."""
        point = CheckPoint.on(self._base, len(self._decided.shares), self._decided.offset)
        own = [limit for limit in priced if limit.point == point]
        for number, (per_pu, paid_per_pu) in self._foresight.revisions(self._step, own).items():
            rows.add_revision(number, self._decided.costed.models[point].limits, per_pu)
            if paid_per_pu and not self._is_off_base:
                slopes = planned.setdefault(point, {})
                slopes[number] = slopes.get(number, 0) + paid_per_pu * np.eye(len(FIGURES))[0]

    def _is_unsettled(self, planned: dict[CheckPoint, dict[int, Floats]]) -> bool:
        """Whether a base that was planned on its own tangents still has room where it has duals."""
        decided, count = self._decided, len(self._decided.shares)
        numbers = list(planned.get(CheckPoint.on(self._base, count, decided.offset), ()))
        if not numbers or not decided.problem.terms(LossSlopes):
            return False
        check = decided.promise.checks[CheckPoint.on(self._base, count, decided.promised_step)]
        return bool(check.by_limit_pu[numbers].min() < -2 * RELIEF_PU)

    def _planned(
        self, priced: list[PricedLimit], rows: ReliefRows
    ) -> dict[CheckPoint, dict[int, Floats]]:
        """The slopes of `FIGURES` in each of this step's limits that has a price in the plan.

        A limit of a later step goes into `rows`, only by how it moves this step. The rest of its
        dual is counted when that step comes.
        """
        decided, duals = self._decided, self._decided.costed.solution.duals
        fleet, is_plain = self._known.fleet, not self._is_paid and not self._is_off_base
        assert fleet
        is_replanned = not self._known.scenario.plans_whole_run
        later = [
            limit
            for limit in priced
            if limit.point.step > decided.offset and limit.point.trajectory == self._base
        ] * bool(is_replanned and fleet.has_memory.any())
        if is_plain:
            priced = [limit for limit in priced if limit.point.step == decided.offset]
        if not (priced or later) or not duals:
            return {}
        # Where the devices keep the base between its bounds, a bound's limit may hold the base.
        with_base = np.arange(len(decided.shares)) == self._base
        with_base |= bool(decided.problem.terms(OrderedWhileHeld))
        slopes = np.zeros((len(priced), len(FIGURES)))
        for row, limit in enumerate(priced):
            if limit.point.step == decided.offset and with_base[limit.point.trajectory]:
                slopes[row, 0] = decided.shares[self._base] * limit.per_pu
        if is_replanned:  # the optimum's objective is the money itself
            at_step = [*self._gradients(self._saving_as_planned(with_base))] if priced else []
            gradients = np.zeros((len(at_step) + bool(later and is_plain), *duals.p.shape), complex)
            gradients[len(at_step) :, self._base, decided.offset] = fleet.has_memory
            for gradient, own in zip(gradients, at_step, strict=False):
                gradient[:, decided.offset] = own
            moves = duals.slopes_per_pu(gradients, [*priced, *later])
            slopes[:, : len(at_step)] += moves[: len(at_step), : len(priced)].T
            if later:
                stored_kw = np.nan_to_num(moves[-1]) * is_plain
                first_step = self._step - decided.offset
                self._foresight.note(first_step, [*priced, *later], stored_kw, len(priced))
        is_own = np.array([limit.point.step == decided.offset for limit in priced], bool)
        if not is_own.all():
            rows.add_later(list(compress(priced, ~is_own)), decided.costed.models, slopes[~is_own])
        return by_point(compress(priced, is_own), slopes[is_own])

    def _gradients(self, device_saving: Complexes) -> Complexes:
        """Of `FIGURES`, on this step's trajectories, but not of an offer that earns nothing."""
        metered, offered = self._import_gradients
        saving = device_saving - self._price * self._decided.shares[:, None] * metered
        imports = np.eye(len(saving))[..., None] * offered
        return np.array([saving, *imports] if self._is_paid else [saving])

    def _saving_as_planned(self, with_base: Flags) -> Complexes:
        """Of the devices, now and later, beyond the duals of the trajectories `with_base`.

        At the optimum, the slope of the base's device costs balances all other slopes, which are
        known without the devices. No plan has valued a command's way towards a bound.
        """
        decided, fleet, solution = self._decided, self._known.fleet, self._decided.costed.solution
        assert fleet and solution.duals
        others = solution.duals.other_costs(solution.kva, fleet.port_kva, fleet.free_reactive)
        share = decided.shares[self._base]
        saving = share * with_base[:, None] * others[:, decided.offset]
        if self._is_off_base:
            at_dispatch, at_base = self._device_costs
            saving[self._base] += share * at_base
            saving -= decided.shares[:, None] * at_dispatch
        return np.asarray(saving)

    @cached_property
    def _device_costs(self) -> Floats:
        """Of a kW more, at the dispatch and at the base. What is stored has the median price."""
        decided, fleet = self._decided, self._known.fleet
        assert fleet
        base_kva = decided.costed.solution.kva[self._base, decided.offset]
        median = statistics.median(decided.problem.terms(EnergyCost)[0].price.tolist())
        return fleet.marginal_costs(self._step, np.real([decided.dispatch.kva, base_kva]), median)

    @cached_property
    def _import_gradients(self) -> tuple[Complexes, Complexes]:
        """For each trajectory: of the import that is metered, and of the one that is offered."""
        decided, tangent, count = self._decided, self._tangent, len(self._decided.shares)
        promise, step, is_ac = decided.promise, decided.promised_step, self._known.grid_model.is_ac
        metered, points = np.tile(tangent.import_gradient, (count, 1)), [self._dispatched]
        if is_ac and (self._is_paid or self._is_off_base):
            points = [
                promise.checks[CheckPoint.on(k, count, step)].model.point for k in range(count)
            ]
        if points != [tangent.point]:
            metered += tangent.loss_gradients(
                np.array([at.volts for at in points]) - tangent.point.volts
            )
        if is_ac:
            return metered, metered
        return metered, np.tile(promise.grids[step].model.import_gradient, (count, 1))

    @cached_property
    def _given_up_kva(self) -> Complexes:
        """What the correction in AC has taken from each planned trajectory."""
        decided = self._decided
        planned_kva = decided.costed.solution.kva[:, decided.offset]
        return np.asarray(planned_kva - decided.promise.kva[:, decided.promised_step])

    def _corrected(self) -> Iterator[_Corrected]:
        promise = self._decided.promise
        for point, at in promise.tangents.items():
            numbers, check = promise.chosen.get(point), promise.checks.get(point)
            if point.step != self._decided.promised_step or not numbers or not check:
                continue
            excess_pu = check.by_limit_pu
            if met := [number for number in numbers if excess_pu[number] > -2 * VERIFIED_PU]:
                gradients = outward_gradients(
                    limit_rows(at.model, at.limits, met), check.model.point.kva
                )
                for number, gradient in gradients.items():
                    broken_pu = float(along(gradient, np.array(point.mix) @ self._given_up_kva))
                    if broken_pu > CORRECTED_PU:
                        yield _Corrected(point, number, broken_pu, gradient)

    def _beyond_the_plan(
        self, corrected: Sequence[_Corrected], planned: dict[CheckPoint, dict[int, Floats]]
    ) -> Iterator[tuple[_Corrected, Floats]]:
        """A limit that binds only in AC has no dual. It costs what its correction gave up."""
        if not corrected:
            return
        key_of, count = self._reliefs.key_of, len(self._decided.shares)
        priced = {(at.trajectory, key_of(n)) for at, slopes in planned.items() for n in slopes}
        moved_kw = np.zeros((len(corrected), count))
        for row, one in zip(moved_kw, corrected, strict=True):
            row += np.array(one.point.mix) * one.excess_pu / np.abs(one.gradient).max()
        shares = moved_kw / moved_kw.sum(axis=0).clip(1e-12)
        for row, one in zip(shares, corrected, strict=True):
            row *= [(k, key_of(one.number)) not in priced for k in range(count)]
        if not shares.any():
            return
        saving = -self._decided.shares[:, None] * self._device_costs[0]
        lost = along(self._gradients(saving + 0j), self._given_up_kva)
        lost = np.pad(lost, ((0, len(FIGURES) - len(lost)), (0, 0)))
        for row, one in zip(shares, corrected, strict=True):
            if row.any():
                yield one, lost @ row / one.excess_pu
