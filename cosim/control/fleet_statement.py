"""The devices on each trajectory, in cvxpy: equations (4) to (7), and joint constraints (14)."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.control.task import BASE, LOWER, UPPER, Task
from cosim.control.weights import ROOM_PENALTY
from cosim.devices.base import DeviceKind, DeviceModel, Trajectory
from cosim.solver.conic import Statement


def joint_constraints(powers: Mapping[str, Trajectory], task: Task) -> list[cp.Constraint]:
    """Keep every schedule between two trajectories within the state's limits (Proposition 1)."""
    if task.hold is None:
        return [powers[UPPER].total_kw <= powers[LOWER].total_kw]
    held_kw = [powers[label].total_kw[: math.ceil(task.hold.steps)] for label in task.trajectories]
    return [higher <= lower for lower, higher in pairwise(held_kw)]


def balance_constraints(kind: DeviceKind[Any], power: Trajectory) -> list[cp.Constraint]:
    """Each further port of a balanced device repeats the one before it."""
    device = kind.device_of_port
    ports = 1 + np.flatnonzero((np.diff(device) == 0) & (kind.values("balanced")[device[1:]] > 0))
    free = (power.p_kw, power.q_kvar) if kind.free_reactive_power else (power.p_kw,)
    return [part[:, ports] == part[:, ports - 1] for part in free if len(ports)]


def fleet_statement(
    kinds: Mapping[str, DeviceKind[Any]], task: Task, inputs: Mapping[str, Mapping[str, Floats]]
) -> Statement:
    """Every device's model on each of the task's trajectories. Names begin with the kind's."""
    parts = {name: _KindStatement(kind, task, inputs[name]) for name, kind in kinds.items()}
    penalties = [penalty for part in parts.values() for penalty in part.penalties]
    return Statement(
        sum(part.cost for part in parts.values()),
        [constraint for part in parts.values() for constraint in part.constraints],
        {f"{name}.{k}": v for name, part in parts.items() for k, v in part.outputs.items()},
        {f"{name}.{k}": v for name, part in parts.items() for k, v in part.given.items()},
        {"penalty": sum(penalties[1:], penalties[0])} if penalties else {},
    )


class _KindStatement:
    def __init__(self, kind: DeviceKind[Any], task: Task, inputs: Mapping[str, Floats]) -> None:
        self._kind, self._task = kind, task
        self.given = {key: cp.Variable(np.shape(value)) for key, value in inputs.items()}
        self.cost: cp.Expression | float = 0.0
        self.constraints: list[cp.Constraint] = []
        self.outputs: dict[str, cp.Expression] = {}
        self.penalties: list[cp.Expression] = []
        self._powers: dict[str, Trajectory] = {}
        models = {label: self._add_trajectory(label) for label in task.trajectories}
        if kind.has_memory and task.joint and {LOWER, UPPER} <= models.keys():
            self.constraints += joint_constraints(self._powers, task)
        if BASE in models and task.device_costs:
            self.cost = models[BASE].cost
            if kind.has_memory and task.end_price is not None:
                self._add_stored_energy(models[BASE])
        if task.hold and task.hold.later_prices is not None:
            self._add_holdable(models[BASE], task.hold.steps)

    def _add_trajectory(self, label: str) -> DeviceModel:
        kind, shape = self._kind, (self._task.steps, len(self._kind.port_kva))
        p_kw, q_kvar = cp.Variable(shape), cp.Variable(shape)
        total_kw = p_kw if shape[1] == len(kind.specs) else p_kw @ kind.port_sum
        power = self._powers[label] = Trajectory(p_kw, q_kvar, total_kw)
        self.outputs |= {f"{label}.p": p_kw, f"{label}.q": q_kvar}
        model = kind.model(power, self.given)
        self.constraints += [*model.constraints, *balance_constraints(kind, power)]
        if model.state is not None and self._task.with_states:
            self.outputs[f"{label}.state"] = model.state
        if model.shortfall_kwh is not None:
            self.outputs[f"{label}.shortfall"] = model.shortfall_kwh
        if kind.has_memory and self._task.room_kw is not None:
            outside_kw = cp.Variable(total_kw.shape)
            self.constraints += [
                total_kw >= self.given[f"{label}.least_kw"] - outside_kw,
                total_kw <= self.given[f"{label}.most_kw"] + outside_kw,
                outside_kw >= 0,
            ]
            self.penalties.append(ROOM_PENALTY * cp.sum(outside_kw))
        return model

    def _add_stored_energy(self, base: DeviceModel) -> None:
        stored_kwh = base.stored_kwh
        if stored_kwh is None:
            stored_kwh = -self._kind.step_h * cp.sum(self._powers[BASE].total_kw, axis=0)
        self.outputs["stored" if stored_kwh.is_affine() else "stored_at_least"] = stored_kwh

    def _add_holdable(self, base: DeviceModel, held_steps: float) -> None:
        """What each device could hold, from each state of the base.

        At the first step that limits the bounds, so that no later move of the base can inflate
        them. At later steps it is the reserve that will be for sale.
        """
        if base.holdable is None:
            return
        at_least_kw, at_most_kw = base.holdable(held_steps * self._kind.step_h)
        if held_steps > 1:
            beyond_kw = self.outputs["unholdable"] = cp.Variable(len(self._kind.specs))
            self.constraints += [
                *(self._powers[UPPER].total_kw[0] >= kw[0] - beyond_kw for kw in at_least_kw),
                *(self._powers[LOWER].total_kw[0] <= kw[0] + beyond_kw for kw in at_most_kw),
                beyond_kw >= 0,
            ]
        if (first := math.floor(held_steps)) < self._task.steps:
            shape = (self._task.steps - first, len(self._kind.specs))
            least_kw, most_kw = cp.Variable(shape), cp.Variable(shape)
            self.outputs |= {"later_least": least_kw, "later_most": most_kw}
            self.constraints += [least_kw >= kw[first:] for kw in at_least_kw]
            self.constraints += [most_kw <= kw[first:] for kw in at_most_kw]


def state_of(kind: DeviceKind[Any], inputs: Mapping[str, Floats]) -> cp.Expression | None:
    """The state in a kind's model of one step."""
    task = Task((BASE,), 0, 1, 1.0, 1.0, with_states=True)
    return _KindStatement(kind, task, inputs).outputs.get(f"{BASE}.state")
