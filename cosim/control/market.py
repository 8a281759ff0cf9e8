"""The aggregator's objectives, over the import of each trajectory: equations (12) and (15) to (18).

The devices' costs are added by the fleet, and the import is tied to injections by the coupling.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Compiled, Program, Statement


class Addition(Protocol):
    """A user's constraints and costs; `control/extension.py` says more."""

    uses_states: bool

    def add_to(
        self, program: Program, imports: Indices, fleet: Any, price: float | None
    ) -> list[Indices]: ...

    def relaxed(self, slacks: Sequence[Floats]) -> Flags: ...


@dataclass(frozen=True, eq=False)
class Market:
    """A statement with the output `import_kw`, and its numbers. Prices are per kW and step."""

    compiled: Compiled
    inputs: Mapping[str, Floats]
    prices: Mapping[str, Floats | float]
    extension: Addition | None = None


def economic(
    steps: int,
    energy_price: Floats | float,
    reg_up_price: Floats | float,
    reg_down_price: Floats | float,
    min_width_kw: Floats | None = None,
    narrowness_price: float = 1.0,
    held_steps: float | None = None,
    from_base: bool = True,
) -> Market:
    """EPA: the cost of the base import, less the reward for the reserves on either side.

    With `held_steps`, each reserve is one power that lasts so long, and the later steps of the
    outer trajectories are free. Without `from_base`, reserve is paid from a fixed baseline.
    """
    paid = np.arange(steps) < (held_steps or steps)
    prices = {"reg_up": reg_up_price * paid, "reg_down": reg_down_price * paid}
    inputs = {} if min_width_kw is None else {"min_width_kw": min_width_kw}
    compiled = _economic(steps, bool(inputs), held_steps, from_base)
    return Market(compiled, inputs, {**prices, "energy": energy_price, "narrow": narrowness_price})


def held_shares(held_steps: float) -> Floats:
    """For each step that a reserve reaches into, the share of it that is held."""
    return np.asarray(np.minimum(held_steps - np.arange(math.ceil(held_steps)), 1.0))


@lru_cache(maxsize=32)
def _economic(
    steps: int, has_min_width: bool, held_steps: float | None, from_base: bool
) -> Compiled:
    import_kw = cp.Variable((3, steps))
    lower, base, upper = import_kw[0], import_kw[1], import_kw[2]
    constraints = [lower <= base, base <= upper]
    if held_steps is not None:
        shares, reserve_kw = held_shares(held_steps), cp.Variable(2)
        constraints = [
            (base - lower)[: len(shares)] == reserve_kw[0] * shares,
            (upper - base)[: len(shares)] == reserve_kw[1] * shares,
            reserve_kw >= 0,
        ]
    priced = {"energy": base, "reg_up": -(base - lower), "reg_down": -(upper - base)}
    if not from_base:
        priced |= {"reg_up": lower, "reg_down": -upper}
    inputs = {}
    if has_min_width:  # room for the margins against forecast errors
        inputs["min_width_kw"], priced["narrow"] = cp.Variable(steps), cp.Variable(steps)
        width_kw = upper - lower if held_steps is None else cp.sum(reserve_kw)
        constraints += [
            width_kw + priced["narrow"] >= inputs["min_width_kw"],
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


def buying(energy_price: Floats) -> Market:
    """One trajectory, which pays for its import."""
    return Market(_buying(len(energy_price)), {}, {"energy": energy_price})


@lru_cache(maxsize=32)
def _buying(steps: int) -> Compiled:
    import_kw = cp.Variable((1, steps))
    return Compiled(Statement(0.0, [], {"import_kw": import_kw}, priced={"energy": import_kw[0]}))


def tracking(
    command: Floats, energy_price: Floats | float, miss_price: float, rho: float = 0.0
) -> Market:
    """PD: the cost of the import, and of a miss: at a price, or rho times its square.

    `command` has kW for each step, or a row of kW and kvar for each step.
    """
    prices = {"energy": energy_price, "miss": miss_price}
    return Market(_tracking(np.shape(command), rho), {"command": np.asarray(command)}, prices)


@lru_cache(maxsize=32)
def _tracking(shape: tuple[int, ...], rho: float) -> Compiled:
    import_kw, command, miss = cp.Variable((1, *shape)), cp.Variable(shape), cp.Variable(shape)
    imported = import_kw[0]
    return Compiled(
        Statement(
            cost=rho * cp.sum_squares(miss),
            constraints=[imported - command <= miss, command - imported <= miss],
            outputs={"import_kw": import_kw},
            inputs={"command": command},
            priced={"energy": imported if len(shape) == 1 else import_kw[0, :, 0], "miss": miss},
        )
    )
