"""How far an iterate is from the optimum, judged from trajectories and prices alone."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.distributed.aggregator import Aggregator
from cosim.distributed.splitting import Advance
from cosim.optimize.grid_model import VERIFIED_PU
from cosim.optimize.problem import Problem

UNIT_EXCESS_PU = 0.05
"""The excess over a limit that counts as a primal residual of 1."""
GAP_SHARE = 0.02  # of the tolerance: costs and earnings may cancel to a small objective
PROMISED_EXCESS_PU = 0.4 * VERIFIED_PU
MISS_SHARE = 0.5  # of the import's tolerance; the rest is for the linearization


class Residuals(NamedTuple):
    gap: float
    primal: float
    dual: float
    excess_pu: float
    miss_kw: float

    def suffice(self, problem: Problem, tolerance: float) -> bool:
        """What is promised or dispatched must be exact enough, whatever the tolerance."""
        return (
            max(self.primal, self.dual, self.gap / GAP_SHARE) <= tolerance
            and (not problem.is_final or self.excess_pu <= PROMISED_EXCESS_PU)
            and self.miss_kw <= MISS_SHARE * (problem.import_tolerance_kw or np.inf)
        )


def residuals(
    advance: Advance,
    marginal_cost: Floats,
    aggregator: Aggregator,
    size_kw: Floats,
    unit_price: float,
) -> Residuals:
    """`size_kw` is the largest injection seen at each port."""
    answer_kw, copy_kw = advance.iterate.answer_kw, advance.iterate.copy_kw
    weight_kw = np.broadcast_to(size_kw, answer_kw.shape)

    def typical(prices: Floats) -> float:
        return float(np.sqrt(np.average(prices**2, weights=weight_kw)))

    price = max(unit_price, typical(advance.market_slope))
    miss_kw = float(np.abs(aggregator.import_change_kw(answer_kw - copy_kw)).max())
    excess_pu = float((aggregator.excess_pu(answer_kw) - aggregator.excess_pu(copy_kw)).max())
    disagreement = abs(float((advance.market_slope * (answer_kw - copy_kw)).sum()))
    return Residuals(
        gap=disagreement / (price * float(weight_kw[0].sum())),
        primal=max(miss_kw / float(size_kw.sum()), excess_pu / UNIT_EXCESS_PU),
        dual=typical(marginal_cost + advance.market_slope) / price,
        excess_pu=excess_pu,
        miss_kw=miss_kw,
    )
