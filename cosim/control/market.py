"""The aggregator's objectives, over the import of each trajectory: equations (12) and (15) to (18).

The devices' costs are added by the fleet, and the import is tied to injections by the coupling.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.solver.conic import Compiled, Statement


@dataclass(frozen=True, eq=False)
class Market:
    """A statement with the output `import_kw`, and its numbers. Prices are per kW and step."""

    compiled: Compiled
    inputs: Mapping[str, Floats]
    prices: Mapping[str, Floats | float]


def economic(
    steps: int,
    energy_price: Floats | float,
    reg_up_price: Floats | float,
    reg_down_price: Floats | float,
    min_width_kw: Floats | None = None,
    narrowness_price: float = 1.0,
) -> Market:
    """EPA: the cost of the base import, less the reward for the reserves on either side."""
    prices = {"energy": energy_price, "reg_up": reg_up_price, "reg_down": reg_down_price}
    inputs = {} if min_width_kw is None else {"min_width_kw": min_width_kw}
    return Market(_economic(steps, bool(inputs)), inputs, prices | {"narrow": narrowness_price})


@lru_cache(maxsize=32)
def _economic(steps: int, has_min_width: bool) -> Compiled:
    import_kw = cp.Variable((3, steps))
    lower, base, upper = import_kw[0], import_kw[1], import_kw[2]
    constraints = [lower <= base, base <= upper]
    priced = {"energy": base, "reg_up": -(base - lower), "reg_down": -(upper - base)}
    inputs = {}
    if has_min_width:  # room for the margins against forecast errors
        inputs["min_width_kw"], priced["narrow"] = cp.Variable(steps), cp.Variable(steps)
        constraints += [
            upper - lower + priced["narrow"] >= inputs["min_width_kw"],
            priced["narrow"] >= 0,
        ]
    return Compiled(Statement(0.0, constraints, {"import_kw": import_kw}, inputs, priced))


def widest(steps: int, width_price: float) -> Market:
    """MPA: the area between the lower and the upper import."""
    return Market(_widest(steps), {}, {"width": width_price})


@lru_cache(maxsize=32)
def _widest(steps: int) -> Compiled:
    import_kw = cp.Variable((2, steps))
    lower, upper = import_kw[0], import_kw[1]
    priced = {"width": -(upper - lower)}
    return Compiled(Statement(0.0, [lower <= upper], {"import_kw": import_kw}, priced=priced))


def tracking(
    command_kw: Floats, energy_price: Floats | float, miss_price: float, rho: float = 0.0
) -> Market:
    """PD: the cost of the import, and of a miss: at a price, or rho times its square."""
    prices = {"energy": energy_price, "miss": miss_price}
    return Market(_tracking(len(command_kw), rho), {"command_kw": np.asarray(command_kw)}, prices)


@lru_cache(maxsize=32)
def _tracking(steps: int, rho: float) -> Compiled:
    import_kw, command_kw, miss_kw = cp.Variable((1, steps)), cp.Variable(steps), cp.Variable(steps)
    return Compiled(
        Statement(
            cost=rho * cp.sum_squares(miss_kw),
            constraints=[
                import_kw[0] - command_kw <= miss_kw,
                command_kw - import_kw[0] <= miss_kw,
            ],
            outputs={"import_kw": import_kw},
            inputs={"command_kw": command_kw},
            priced={"energy": import_kw[0], "miss": miss_kw},
        )
    )
