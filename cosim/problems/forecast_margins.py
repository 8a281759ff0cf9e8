"""Terms that keep room in a plan for the margins that forecast errors will take from its offer."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.optimize.problem import BASE, LOWER, UPPER
from cosim.optimize.terms import (
    AggregatorTerm,
    DeviceTerm,
    ImportVariables,
    KindNumbers,
    KindVariables,
)
from cosim.solver.conic import Statement


@dataclass(frozen=True, eq=False)
class ForecastMargin(AggregatorTerm):
    """A cost on each kW of room that is missing in the first steps."""

    wanted_kw: Floats
    """One row for the interval's width, or two: for the room below the base, and above it."""
    price: float

    @property
    def key(self) -> Hashable:
        return self.wanted_kw.shape

    def state(self, imports: ImportVariables) -> Statement:
        wanted_kw, short_kw = (cp.Variable(self.wanted_kw.shape) for _ in range(2))
        lower, base, upper = (imports.kw[k][: wanted_kw.shape[1]] for k in (LOWER, BASE, UPPER))
        rooms = [upper - lower] if len(self.wanted_kw) == 1 else [base - lower, upper - base]
        return Statement(
            constraints=[cp.vstack(rooms) + short_kw >= wanted_kw, short_kw >= 0],
            inputs={"wanted_kw": wanted_kw},
            priced={"price": short_kw},
        )


@dataclass(frozen=True, eq=False)
class DimmerLower(DeviceTerm):
    """The lower trajectory counts on only a share of the PV forecast, in the first steps."""

    shares: Floats

    def state(self, devices: KindVariables) -> Statement:
        if "available_kw" not in devices.given:
            return Statement()
        firm_kw = cp.Variable(devices.given["available_kw"].shape)
        return Statement(0.0, [devices.power[LOWER].p_kw <= firm_kw], inputs={"firm_kw": firm_kw})

    def numbers(self, devices: KindNumbers) -> dict[str, Any]:
        if (available_kw := devices.inputs.get("available_kw")) is None:
            return {}
        shares = np.pad(self.shares, (0, len(available_kw) - len(self.shares)), constant_values=2)
        return {"firm_kw": available_kw * shares[:, None]}


@dataclass(frozen=True, eq=False)
class RoomToStore(DeviceTerm):
    """A reward for what the upper trajectory stores in the first steps.

    PD stays between the planned powers, so without that room it would curtail any surplus.
    """

    steps: int
    price: float

    @property
    def key(self) -> Hashable:
        return self.steps

    def state(self, devices: KindVariables) -> Statement:
        total_kw = devices.power[UPPER].total_kw[: self.steps]
        return Statement(priced={"price": total_kw} if devices.kind.has_memory else {})
