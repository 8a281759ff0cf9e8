"""A range of reactive import that holds together with any active import in the interval.

Four dispatches stand at the corners of a box of kW and kvar. Mixing them fills a curved patch of
imports. If the limits hold on that patch, every command inside its four edges can be delivered.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import cvxpy as cp
import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, Look
from cosim.control.market import Market
from cosim.control.network_rows import Site
from cosim.control.refinement import Promise, projection, room_between
from cosim.control.row_generation import Chosen, SiteModel, solve_on_network
from cosim.control.segment import INTERPOLATION, SAMPLED, VERIFIED_PU
from cosim.control.task import Coordinator, Squares, Task
from cosim.control.weights import Weights
from cosim.messages import Prices
from cosim.solver.conic import Compiled, Statement

CORNERS = ("lower, lower", "lower, upper", "upper, lower", "upper, upper")
"""Of the active import, then of the reactive one."""
LEAST_PRICE_SHARE = 0.05  # of the reserve price, so that unpaid reactive power is offered too
CAUTIONS = (0.003, 0.1)  # against moving far from the tangents, in each round of the search
FAINT = 1e-4  # of the prices, while limits are mended; they only keep the box in order
SHRINKINGS = (0.9, 0.75, 0.5, 0.25, 0.0)
_PATCH = list(product(SAMPLED, SAMPLED))


@dataclass(frozen=True, eq=False)
class Box:
    kva: Complexes
    """The corners' dispatches, shaped (4, steps, ports)."""
    ends_kw: Floats
    """Shaped (2, steps): the lower and the upper bound."""
    ends_kvar: Floats
    base_kvar: Floats


def corner_shares(active: float, reactive: float) -> tuple[float, ...]:
    """The mix that lies these shares of the way from the lower bounds to the upper ones."""
    return tuple(a * r for a, r in product((1 - active, active), (1 - reactive, reactive)))


class Boxer:
    def __init__(
        self, grid_model: GridModel, coordinator: Coordinator, max_rounds: int, step_h: float
    ) -> None:
        self._grid_model, self._coordinator = grid_model, coordinator
        self._max_rounds, self._step_h = max_rounds, step_h

    def box(self, promise: Promise, ends_kw: Floats, prices: Prices, base_is_fixed: bool) -> Box:
        """The box within `ends_kw` that earns most. It adds to the promise's flags."""
        weights, steps = Weights.of(prices, self._step_h), len(promise.grids)
        task = Task(
            CORNERS, prices.step, steps, weights.reserve, weights.penalty, device_costs=False,
            room_kw=room_between(promise.kva, len(CORNERS)),
        )  # fmt: skip
        market = self._market(prices, weights, promise.import_kw[1], ends_kw, base_is_fixed)
        unit_price = max(weights.reserve, float(np.mean(market.prices["kvar"])))
        task = replace(task, unit_price=unit_price)
        kva: Complexes = promise.kva[[0, 0, -1, -1]]
        chosen: Chosen = {}
        for attempt in range(len(CAUTIONS) + self._max_rounds + 1):
            searching = attempt < len(CAUTIONS)
            looks = self._look(promise, kva, corners_only=searching)
            sites = {
                site: SiteModel(look.model, look.limits)
                for site, look in looks.items()
                if 1.0 in site.mix or look.excess_pu > VERIFIED_PU or chosen.get(site)
            }
            if searching:
                trust = (CAUTIONS[attempt] * unit_price,) * len(CORNERS)
                problem = replace(task, squares=(Squares(trust, trust, kva),)), market
            elif _hold(looks) or attempt == len(CAUTIONS) + self._max_rounds:
                break
            else:
                faint = {name: FAINT * price for name, price in market.prices.items()}
                problem = projection(task, kva), replace(market, prices=faint)
            found = solve_on_network(self._coordinator, *problem, sites, chosen)
            kva, chosen = found.solution.kva, found.chosen
        base_kva, searched_kva = promise.kva[1], kva
        for share in SHRINKINGS:
            if _hold(looks):
                break
            kva = base_kva + share * (searched_kva - base_kva)
            looks = self._look(promise, kva, corners_only=False)
            for flags in promise.flags:
                flags.add(status.NARROWED)
        bases = map(self._grid_model.look, promise.grids, base_kva)
        return _inner_box(kva, looks, ends_kw, np.array([one.reading.import_kvar for one in bases]))

    def _market(
        self, prices: Prices, weights: Weights, base_kw: Floats, ends_kw: Floats, is_fixed: bool
    ) -> Market:
        least_price, per_kw = LEAST_PRICE_SHARE * weights.reserve, self._step_h / 1e3
        reactive = 0 * prices.energy if prices.reactive is None else prices.reactive
        earning = {"up": prices.reg_up, "down": prices.reg_down, "kvar": reactive}
        paid = {
            name: np.maximum(price * per_kw, 2 * least_price) for name, price in earning.items()
        }
        paid["kvar"] = np.maximum(reactive * per_kw, least_price)
        # Moving the base must not pay as reserve, whichever side is dearer.
        moved = np.abs(prices.energy) * per_kw + paid["up"] + paid["down"]
        inputs = {"base_kw": np.clip(base_kw, *ends_kw), "ends_kw": ends_kw}
        prices_of = paid | {"moved": moved + weights.penalty * is_fixed}
        return Market(_box(len(base_kw)), inputs, prices_of)

    def _look(self, promise: Promise, kva: Complexes, corners_only: bool) -> dict[Site, Look]:
        places = list(product((0.0, 1.0), repeat=2)) if corners_only else _PATCH
        sites = (Site(step, corner_shares(*at)) for step in range(kva.shape[1]) for at in places)
        return {s: self._grid_model.look(promise.grids[s.step], s.injection(kva)) for s in sites}


def _hold(looks: dict[Site, Look]) -> bool:
    return all(look.excess_pu <= VERIFIED_PU for look in looks.values())


def _inner_box(kva: Complexes, looks: dict[Site, Look], ends_kw: Floats, base_kvar: Floats) -> Box:
    """The largest box inside the patch's edges, which the losses bend."""
    readings = [
        looks[Site(step, corner_shares(*at))].reading
        for at in _PATCH
        for step in range(kva.shape[1])
    ]
    shape = (len(SAMPLED), len(SAMPLED), -1)
    p_kw = np.reshape([reading.import_kw for reading in readings], shape)
    q_kvar = np.reshape([reading.import_kvar for reading in readings], shape).swapaxes(0, 1)
    inner = []
    for values in (p_kw, q_kvar):
        low, high = (
            (INTERPOLATION @ values[0]).max(axis=0),
            (INTERPOLATION @ values[-1]).min(axis=0),
        )
        middle = (low + high) / 2
        inner.append(np.array([np.minimum(low, middle), np.maximum(high, middle)]))
    return Box(kva, np.clip(inner[0], *ends_kw), inner[1], np.clip(base_kvar, *inner[1]))


@lru_cache(maxsize=8)
def _box(steps: int) -> Compiled:
    imports = cp.Variable((len(CORNERS), steps, 2))
    lower, base, upper, lower_kvar, upper_kvar, moved = (cp.Variable(steps) for _ in range(6))
    planned_kw, ends_kw, paid = cp.Variable(steps), cp.Variable((2, steps)), cp.Variable((2, steps))
    constraints = [lower <= base, base <= upper, lower_kvar <= upper_kvar]
    constraints += [
        paid[0] >= ends_kw[0],
        paid[0] >= lower,
        paid[1] <= ends_kw[1],
        paid[1] <= upper,
    ]
    constraints += [base - planned_kw <= moved, planned_kw - base <= moved]
    for corner, (kw, kvar) in enumerate(product((lower, upper), (lower_kvar, upper_kvar))):
        constraints += [imports[corner, :, 0] == kw, imports[corner, :, 1] == kvar]
    priced = {
        "up": paid[0] - base,
        "down": base - paid[1],
        "kvar": lower_kvar - upper_kvar,
        "moved": moved,
    }
    inputs = {"base_kw": planned_kw, "ends_kw": ends_kw}
    return Compiled(Statement(0.0, constraints, {"import_kw": imports}, inputs, priced))
