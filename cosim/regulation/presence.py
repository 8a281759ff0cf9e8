"""Makes up for the vehicles that come or go within a step, with a table for each stretch of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.devices.fleet import Fleet
from cosim.devices.part_time import presence_factors
from cosim.messages import TickOrders, TrackingTable
from cosim.status import DELIVERY_FLOOR_KW

FULL_TABLES = 50  # in a step; more tables get fewer rows, so that a tick stays cheap


class StandIn:
    """The other devices move along a step's table, to make up for the part-time vehicles."""

    def __init__(self, table: TrackingTable, factors: Floats) -> None:
        self._table, self._part_time = table, (factors != 1).any(axis=0)
        self._others_kw = np.maximum.accumulate(table.import_kw + table.p_kw @ self._part_time)
        firsts = np.flatnonzero(np.append(True, (factors[1:] != factors[:-1]).any(axis=1)))
        counts = np.diff([*firsts, len(factors)]).tolist()
        self.stretches: list[tuple[int, Floats]] = list(zip(counts, factors[firsts], strict=True))
        """A number of ticks in which the same vehicles are there, and their factors."""
        last = len(table.import_kw) - 1
        kept = [*range(0, last, math.ceil(len(firsts) / FULL_TABLES)), last]
        self.aims = [(0, -np.inf), *((k, float(table.import_kw[k])) for k in kept), (last, np.inf)]
        """For each row of a stretch: the row that the vehicles take, and the import to aim at."""

    def made_up(self, kva: Complexes, aim_kw: float) -> Complexes:
        """The part-time vehicles as in `kva`, and the others so as to come nearest this import."""
        others_kw = aim_kw + kva.real @ self._part_time
        place_kw = float(np.interp(others_kw, self._others_kw, self._table.import_kw))
        return np.where(self._part_time, kva, self._table.kva_at(place_kw))

    def unchecked_table(self, factors: Floats) -> TrackingTable:
        """For one stretch, without a power flow: the losses stay those of the step's table."""
        table = self._table
        means = table.p_kw + 1j * table.q_kvar
        kva = np.array([self.made_up(means[row] * factors, aim_kw) for row, aim_kw in self.aims])
        idle_kw = (table.import_kw + table.p_kw.sum(axis=1))[[row for row, _ in self.aims]]
        import_kw = idle_kw - kva.real.sum(axis=1)
        rows = rising(import_kw.tolist(), DELIVERY_FLOOR_KW)
        return TrackingTable(import_kw[rows], kva.real[rows], kva.imag[rows])


def rising(import_kw: Sequence[float], least_kw: float) -> list[int]:
    """The rows that each take the import further up."""
    rows = [0]
    for row, kw in enumerate(import_kw):
        if kw > import_kw[rows[-1]] + least_kw:
            rows.append(row)
    return rows


def with_presence(orders: TickOrders, fleet: Fleet, step: int) -> TickOrders:
    """An aggregator knows no vehicle's stay, so its one table is cut up beside the tracker."""
    if len(orders.tables) != 1 or (factors := presence_factors(fleet, step)) is None:
        return orders
    stand_in = StandIn(orders.tables[0], factors)
    counts, each = zip(*stand_in.stretches, strict=True)
    return replace(orders, tables=tuple(map(stand_in.unchecked_table, each)), table_ticks=counts)
