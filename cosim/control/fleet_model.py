"""The devices' half of every problem: equations (4) to (7), and the joint constraints (14)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.control.task import BASE, LOWER, UPPER, Task
from cosim.control.weights import COMFORT_PENALTY, ROOM_PENALTY
from cosim.devices.base import DeviceKind, Outlook, State, Trajectory
from cosim.devices.fleet import Fleet
from cosim.solver.conic import Compiled, Program, Statement
from cosim.stopwatch import timed

SHORTFALL_TOLERANCE = 1e-4  # hours at a device's rating
MAX_COMPILED = 16


def joint_constraints(lower: Trajectory, upper: Trajectory) -> list[cp.Constraint]:
    """Keep every schedule between the two within the limits of the state (Proposition 1)."""
    return [upper.total_kw <= lower.total_kw]


def balance_constraints(kind: DeviceKind[Any], power: Trajectory) -> list[cp.Constraint]:
    """Each further port of a balanced device repeats the one before it."""
    device = kind.device_of_port
    ports = 1 + np.flatnonzero((np.diff(device) == 0) & (kind.values("balanced")[device[1:]] > 0))
    free = (power.p_kw, power.q_kvar) if kind.free_reactive_power else (power.p_kw,)
    return [part[:, ports] == part[:, ports - 1] for part in free if len(ports)]


def fleet_statement(
    kinds: Mapping[str, DeviceKind[Any]], task: Task, inputs: Mapping[str, Mapping[str, Floats]]
) -> Statement:
    """Every device's model on each of the task's trajectories."""
    costs: list[cp.Expression | float] = []
    constraints: list[cp.Constraint] = []
    outputs: dict[str, cp.Variable] = {}
    givens: dict[str, cp.Variable] = {}
    penalties: list[cp.Expression] = []
    for name, kind in kinds.items():
        given = {key: cp.Variable(np.shape(value)) for key, value in inputs[name].items()}
        givens |= {f"{name}.{key}": variable for key, variable in given.items()}
        powers = {}
        for label in task.trajectories:
            shape = (task.steps, len(kind.port_kva))
            p_kw, q_kvar = cp.Variable(shape), cp.Variable(shape)
            total_kw = p_kw if shape[1] == len(kind.specs) else p_kw @ kind.port_sum
            powers[label] = Trajectory(p_kw, q_kvar, total_kw)
            outputs |= {f"{name}.{label}.p": p_kw, f"{name}.{label}.q": q_kvar}
            model = kind.model(powers[label], given)
            constraints += [*model.constraints, *balance_constraints(kind, powers[label])]
            if label == BASE and task.device_costs:
                costs.append(model.cost)
            if model.shortfall_kwh is not None:
                outputs[f"{name}.{label}.shortfall"] = model.shortfall_kwh
            if kind.has_memory and task.room_kw is not None:
                outside_kw = cp.Variable(total_kw.shape)
                constraints += [
                    total_kw >= given[f"{label}.least_kw"] - outside_kw,
                    total_kw <= given[f"{label}.most_kw"] + outside_kw,
                    outside_kw >= 0,
                ]
                penalties.append(ROOM_PENALTY * cp.sum(outside_kw))
        if kind.has_memory and task.joint and {LOWER, UPPER} <= powers.keys():
            constraints += joint_constraints(powers[LOWER], powers[UPPER])
    priced = {"penalty": sum(penalties[1:], penalties[0])} if penalties else {}
    return Statement(sum(costs), constraints, outputs, givens, priced)


@dataclass(frozen=True, eq=False)
class FleetColumns:
    """Where a fleet's variables stand in a program."""

    compiled: Compiled
    p: Indices
    q: Indices
    shortfalls: list[tuple[Indices, Floats]]
    """Columns, steps by devices, and the kWh that each device may be short unnoticed."""

    def kva(self, x: Floats) -> Complexes:
        return np.asarray(x[self.p] + 1j * x[self.q])

    def comfort_relaxed(self, x: Floats) -> Flags:
        relaxed = np.zeros(self.p.shape[1], bool)
        for columns, tolerance_kwh in self.shortfalls:
            relaxed |= (x[columns] > tolerance_kwh).any(axis=1)
        return relaxed


class FleetModel:
    """Some devices as their owner models them: parameters, last measured states, and forecasts."""

    def __init__(self, fleet: Fleet, forecast: Callable[[int, int], Outlook]) -> None:
        self._slices, self._forecast = fleet.port_slices, forecast
        self._step_h = fleet.timeline.step_h
        self._kinds = {name: fleet.as_modelled(name) for name in fleet.by_kind}
        self._states = {name: kind.initial_state() for name, kind in self._kinds.items()}
        self._measured_pv: float | None = None
        self._port_kva = np.concatenate([kind.port_kva for kind in self._kinds.values()])
        self._free_reactive = np.concatenate(
            [np.full(len(k.port_kva), k.free_reactive_power) for k in self._kinds.values()]
        )
        self.unit_kw = float(np.median(self._port_kva))
        self._compiled: dict[object, Compiled] = {}

    def observe(self, states: Mapping[str, State], pv: float | None) -> None:
        """Take the devices' states, and the share of PV available, at the start of a step."""
        self._states |= states
        self._measured_pv = pv

    @timed("building")
    def add_to(self, program: Program, task: Task) -> FleetColumns:
        inputs = self._inputs(task)
        flat = {f"{name}.{k}": v for name, values in inputs.items() for k, v in values.items()}
        compiled = self._compile(task, inputs)
        outputs = program.include(compiled, flat, {"penalty": task.penalty})
        p, q = (
            np.stack(
                [
                    np.hstack([outputs[f"{name}.{label}.{part}"] for name in self._kinds])
                    for label in task.trajectories
                ]
            )
            for part in "pq"
        )
        for squares in task.squares:
            centre = squares.centre_kva
            active = np.array(squares.active_price)[:, None, None] / self._port_kva
            reactive = np.array(squares.reactive_price)[:, None, None] / self._port_kva
            program.add_squares(p, active, None if centre is None else centre.real)
            program.add_squares(
                q, reactive * self._free_reactive, None if centre is None else centre.imag
            )
        shortfalls = [
            (outputs[key], SHORTFALL_TOLERANCE * kind.totals(kind.port_kva))
            for name, kind in self._kinds.items()
            for label in task.trajectories
            if (key := f"{name}.{label}.shortfall") in outputs
        ]
        for columns, _ in shortfalls:
            program.add_slope(columns, COMFORT_PENALTY * task.penalty / self._step_h)
        return FleetColumns(compiled, p, q, shortfalls)

    def _inputs(self, task: Task) -> dict[str, dict[str, Floats]]:
        outlook = self._forecast(task.first_step, task.steps)
        pv = outlook.pv * (1.0 if task.pv_ratios is None else np.array(task.pv_ratios))
        if task.measured and self._measured_pv is not None:
            pv[0] = self._measured_pv
        inputs = {}
        for name, kind in self._kinds.items():
            inputs[name] = kind.inputs(self._states[name], replace(outlook, pv=pv))
            if kind.has_memory and task.room_kw is not None:
                ports_kw = task.room_kw[..., self._slices[name]]
                first_ports = np.searchsorted(kind.device_of_port, np.arange(len(kind.specs)))
                totals_kw = np.add.reduceat(ports_kw, first_ports, axis=-1)
                for label, options_kw in zip(task.trajectories, totals_kw, strict=True):
                    inputs[name][f"{label}.least_kw"] = options_kw.min(axis=0)
                    inputs[name][f"{label}.most_kw"] = options_kw.max(axis=0)
        return inputs

    def _compile(self, task: Task, inputs: dict[str, dict[str, Floats]]) -> Compiled:
        key = (task.trajectories, task.steps, task.device_costs, task.room_kw is None, task.joint)
        compiled = self._compiled.pop(key, None)
        if compiled is None:
            with timed("compiling"):
                compiled = Compiled(fleet_statement(self._kinds, task, inputs))
        self._compiled[key] = compiled
        if len(self._compiled) > MAX_COMPILED:
            del self._compiled[next(iter(self._compiled))]
        return compiled
