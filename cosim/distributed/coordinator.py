"""The aggregator's loop. It sends prices and targets, and learns nothing but trajectories."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.distributed.aggregator import Aggregator
from cosim.distributed.facilities import Request, devices_half
from cosim.distributed.history import Row
from cosim.distributed.proximal import as_kva
from cosim.distributed.scaling import StiffnessScaling
from cosim.distributed.splitting import SPLITTINGS, SplitIterate
from cosim.distributed.stopping import residuals
from cosim.distributed.warm_start import LastIterates
from cosim.optimize.coupling import Coupling
from cosim.optimize.problem import Problem, Solution
from cosim.optimize.row_generation import TOLERANCE_PU
from cosim.optimize.weights import NETWORK_PENALTY
from cosim.scenario.resolved import Scenario

EXTEND_EVERY = 3
LEAST_SIZE_KW = 0.1  # of a port that has not moved yet
LEAST_UNIT_SHARE = 0.05  # of the first guess


@dataclass(eq=False)
class _Solve:
    """One problem. It goes on where it stopped when rows are added."""

    problem: Problem
    number: int
    iterate: SplitIterate
    scaling: StiffnessScaling = field(default_factory=StiffnessScaling)
    iterations: int = 0
    market_cost: float = 0.0


class Distributed:
    """A `Coordinator` that never sees the facilities' costs or comfort, so solutions lack them."""

    def __init__(
        self,
        scenario: Scenario,
        ask: Callable[[Request], Floats],
        memory: dict[str, Any] | None = None,
    ) -> None:
        self._ask, self._stated = ask, scenario.settings.controller
        self._splitting = SPLITTINGS[self._stated.coordination]
        self._max_iterations = self._stated.max_iterations or self._splitting.default_iterations
        ports = len(scenario.fleet.ports)
        self._guess_kw = max(scenario.network.nominal_load_kw / ports, 1.0)
        self._seen_kw = np.array(memory["seen_kw"]) if memory else np.zeros(ports)
        self._starts = LastIterates(memory["starts"] if memory else None)
        self._solve: _Solve | None = None
        self.rows: list[Row] = []
        """One for each iteration."""
        self.always_converged = True

    @property
    def memory(self) -> dict[str, Any]:
        return {"seen_kw": self._seen_kw.tolist(), "starts": dict(self._starts.memory)}

    @property
    def port_kva(self) -> Floats:
        return np.maximum(self._seen_kw, LEAST_SIZE_KW)

    def clear_record(self) -> None:
        self.rows, self.always_converged, self._solve = [], True, None

    def solve(self, coupling: Coupling) -> Solution | None:
        problem, solve = coupling.problem, self._solve
        if solve is None or solve.problem is not problem:
            start = self._starts.start(problem, len(self._seen_kw), self._stiffness(problem))
            solve = self._solve = _Solve(problem, solve.number + 1 if solve else 0, start)
        converged, relaxed = self._iterate(solve, coupling)
        self._starts.keep(problem, solve.iterate, self._stiffness(problem))
        self.always_converged &= converged
        if converged and relaxed and coupling.violation_price is None:
            return None
        kva = as_kva(solve.iterate.answer_kw)
        no_steps, unused_pu = np.zeros(problem.horizon.steps, bool), self._stated.tolerance / 2
        return Solution(kva, solve.market_cost, no_steps, converged, unused_pu=unused_pu)

    def _iterate(self, solve: _Solve, coupling: Coupling) -> tuple[bool, bool]:
        """Whether it converged, and whether a limit then gave way."""
        problem, splitting, relaxed = solve.problem, self._splitting, False
        aggregator, extend = self._aggregator(problem, coupling), coupling.extended
        while solve.iterations < self._max_iterations:
            old = solve.iterate
            signal = splitting.signal(old, aggregator)
            answer_kw = self._ask(
                Request(None if solve.iterations else devices_half(problem), signal)
            )
            solve.iterations += 1
            self._seen_kw = np.maximum(self._seen_kw, np.hypot(*answer_kw).max(axis=(0, 1)))
            marginal_cost, stiffness = signal.marginal_cost(answer_kw), old.stiffness
            if solve.iterations % splitting.rescale_every == 0:
                solve.scaling.note(answer_kw, marginal_cost)
                stiffness = solve.scaling.adapted(stiffness, self._unit_kw, problem.unit_price)
            advance = splitting.advance(
                old, signal, answer_kw, stiffness, aggregator, self._unit_kw
            )
            solve.iterate, solve.market_cost = advance.iterate, advance.market_cost
            size_kw = np.maximum(self._seen_kw, LEAST_SIZE_KW)
            left = residuals(advance, marginal_cost, aggregator, size_kw, problem.unit_price)
            self.rows.append(
                Row(
                    problem.name, solve.number, solve.iterations, advance.market_cost,
                    left.gap, left.primal, left.dual,
                )
            )  # fmt: skip
            hard_imports = coupling.import_price is None
            excess_pu = aggregator.excess_pu(advance.iterate.copy_kw, hard_imports)
            relaxed = excess_pu.max() > TOLERANCE_PU
            if left.suffice(problem, self._stated.tolerance):
                return True, relaxed
            due = solve.iterations % EXTEND_EVERY == 0 and not relaxed
            if due and extend and (wider := extend(as_kva(advance.iterate.copy_kw))):
                aggregator = self._aggregator(problem, wider)
        return False, relaxed

    def _aggregator(self, problem: Problem, coupling: Coupling) -> Aggregator:
        """Hard rows are priced too: a price that grows without bound would prove nothing sooner."""
        price = coupling.violation_price or NETWORK_PENALTY * problem.penalty
        priced = replace(coupling, violation_price=price)
        return Aggregator(priced, problem.unit_price, self._stated.solver)

    @property
    def _unit_kw(self) -> float:
        """A typical injection, as seen so far."""
        seen_kw = float(self._seen_kw.mean()) or self._guess_kw
        return max(seen_kw, LEAST_UNIT_SHARE * self._guess_kw)

    def _stiffness(self, problem: Problem) -> float:
        return problem.unit_price / self._unit_kw
