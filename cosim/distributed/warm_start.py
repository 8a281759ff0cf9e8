"""Where each problem starts: from the last of its kind, moved along in time."""

import base64
from typing import Any

import numpy as np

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
        if _is_projection(task):
            centre_kva = task.squares[0].centre_kva
            start_kw += [np.real(centre_kva), np.imag(centre_kva)]
        elif kept := self.memory.get(f"{problem} {shape[1]}"):
            values = np.frombuffer(base64.b64decode(kept["values"]), "<f4").astype(float)
            values = values.reshape(3, *shape[:2], -1, ports)
            steps = task.first_step - kept["first_step"] + np.arange(task.steps)
            start_kw, price, scale = values.take(steps, axis=3, mode="clip")
        return Iterate(
            start_kw, start_kw, price * task.unit_price, stiffness * scale**STIFFNESS_KEPT
        )

    def keep(self, problem: str, task: Task, last: Iterate, stiffness: float) -> None:
        if not _is_projection(task):
            values = [last.answer_kw, last.price / task.unit_price, last.stiffness / stiffness]
            packed = base64.b64encode(np.array(values, "<f4").tobytes()).decode()
            key = f"{problem} {len(task.trajectories)}"
            self.memory[key] = {"first_step": task.first_step, "values": packed}


def _is_projection(task: Task) -> bool:
    """Such a task asks to stay near given injections, so those are the best start."""
    centred = bool(task.squares) and task.squares[0].centre_kva is not None
    return centred and not task.device_costs and task.room_kw is not None
