"""The feeder's side of the exchange of schedules: the import it would choose at trial prices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.central import Central
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.market import buying
from cosim.control.network_rows import Site
from cosim.control.planning import LOOKAHEAD_TOLERANCE_PU, Terms, extended, tie_breaks
from cosim.control.row_generation import Chosen, SiteModel, solve_on_network
from cosim.control.task import BASE, Squares, Task
from cosim.control.weights import Weights
from cosim.messages import Prices, Schedules
from cosim.scenario.schema.settings import Settings

REMAINDER_PULL = 100.0  # times a typical price


class Menu:
    """The schedules of one step's exchange. Their problem is convex, so any mix is feasible."""

    def __init__(
        self,
        central: Central,
        grid_model: GridModel,
        settings: Settings,
        prices: Prices,
        grids: Sequence[StepGrid],
        terms: Terms,
        remainder_kva: Complexes | None,
    ) -> None:
        """`remainder_kva` is what is left of the last agreement, shaped (steps, ports)."""
        self._central, self._terms, self._remainder_kva = central, terms, remainder_kva
        self._step_h = settings.time.step_minutes / 60
        weights = Weights.of(prices, self._step_h)
        # The costs of one exchange must be on one scale, and no trial price may outbid comfort.
        scarcest = settings.operator.lost_load_cost_per_mwh * self._step_h / 1e3
        self._task = Task(
            (BASE,),
            prices.step,
            len(grids),
            weights.reserve + weights.energy,
            max(weights.penalty, scarcest),
            squares=(tie_breaks((BASE,), weights, settings.controller),),
            end_price=terms.end_price,
        )
        models = [(grid.model, grid.limits) for grid in grids]
        if remainder_kva is not None:  # the next agreement is likely to be near the last
            for step, kva in enumerate(remainder_kva[: settings.controller.commit_steps]):
                look = grid_model.look(grids[step], kva)
                models[step] = look.model, look.limits
        self._sites = {
            Site.on(0, 1, step): SiteModel(model, limits, LOOKAHEAD_TOLERANCE_PU)
            for step, (model, limits) in enumerate(models)
        }
        self._chosen: Chosen = {}
        self._kva: list[Complexes] = []

    def answer(self, energy_price: Floats) -> Schedules:
        """The best schedule at these prices per MWh; the first time, the last agreement's too."""
        per_kw = energy_price * self._step_h / 1e3
        answers = [self._solve(per_kw)]
        if len(self._kva) == 1 and (remainder_kva := self._remainder_kva) is not None:
            centre_kva = self._kva[0].copy()
            centre_kva[: len(remainder_kva)] = remainder_kva[: len(centre_kva)]
            pull = (REMAINDER_PULL * self._task.unit_price,)
            answers.append(self._solve(per_kw, Squares(pull, pull, centre_kva[None])))
        import_kw, cost = zip(*answers, strict=True)
        return Schedules(np.array(import_kw), np.array(cost))

    def mixed_kva(self, weights: Floats) -> Complexes:
        return np.asarray(np.tensordot(weights, self._kva, 1))

    def _solve(self, per_kw: Floats, pull: Squares | None = None) -> tuple[Floats, float]:
        """A schedule's import, and what it costs the devices."""
        task = replace(self._task, squares=(*self._task.squares, *filter(None, [pull])))
        problem = extended(task, buying(per_kw), self._terms.extension)
        found = solve_on_network(self._central, *problem, self._sites, self._chosen)
        kva, self._chosen = found.solution.kva, found.chosen
        self._kva.append(kva[0])
        import_kw = np.array([found.readings[site].import_kw for site in self._sites])
        pulled = self._central.fleet.squares_cost(pull, kva) if pull else 0.0
        return import_kw, float(found.solution.objective - per_kw @ import_kw - pulled)
