"""Where each problem starts: from the last of its kind, moved along in time."""

from typing import Any

import numpy as np

from cosim.arrays import packed, unpacked
from cosim.distributed.splitting import SplitIterate
from cosim.optimize.problem import Problem

STIFFNESS_KEPT = 0.5  # as an exponent: which limits bind changes from problem to problem


class LastIterates:
    """Prices are kept for each injection, not each limit, so they outlive the choice of rows."""

    def __init__(self, memory: dict[str, Any] | None = None) -> None:
        self.memory: dict[str, Any] = dict(memory or {})
        """JSON values, from which a resumed run goes on to the same results."""

    def start(self, problem: Problem, ports: int, stiffness: float) -> SplitIterate:
        shape = (2, len(problem.trajectories), problem.horizon.steps, ports)
        start_kw, price, scale = np.zeros(shape), np.zeros(shape), np.ones(shape)
        if (centre_kva := problem.start_kva) is not None:
            start_kw += [centre_kva.real, centre_kva.imag]
        elif kept := self.memory.get(f"{problem.name} {shape[1]}"):
            values = unpacked(kept["values"], "<f4").astype(float)
            values = values.reshape(3, *shape[:2], -1, ports)
            steps = (
                problem.horizon.first_step - kept["first_step"] + np.arange(problem.horizon.steps)
            )
            start_kw, price, scale = values.take(steps, axis=3, mode="clip")
        return SplitIterate(
            start_kw, start_kw, price * problem.unit_price, stiffness * scale**STIFFNESS_KEPT
        )

    def keep(self, problem: Problem, last: SplitIterate, stiffness: float) -> None:
        if problem.start_kva is None:
            values = [last.answer_kw, last.price / problem.unit_price, last.stiffness / stiffness]
            key = f"{problem.name} {len(problem.trajectories)}"
            self.memory[key] = {
                "first_step": problem.horizon.first_step,
                "values": packed(np.array(values), "<f4"),
            }
