"""The controller's table for a step: a path through the plan's trajectories, solved in AC.

It is Proposition 1 as a control law. The table depends on no command that is yet to come.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from cosim.arrays import Complexes, Floats, sums_by
from cosim.control.controller import Controller
from cosim.control.disaggregation import Dispatch, Order
from cosim.control.offering import Commitment
from cosim.control.reactive import corner_shares
from cosim.devices.fleet import Fleet
from cosim.devices.part_time import presence_factors
from cosim.grid.watch import Reading
from cosim.messages import Command, Injections, TickOrders, TrackingTable
from cosim.optimize.grid_model import VERIFIED_PU, GridModel, PowerFlowCheck
from cosim.regulation.presence import StandIn, rising
from cosim.scenario.resolved import Scenario
from cosim.transmission.policies import signal_centre_kw

SHARES = np.linspace(0, 1, 9)  # of the way from the base to each bound
PULLS = [0.0, 0.5, 1.0]  # of the base towards the segment, until the limits hold along the path


class CheckedRow(NamedTuple):
    kva: Complexes
    check: PowerFlowCheck

    @property
    def import_kw(self) -> float:
        return self.check.reading.import_kw


Stretch = tuple[int, list[CheckedRow]]
"""A number of ticks in which the same vehicles are there, and their rows."""


def tick_orders(
    scenario: Scenario, controller: Controller, step: int, command: Command
) -> TickOrders:
    """The table with the step's commands. It sets the `dispatch` that is expected on average."""
    assert controller.commitment
    made, grid_model, offset = controller.commitment, controller.grid_model, step - command.step
    command_kw = np.full(scenario.timeline.ticks, command.import_kw[offset])
    if command.tick_kw is not None:
        command_kw = command.tick_kw[offset]
    kvar = None if command.import_kvar is None else float(command.import_kvar[offset])
    paths = _Paths(grid_model, scenario.fleet, made, offset)
    if command.tick_kw is None:  # a command that holds is worth the cheapest set-points
        rows = paths.through(controller.disaggregate(command), kvar)
    else:
        rows = paths.through_the_base() if kvar is None else paths.across_the_box(kvar)
    rows = paths.to_the_bounds(rows, command, controller.disaggregate)
    stretches: Iterable[Stretch] = [(len(command_kw), rows)]
    is_central = (
        scenario.settings.controller.coordination == "central"
    )  # an aggregator knows no stay
    if is_central and (factors := presence_factors(scenario.fleet, step)) is not None:
        stretches = paths.by_presence(rows, factors)
    tables, counts, means = [], list[int](), []
    for count, own in stretches:
        tables.append(table := _table(own))
        asked_kw, kva = command_kw[sum(counts) :][:count], table.p_kw + 1j * table.q_kvar
        counts.append(count)
        weights = np.array(
            [np.interp(asked_kw, table.import_kw, u).mean() for u in np.eye(len(own))]
        )
        readings = [row.check.reading for row in own], made.grids[offset].model.predict(kva)
        means.append((weights @ kva, *(_mean(weights, some) for some in readings)))
    shares, (mean_kva, predicted, linear) = np.divide(counts, sum(counts)), zip(*means, strict=True)
    centre_kw = float(signal_centre_kw(scenario, made.offer)[offset])
    controller._order = Order(made, offset, command.import_kw[:, None])
    controller.dispatch = Dispatch(
        shares @ np.array(mean_kva), _mean(shares, predicted), _mean(shares, linear), set()
    )
    return TickOrders(tuple(tables), tuple(counts), command_kw, centre_kw, kvar)


def _table(rows: list[CheckedRow]) -> TrackingTable:
    kva = np.array([row.kva for row in rows])
    return TrackingTable(np.array([row.import_kw for row in rows]), kva.real, kva.imag)


def _mean(weights: Floats, readings: Iterable[Reading]) -> Reading:
    """Of the currents' magnitudes, as the plant records them."""
    parts = zip(*(vars(reading).values() for reading in readings), strict=True)
    voltage_pu, phasors, kw, kvar = (np.array(part) for part in parts)
    return Reading(weights @ voltage_pu, weights @ np.abs(phasors), weights @ kw, weights @ kvar)


class _Paths:
    def __init__(self, grid_model: GridModel, fleet: Fleet, made: Commitment, offset: int) -> None:
        self._grid_model, self._fleet, self._made = grid_model, fleet, made
        self._offset, self._grid = offset, made.promise.grids[offset]
        self._aim_kw = Order(made, offset, made.offer.base_kw[:, None]).aim_kw
        """A row must move the import by more, or a trace of kW could swap the whole dispatch."""

    def _row(self, kva: Complexes) -> CheckedRow:
        return CheckedRow(kva, self._grid_model.evaluate(self._grid, kva))

    def through(self, setpoints: Injections, kvar: float | None) -> list[CheckedRow]:
        """From these set-points to each bound, which leaves room for feedback."""
        line = self._bounds() if kvar is None else self.across_the_box(kvar)
        return self._path(line[0], setpoints.p_kw + 1j * setpoints.q_kvar, line[-1])

    def through_the_base(self) -> list[CheckedRow]:
        """The plan has checked the base and the segment between the bounds, but not these legs."""
        made, planned = self._made, self._made.promise.kva[:, self._offset]
        (low, high), base, pulls = self._bounds(), planned[1], PULLS
        if len(made.grids) > 1:
            base = _between_the_bounds(self._fleet, planned)
            pulls = PULLS[-1:] if made.user_terms and (base != planned[1]).any() else PULLS
        share = np.interp(self._row(base).import_kw, (low.import_kw, high.import_kw), (0, 1))
        on_segment, paths = low.kva + share * (high.kva - low.kva), []
        for pull in pulls:
            paths.append(self._path(low, base + pull * (on_segment - base), high))
            if _excess_pu(paths[-1]) <= VERIFIED_PU:
                break
        return min(paths, key=_excess_pu)

    def _bounds(self) -> list[CheckedRow]:
        ends = map(self._row, self._made.promise.kva[[0, -1], self._offset])
        return sorted(ends, key=lambda row: row.import_kw)

    def _path(self, low: CheckedRow, through_kva: Complexes, high: CheckedRow) -> list[CheckedRow]:
        middle = self._row(through_kva)
        down, up = (list(self._leg(middle, end, way)) for end, way in ((low, -1), (high, 1)))
        return [*down[::-1], middle, *up]

    def _leg(self, start: CheckedRow, end: CheckedRow, way: int) -> Iterator[CheckedRow]:
        """The rows that take the import further this way. Losses can turn it back."""
        reached_kw = start.import_kw
        for share in SHARES[1:]:
            row = end if share == 1 else self._row(start.kva + share * (end.kva - start.kva))
            if way * (row.import_kw - reached_kw) > self._aim_kw:
                reached_kw = row.import_kw
                yield row

    def to_the_bounds(
        self, rows: list[CheckedRow], command: Command, pd: Callable[[Command], Injections]
    ) -> list[CheckedRow]:
        """PD gives the row for a bound that no mix reaches, as beside a box without width."""
        offer, offset = self._made.offer, self._offset
        for bound_kw, end, way in ((offer.lower_kw, 0, -1), (offer.upper_kw, -1, 1)):
            if way * (bound_kw[offset] - rows[end].import_kw) > self._aim_kw:
                found = pd(Command(command.step, bound_kw, command.import_kvar))
                row = self._row(found.p_kw + 1j * found.q_kvar)
                if way * (row.import_kw - rows[end].import_kw) > self._aim_kw:
                    rows = [*rows, row] if way > 0 else [row, *rows]
        return rows

    def across_the_box(self, kvar: float) -> list[CheckedRow]:
        """From one side of the box to the other, at the kvar that is commanded for the step."""
        assert self._made.box
        corners = self._made.box.kva[:, self._offset]

        def mix(reactive: float, active: float) -> CheckedRow:
            return self._row(np.array(corner_shares(active, reactive)) @ corners)

        def miss_kvar(reactive: float, active: float) -> float:
            return mix(reactive, active).check.reading.import_kvar - kvar

        rows: list[CheckedRow] = []
        for active in np.linspace(0, 1, 2 * len(SHARES) - 1):
            misses = [miss_kvar(side, active) for side in (0, 1)]
            reactive = float(np.abs(misses).argmin())
            if misses[0] * misses[1] < 0:
                reactive = brentq(miss_kvar, 0, 1, args=(active,), xtol=1e-5)
            row = mix(reactive, active)
            if not rows or row.import_kw > rows[-1].import_kw + self._aim_kw:
                rows.append(row)
        return rows

    def by_presence(self, rows: list[CheckedRow], factors: Floats) -> Iterator[Stretch]:
        """From the rows of the step's means, and its `presence_factors`.

        A row that breaks a limit is left out, unless all do. Its command is then out of reach.
        """
        stand_in = StandIn(_table(rows), factors)
        for count, own_factors in stand_in.stretches:
            made_up = [
                (self._made_up(stand_in, rows[row], aim_kw, own_factors), rows[row])
                for row, aim_kw in stand_in.aims
            ]
            own = [row for row, mean in made_up if _is_as_safe(row, mean)]
            own = own or [row for row, _ in made_up]
            yield count, [own[k] for k in rising([row.import_kw for row in own], self._aim_kw)]

    def _made_up(
        self, stand_in: StandIn, mean: CheckedRow, aim_kw: float, factors: Floats
    ) -> CheckedRow:
        """Where a limit breaks, the vehicles are pulled back towards their mean power."""
        tried = []
        for pull in PULLS if factors.max() > 1 else PULLS[:1]:
            pulled = factors - pull * np.maximum(factors - 1, 0)
            tried.append(self._row(stand_in.made_up(mean.kva * pulled, aim_kw)))
            if _is_as_safe(tried[-1], mean):
                return tried[-1]
        return min(tried, key=lambda row: row.check.excess_pu)


def _is_as_safe(row: CheckedRow, other: CheckedRow) -> bool:
    return row.check.holds or row.check.excess_pu <= other.check.excess_pu + VERIFIED_PU


def _excess_pu(rows: list[CheckedRow]) -> float:
    return max(row.check.excess_pu for row in rows)


def _between_the_bounds(fleet: Fleet, planned: Complexes) -> Complexes:
    """The base, with each device that lies beyond a bound on that bound.

    Over several steps, only a state that stays between the bounds' states is safe.
    """
    device = np.repeat(np.arange(len(fleet.devices)), [len(d.ports) for d in fleet.devices])
    remembers = {kind: fleet.as_modelled(kind).has_memory for kind in fleet.by_kind}
    has_state = np.array([remembers[d.kind] for d in fleet.devices])
    totals_kw: Floats = np.array([sums_by(device, kva.real) for kva in planned])
    above = has_state & (totals_kw[1] > totals_kw[0])
    below = has_state & (totals_kw[1] < totals_kw[2])
    bounded = np.select([above[device], below[device]], [planned[0], planned[2]], planned[1])
    return np.asarray(bounded, complex)
