"""The aggregator's loop. It sends prices and targets, and learns nothing but trajectories."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.control.coupling import Coupling
from cosim.control.market import Market
from cosim.control.row_generation import TOLERANCE_PU
from cosim.control.task import Solution, Task
from cosim.control.weights import NETWORK_PENALTY
from cosim.distributed.aggregator import Aggregator
from cosim.distributed.facilities import Request
from cosim.distributed.history import Row
from cosim.distributed.proximal import as_kva
from cosim.distributed.scaling import Scaling
from cosim.distributed.splitting import SPLITTINGS, Iterate
from cosim.distributed.stopping import residuals
from cosim.distributed.warm_start import WarmStarts
from cosim.scenario.resolved import Scenario

EXTEND_EVERY = 3
LEAST_SIZE_KW = 0.1  # of a port that has not moved yet
LEAST_UNIT_SHARE = 0.05  # of the first guess


@dataclass(eq=False)
class _Problem:
    """One task and market. It goes on where it stopped when rows are added."""

    task: Task
    market: Market
    name: str
    number: int
    iterate: Iterate
    scaling: Scaling = field(default_factory=Scaling)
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
        self._starts = WarmStarts(memory["starts"] if memory else None)
        self._problem: _Problem | None = None
        self.rows: list[Row] = []
        """One for each iteration."""
        self.always_converged = True

    @property
    def memory(self) -> dict[str, Any]:
        return {"seen_kw": self._seen_kw.tolist(), "starts": dict(self._starts.memory)}

    def clear_record(self) -> None:
        self.rows, self.always_converged, self._problem = [], True, None

    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        problem = self._problem
        if problem is None or problem.task is not task or problem.market is not coupling.market:
            name, number = _name(task), problem.number + 1 if problem else 0
            start = self._starts.start(name, task, len(self._seen_kw), self._stiffness(task))
            problem = self._problem = _Problem(task, coupling.market, name, number, start)
        converged, relaxed = self._iterate(problem, coupling)
        self._starts.keep(problem.name, task, problem.iterate, self._stiffness(task))
        self.always_converged &= converged
        if converged and relaxed and coupling.violation_price is None:
            return None
        kva = as_kva(problem.iterate.answer_kw)
        return Solution(kva, problem.market_cost, np.zeros(task.steps, bool), converged)

    def _iterate(self, problem: _Problem, coupling: Coupling) -> tuple[bool, bool]:
        """Whether it converged, and whether a limit then gave way."""
        task, splitting, relaxed = problem.task, self._splitting, False
        aggregator, extend = self._aggregator(task, coupling), coupling.extended
        while problem.iterations < self._max_iterations:
            old = problem.iterate
            signal = splitting.signal(old, aggregator)
            answer_kw = self._ask(Request(None if problem.iterations else task, signal))
            problem.iterations += 1
            self._seen_kw = np.maximum(self._seen_kw, np.hypot(*answer_kw).max(axis=(0, 1)))
            marginal_cost, stiffness = signal.marginal_cost(answer_kw), old.stiffness
            if problem.iterations % splitting.rescale_every == 0:
                problem.scaling.note(answer_kw, marginal_cost)
                stiffness = problem.scaling.adapted(stiffness, self._unit_kw, task.unit_price)
            advance = splitting.advance(
                old, signal, answer_kw, stiffness, aggregator, self._unit_kw
            )
            problem.iterate, problem.market_cost = advance.iterate, advance.market_cost
            size_kw = np.maximum(self._seen_kw, LEAST_SIZE_KW)
            left = residuals(advance, marginal_cost, aggregator, size_kw, task.unit_price)
            self.rows.append(
                Row(
                    problem.name, problem.number, problem.iterations, advance.market_cost,
                    left.gap, left.primal, left.dual,
                )
            )  # fmt: skip
            hard_imports = coupling.import_price is None
            excess_pu = aggregator.excess_pu(advance.iterate.copy_kw, hard_imports)
            relaxed = excess_pu.max() > TOLERANCE_PU
            if left.suffice(task, self._stated.tolerance):
                return True, relaxed
            due = problem.iterations % EXTEND_EVERY == 0 and not relaxed
            if due and extend and (wider := extend(as_kva(advance.iterate.copy_kw))):
                aggregator = self._aggregator(task, wider)
        return False, relaxed

    def _aggregator(self, task: Task, coupling: Coupling) -> Aggregator:
        """Hard rows are priced too: a price that grows without bound would prove nothing sooner."""
        price = coupling.violation_price or NETWORK_PENALTY * task.penalty
        priced = replace(coupling, violation_price=price)
        return Aggregator(priced, task.unit_price, self._stated.solver)

    @property
    def _unit_kw(self) -> float:
        """A typical injection, as seen so far."""
        seen_kw = float(self._seen_kw.mean()) or self._guess_kw
        return max(seen_kw, LEAST_UNIT_SHARE * self._guess_kw)

    def _stiffness(self, task: Task) -> float:
        return task.unit_price / self._unit_kw


def _name(task: Task) -> str:
    if len(task.trajectories) == 1:
        return "PD"
    if task.room_kw is not None:
        return "refinement"
    return "MPA" if len(task.trajectories) == 2 else "EPA"
