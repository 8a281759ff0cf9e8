"""The two halves of every problem, and who puts them together.

A `Task` is what the devices are told. A `Coupling` is what the aggregator knows: the market and the
network. Arrays of injections are shaped (trajectories, steps, ports), as p + jq in kVA.
"""

from dataclasses import dataclass
from typing import Protocol

from cosim.arrays import Complexes, Flags, Floats
from cosim.control.coupling import Coupling

LOWER, BASE, UPPER = "lower", "base", "upper"


@dataclass(frozen=True, eq=False)
class Squares:
    """A cost that grows with the square of each port's distance from `centre_kva`.

    Prices are money per kW and step at a distance of the port's whole rating, one a trajectory.
    """

    active_price: tuple[float, ...]
    reactive_price: tuple[float, ...]
    centre_kva: Complexes | None = None


@dataclass(frozen=True, eq=False)
class Hold:
    """The outer trajectories keep their distance from the base for some steps, and then recover."""

    steps: float
    """A fraction stands for a last step of which only that share is held."""
    later_prices: Floats | None = None
    """What up and down will earn when they are offered at each later step, per kW and step. None
    where the base is fixed, and so can neither keep room for them nor inflate a bound."""
    from_base: bool = True
    """Whether they will be paid from the base, and not from the passive twin."""


@dataclass(frozen=True, eq=False)
class Task:
    trajectories: tuple[str, ...]
    """Named by the import they give, in rising order."""
    first_step: int
    steps: int
    unit_price: float
    """A typical price, in money per kW and step."""
    penalty: float
    """Money per kW and step that no ordinary cost reaches; see `Weights`."""
    device_costs: bool = True
    """Whether the devices' own costs count, on the base trajectory."""
    squares: tuple[Squares, ...] = ()
    room_kw: Floats | None = None
    """Shaped (trajectories, any, steps, ports). A device with memory keeps its total power
    between the least and the greatest of its totals along the second axis."""
    measured: bool = False
    """Whether the first step has its measured weather in place of the forecast."""
    pv_ratios: tuple[float, ...] | None = None
    """Scales each step's PV forecast, to try a case in which it is wrong."""
    joint: bool = True
    """False drops the joint constraints, and with them the guarantee; for demonstration."""
    import_tolerance_kw: float | None = None
    """How exactly an iterative solver must meet the import that the market asks for."""
    end_price: float | None = None
    """Money for each kWh that the devices hold after the base's last step. It is a device cost."""
    hold: Hold | None = None
    """None is the paper's EPA, whose interval holds through all the steps."""
    with_states: bool = False
    """Whether the devices' states get variables of their own, for an extension."""


@dataclass(frozen=True, eq=False)
class Solution:
    kva: Complexes
    objective: float
    comfort_relaxed: Flags
    """For each step: whether a comfort limit gave way on any trajectory."""
    converged: bool = True
    """If not, `kva` keeps the devices' limits but perhaps not the network's."""
    extension_relaxed: Flags | None = None
    """For each step: whether a constraint of the user's gave way."""


class Coordinator(Protocol):
    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        """The optimum, or None if the coupling's hard rows cannot hold."""
