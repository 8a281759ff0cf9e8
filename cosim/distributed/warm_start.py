"""Where each problem starts: from the last of its kind, moved along in time."""

import base64
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.control.task import Task
from cosim.distributed.splitting import Iterate

STIFFNESS_KEPT = 0.5  # as an exponent: which limits bind changes from problem to problem


class WarmStarts:
    """Prices are kept for each injection, not each limit, so they outlive the choice of rows."""

    def __init__(self, memory: dict[str, Any] | None = None) -> None:
        self.memory: dict[str, Any] = dict(memory or {})
        """JSON values, from which a resumed run goes on to the same results."""

    def start(self, problem: str, task: Task, ports: int, stiffness: float) -> Iterate:
        shape = (2, len(task.trajectories), task.steps, ports)
        start_kw, price, scale = np.zeros(shape), np.zeros(shape), np.ones(shape)
        if (centre_kva := _projected_kva(task)) is not None:
            start_kw += [centre_kva.real, centre_kva.imag]
        elif kept := self.memory.get(f"{problem} {shape[1]}"):
            values = np.frombuffer(base64.b64decode(kept["values"]), "<f4").astype(float)
            values = values.reshape(3, *shape[:2], -1, ports)
            steps = task.first_step - kept["first_step"] + np.arange(task.steps)
            start_kw, price, scale = values.take(steps, axis=3, mode="clip")
        return Iterate(
            start_kw, start_kw, price * task.unit_price, stiffness * scale**STIFFNESS_KEPT
        )

    def keep(self, problem: str, task: Task, last: Iterate, stiffness: float) -> None:
        if _projected_kva(task) is None:
            values = [last.answer_kw, last.price / task.unit_price, last.stiffness / stiffness]
            packed = base64.b64encode(np.array(values, "<f4").tobytes()).decode()
            key = f"{problem} {len(task.trajectories)}"
            self.memory[key] = {"first_step": task.first_step, "values": packed}


def _projected_kva(task: Task) -> Complexes | None:
    """The injections that a projection asks to stay near. They are its best start."""
    is_projection = task.squares and not task.device_costs and task.room_kw is not None
    return task.squares[0].centre_kva if is_projection else None
