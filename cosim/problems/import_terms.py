"""The aggregator's terms, on the import of each trajectory."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cvxpy as cp

from cosim.arrays import Floats
from cosim.optimize.problem import BASE, LOWER, UPPER
from cosim.optimize.terms import AggregatorTerm, ImportVariables, Scale
from cosim.optimize.weights import MISS_PENALTY
from cosim.solver.conic import Statement


@dataclass(frozen=True, eq=False)
class OrderedImports(AggregatorTerm):
    """Equations (14a) and (15d): lower <= base <= upper."""

    def state(self, imports: ImportVariables) -> Statement:
        return Statement(constraints=[less <= more for less, more in pairwise(imports.kw.values())])


@dataclass(frozen=True, eq=False)
class EnergyCost(AggregatorTerm):
    """The last term of equation (16): the price of the base's import."""

    price: Floats
    kvar_price: Floats | float = 0.0

    def state(self, imports: ImportVariables) -> Statement:
        reactive = {"kvar_price": imports.kvar[BASE]} if imports.kvar else {}
        return Statement(priced={"price": imports.kw[BASE]} | reactive)


@dataclass(frozen=True, eq=False)
class ReserveIncome(AggregatorTerm):
    """Less equation (17): the reward for the room on either side of the base."""

    up_price: Floats
    down_price: Floats
    from_base: bool = True
    """If not, reserve is paid from a baseline that the plan cannot move."""

    @property
    def key(self) -> Hashable:
        return self.from_base

    def state(self, imports: ImportVariables) -> Statement:
        lower, base, upper = imports.kw[LOWER], imports.kw[BASE] * self.from_base, imports.kw[UPPER]
        return Statement(priced={"up_price": -(base - lower), "down_price": -(upper - base)})


@dataclass(frozen=True, eq=False)
class Area(AggregatorTerm):
    """Less equation (11): the area between the lower and the upper import."""

    price: float

    def state(self, imports: ImportVariables) -> Statement:
        return Statement(priced={"price": -(imports.kw[UPPER] - imports.kw[LOWER])})


@dataclass(frozen=True, eq=False)
class Tracking(AggregatorTerm):
    """The import follows the command. A miss is priced, and is the first thing to give way.

    With `rho`, it costs rho times its square instead, as in equation (18a).
    """

    command: Floats
    """Shaped (steps, 1) for kW, or (steps, 2) for kW and kvar."""
    rho: float = 0.0

    @property
    def key(self) -> Hashable:
        return self.rho

    def state(self, imports: ImportVariables) -> Statement:
        found = cp.vstack([part[BASE] for part in (imports.kw, imports.kvar) if part]).T
        command, miss = cp.Variable(found.shape), cp.Variable(found.shape)
        return Statement(
            cost=self.rho * cp.sum_squares(miss),
            constraints=[found - command <= miss, command - found <= miss],
            inputs={"command": command},
            priced={"miss": miss},
        )

    def numbers(self, scale: Scale) -> dict[str, Any]:
        return {"command": self.command, "miss": 0.0 if self.rho else MISS_PENALTY * scale.penalty}
