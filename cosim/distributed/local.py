"""A distributed solver with its facilities at hand, for studies without a closed loop."""

from collections.abc import Callable
from typing import Any

from cosim.arrays import Floats
from cosim.devices.base import Outlook
from cosim.distributed.coordinator import Distributed
from cosim.distributed.facilities import Facilities
from cosim.distributed.history import convergence_table
from cosim.optimize.coupling import Coupling
from cosim.optimize.problem import Solution
from cosim.scenario.resolved import Scenario


class LocalCoordinator:
    """Sees both sides, as the author of a study does, so its solutions are complete."""

    def __init__(self, scenario: Scenario, forecast: Callable[[int, int], Outlook]) -> None:
        self.facilities = Facilities(scenario.fleet, forecast, scenario.settings.controller.solver)
        self._distributed = Distributed(scenario, self.facilities.answer)

    def solve(self, coupling: Coupling) -> Solution | None:
        solution = self._distributed.solve(coupling)
        if solution is None:
            return None
        cost, relaxed = self.facilities.ledger[-1]
        return solution._replace(objective=solution.objective + cost, comfort_relaxed=relaxed)

    @property
    def port_kva(self) -> Floats:
        return self._distributed.port_kva

    @property
    def iterations(self) -> int:
        """Of all its solves together."""
        return len(self._distributed.rows)

    def history(self) -> dict[str, list[Any]]:
        """The columns of the `convergence` table."""
        costs = [entry.cost for entry in self.facilities.ledger]
        return convergence_table(self._distributed.rows, costs)


def local_coordinator(scenario: Scenario) -> LocalCoordinator:
    """With the scenario's `coordination`, and facilities that know the true weather."""
    return LocalCoordinator(scenario, scenario.outlook)
