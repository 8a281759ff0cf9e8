"""A problem is a list of costs and a list of constraints, on some trajectories of injections.

Arrays of injections are shaped (trajectories, steps, ports), as p + jq in kVA. Prices are money
per kW and step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Flags, Floats
from cosim.optimize.duals import Duals
from cosim.optimize.terms import Horizon, LinkingTerm, LinkResult, QuadraticPenalty, Scale, Term
from cosim.optimize.weights import URGENCY_PER_LATER_STEP

LOWER, BASE, UPPER = "lower", "base", "upper"
REACTIVE_EASE = 0.25  # a correction uses reactive power before it gives up active power

Kind = TypeVar("Kind", bound=Term)


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    trajectories: tuple[str, ...]
    """Named by the import that they give, in rising order."""
    horizon: Horizon
    unit_price: float
    """A typical price."""
    penalty: float
    """A price that no ordinary cost reaches. What may give way costs a multiple of it."""
    minimize: tuple[Term, ...]
    subject_to: tuple[Term, ...]
    is_final: bool = False
    """Whether its solution is promised or dispatched as it is, and so must be exact."""
    recurs: bool = False
    """Whether the next step has its like, which can then start from this one."""
    import_tolerance_kw: float | None = None
    """How exactly the import must be known, where a constraint speaks of it."""
    start_kva: Complexes | None = None
    """Injections that the solution will be near."""
    promised_steps: int | None = None
    """The steps after these will be planned again. None where all steps count alike."""

    @cached_property
    def is_later(self) -> Flags:
        return np.arange(self.horizon.steps) >= (self.promised_steps or self.horizon.steps)

    @cached_property
    def scale(self) -> Scale:
        """No limit gives way for certain in a promised step, to ease a forecast for later ones."""
        urgency = np.where(self.is_later, 1, 1 + URGENCY_PER_LATER_STEP * self.is_later.sum())
        return Scale(self.unit_price, self.penalty, urgency)

    def promising(self, steps: int | None) -> "Problem":
        return replace(self, promised_steps=steps)

    def terms(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in (*self.minimize, *self.subject_to) if isinstance(term, kind)]

    def adding_costs(self, *costs: Term) -> "Problem":
        return replace(self, minimize=(*self.minimize, *costs))

    def requiring(self, *constraints: Term) -> "Problem":
        penalty = max([self.penalty, *(term.least_penalty for term in constraints)])
        stated = [self.import_tolerance_kw, *(term.import_tolerance_kw for term in constraints)]
        return replace(
            self,
            subject_to=(*self.subject_to, *constraints),
            penalty=penalty,
            import_tolerance_kw=min(filter(None, stated), default=None),
        )

    def without(self, *kinds: type[Term]) -> "Problem":
        costs, constraints = (
            tuple(term for term in terms if not isinstance(term, kinds))
            for terms in (self.minimize, self.subject_to)
        )
        return replace(self, minimize=costs, subject_to=constraints)

    def first(self, steps: int) -> "Problem":
        """The constraints of its first steps, for a correction."""
        constraints = tuple(term.first(steps) for term in self.subject_to)
        horizon = replace(self.horizon, steps=steps)
        return replace(self, horizon=horizon, minimize=(), subject_to=constraints)

    def nearest_to(self, kva: Complexes, weight: float = 1.0) -> "Problem":
        """The same constraints, with the distance from `kva` as the only cost."""
        price = (weight * self.unit_price,) * len(kva)
        return replace(
            self,
            name="refinement" if len(kva) > 1 else self.name,
            minimize=(QuadraticPenalty(price, tuple(REACTIVE_EASE * p for p in price), kva),),
            subject_to=tuple(term.without_costs() for term in self.subject_to),
            is_final=True,
            recurs=False,
            start_kva=kva,
        )

    def near(self, kva: Complexes, proximal_weight: float) -> "Problem":
        """The same problem, with a price on moving away from `kva`."""
        price = (proximal_weight * self.unit_price,) * len(kva)
        return self.adding_costs(QuadraticPenalty(price, price, kva))

    def after(self, solution: "Solution") -> "Problem":
        """With the constraints that gave way in `solution` widened to admit it."""
        results = dict(zip(self.terms(LinkingTerm), solution.links, strict=True))
        constraints = tuple(
            term.admitting(results[term]) if isinstance(term, LinkingTerm) else term
            for term in self.subject_to
        )
        return replace(self, subject_to=constraints)


class Solution(NamedTuple):
    kva: Complexes
    objective: float
    comfort_relaxed: Flags
    """For each step: whether a comfort limit gave way on any trajectory."""
    converged: bool = True
    """If not, `kva` keeps the devices' limits but perhaps not the network's."""
    links: tuple[LinkResult, ...] = ()
    """One for each of the problem's linking terms."""
    duals: Duals | None = None
    """None from a solver that gives none, and for a final problem, whose cost may be a distance."""
    unused_pu: float = 0.0
    """The room that an iterative solver may leave at a limit that binds."""

    @property
    def flags(self) -> list[set[str]]:
        """For each step, what gave way."""
        flags = status.of_solution(self.comfort_relaxed, self.converged)
        for link in self.links:
            for step in link.relaxed.nonzero()[0]:
                flags[step].add(status.EXTENSION_RELAXED)
        return flags


def per_kw(price_per_mwh: Floats, step_h: float) -> Floats:
    return price_per_mwh * step_h / 1e3
