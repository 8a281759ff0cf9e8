"""The kinds of term. A term is one cost or constraint, and its class says whose it is.

`state` writes the term in cvxpy, once for each `key`. The numbers that change between solves are
the statement's `inputs` and the prices of what it lists as `priced`. By default they are the
term's fields of the same names.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.devices.base import DeviceKind, DeviceModel, Trajectory
from cosim.solver.conic import Program, Statement


@dataclass(frozen=True, eq=False)
class Horizon:
    first_step: int
    steps: int
    measured: bool = False
    """Whether the first step has its measured weather in place of the forecast."""
    pv_ratios: tuple[float, ...] | None = None
    """Scales each step's PV forecast, to try a case in which it is wrong."""
    firm_steps: int | None = None
    """How many steps will be followed as planned, if not those that the forecast says."""
    storage_kw: Floats | None = None
    """Says when batteries that start outside their limits return, as in `Outlook`."""


class Scale(NamedTuple):
    """The problem's typical price, its penalty, and each step's multiple of that for a limit."""

    unit_price: float
    penalty: float
    urgency: Floats


@dataclass(frozen=True, eq=False)
class Term:
    is_tagged: ClassVar[bool] = True  # as JSON, it carries the name of its class

    @property
    def key(self) -> Hashable:
        """All that its statement depends on, besides its class and the problem's shape."""
        return None

    @property
    def least_penalty(self) -> float:
        return 0.0

    @property
    def import_tolerance_kw(self) -> float | None:
        return None

    def first(self, steps: int) -> Self:
        """The same constraint on the first steps only."""
        return self

    def without_costs(self) -> Self:
        return self


class KindVariables(NamedTuple):
    """One kind of device in cvxpy. The mappings are by trajectory."""

    kind: DeviceKind[Any]
    steps: int
    power: Mapping[str, Trajectory]
    model: Mapping[str, DeviceModel]
    given: Mapping[str, cp.Variable]


class KindNumbers(NamedTuple):
    """One kind of device when a problem is solved."""

    kind: DeviceKind[Any]
    ports: slice
    scale: Scale
    inputs: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class DeviceTerm(Term):
    """The devices' own. It is stated for each kind, and goes to the facilities that own them."""

    bounds_losses: ClassVar[bool] = False
    """Whether lossy storage gets a variable `lost_kwh` for it."""

    def state(self, devices: KindVariables) -> Statement:
        return Statement()

    def numbers(self, devices: KindNumbers) -> Mapping[str, Any]:
        return vars(self)

    def at(self, ports: Indices) -> Self:
        """The part that concerns some ports."""
        return self


@dataclass(frozen=True, eq=False)
class PortCost(DeviceTerm):
    """A cost of each port on its own. It only adds numbers to the cost, so it has no statement."""

    def quadratic(self, port_kva: Floats, is_free: Flags) -> tuple[Any, Any, Any]:
        """The centre, and the slopes and squares' weights from there: each as kW + j kvar."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class QuadraticPenalty(PortCost):
    """A cost that grows with the square of each port's distance from `centre_kva`.

    Prices are at a distance of the port's whole rating, with one for each trajectory.
    """

    active_price: tuple[float, ...]
    reactive_price: tuple[float, ...]
    centre_kva: Complexes | None = None

    def quadratic(self, port_kva: Floats, is_free: Flags) -> tuple[Any, Any, Any]:
        active, reactive = np.array([self.active_price, self.reactive_price])[..., None, None]
        centre_kva = 0j if self.centre_kva is None else self.centre_kva
        return centre_kva, 0j, (active + 1j * reactive * is_free) / port_kva

    def at(self, ports: Indices) -> Self:
        centre_kva = None if self.centre_kva is None else self.centre_kva[..., ports]
        return replace(self, centre_kva=centre_kva)


class ImportVariables(NamedTuple):
    """The import at the substation in cvxpy, by trajectory and with one value a step."""

    steps: int
    kw: Mapping[str, cp.Expression]
    kvar: Mapping[str, cp.Expression]


@dataclass(frozen=True, eq=False)
class AggregatorTerm(Term):
    """The aggregator's own. It speaks of the import, and knows no device."""

    def state(self, imports: ImportVariables) -> Statement:
        return Statement()

    def numbers(self, scale: Scale) -> Mapping[str, Any]:
        return vars(self)

    def add_rows(self, program: Program, p: Indices, q: Indices) -> None:
        """For a term on the injections themselves, whose coefficients change between solves."""


@dataclass(frozen=True, eq=False)
class PowerFlow(AggregatorTerm):
    """Equation (2): the import is linear in the injections. `row_generation.py` makes its rows."""

    with_kvar: bool = False
    phase: int | None = None
    """The phase, from 1, whose import the other terms mean. None for the sum."""
    unpaid: Flags | None = None
    """The ports whose kvar the other terms must not profit from. The limits still see them."""


@dataclass(frozen=True, eq=False)
class NetworkLimits(AggregatorTerm):
    """Equation (3). Each limit becomes a row once a solution has broken it."""


class FleetColumns(NamedTuple):
    """Where a fleet's variables stand in a program, each shaped (trajectories, steps, ...)."""

    p: Indices
    q: Indices
    states: Mapping[str, Indices]
    """By device, if a term uses them."""


class LinkResult(NamedTuple):
    slacks: Mapping[int, Floats]
    """By the number of a constraint that gave way: how far it did."""
    relaxed: Flags
    """For each step, whether one did."""
    binds: bool
    """Whether the solution might be another without the term."""


@dataclass(frozen=True, eq=False)
class LinkingTerm(Term):
    """It speaks of devices and of the import together, so only the central solver can carry it."""

    @property
    def uses_states(self) -> bool:
        return False

    def add_to(
        self, program: Program, fleet: FleetColumns, import_kw: Indices | None, prices: Floats
    ) -> Any:
        """Returns a function from the optimum to a `LinkResult`.

        It may give way in the steps whose price is finite. It gets the columns of the import if
        it has an `import_tolerance_kw`.
        """
        raise NotImplementedError

    def admitting(self, result: LinkResult) -> Self:
        return self


def joined(statements: Mapping[str, Statement]) -> Statement:
    """All as one. Each name begins with that of its statement."""

    def named(part: str) -> dict[str, Any]:
        return by_name({name: getattr(one, part) for name, one in statements.items()})

    cost = sum(one.cost for one in statements.values())
    constraints = [constraint for one in statements.values() for constraint in one.constraints]
    return Statement(cost, constraints, named("outputs"), named("inputs"), named("priced"))


def by_name(parts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {f"{name}.{key}": value for name, part in parts.items() for key, value in part.items()}
