"""What the feeders put into a dispatch, and what comes out. Rows are steps, unless stated.

The last axis of a reserve, or of its price, is up and then down.
"""

from dataclasses import dataclass

from cosim.arrays import Floats

MW_DECIMALS, PRICE_DECIMALS = 8, 4


@dataclass(frozen=True, eq=False)
class IntervalRoom:
    """How far the feeders at each bus can move off their base, and at what cost per MWh."""

    less_mw: Floats
    more_mw: Floats
    less_cost: Floats
    more_cost: float

    def during(self, steps: slice) -> "IntervalRoom":
        return IntervalRoom(
            self.less_mw[steps], self.more_mw[steps], self.less_cost[steps], self.more_cost
        )


@dataclass(frozen=True, eq=False)
class ScheduleSet:
    """Schedules of which a feeder can deliver any mix. Power and costs are of all its copies."""

    bus: int
    import_mw: Floats
    """A row a schedule, and a column for each step of the dispatch."""
    cost: Floats
    """Of each schedule, in money over the horizon."""
    reserve_mw: Floats | None = None
    """By schedule, step and direction."""


@dataclass(frozen=True, eq=False)
class DispatchResult:
    """Columns are buses, unless the name says generators or lines."""

    generator_mw: Floats
    generator_on: Floats
    """The share by which each is on."""
    line_mw: Floats
    dc_line_mw: Floats
    shortfall_mw: Floats
    surplus_mw: Floats
    moved_mw: Floats
    """The feeders' import above what was given as fixed: called room, and the schedules' mixes."""
    price: Floats
    """The cost of one more MWh of demand: the dual of the bus's balance, unrounded."""
    reserve_price: Floats
    cost: float
    """In money over the horizon, of all that the dispatch minimizes."""
    weights: tuple[Floats, ...] = ()
    """For each set, the share of each of its schedules."""
