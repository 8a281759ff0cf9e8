"""The devices' half of every problem: its terms compiled, with their present numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.devices.base import DeviceKind, Outlook, State, Trajectory
from cosim.devices.fleet import Fleet
from cosim.devices.pv import Arrays
from cosim.optimize.problem import Problem
from cosim.optimize.terms import (
    DeviceTerm,
    FleetColumns,
    Horizon,
    KindNumbers,
    KindVariables,
    LinkingTerm,
    PortCost,
    by_name,
    joined,
)
from cosim.solver.conic import Compiled, Program, Statement
from cosim.stopwatch import timed

SHORTFALL_TOLERANCE = 1e-4  # hours at a device's rating
MAX_COMPILED = 16
NUDGE_SHARE = 1e-3  # of a rating


@dataclass(frozen=True, eq=False)
class FleetPart:
    """A fleet within a program."""

    compiled: Compiled
    columns: FleetColumns
    shortfalls: list[tuple[Indices, Floats]]
    """Columns, steps by devices, and the kWh that each device may be short unnoticed."""

    def kva(self, x: Floats) -> Complexes:
        return np.asarray(x[self.columns.p] + 1j * x[self.columns.q])

    def comfort_relaxed(self, x: Floats) -> Flags:
        relaxed = np.zeros(self.columns.p.shape[1], bool)
        for columns, tolerance_kwh in self.shortfalls:
            relaxed |= (x[columns] > tolerance_kwh).any(axis=1)
        return relaxed


class FleetModel:
    """Some devices as their owner models them: parameters, last measured states, and forecasts."""

    def __init__(self, fleet: Fleet, forecast: Callable[[int, int], Outlook]) -> None:
        self.slices, self._forecast, self._devices = fleet.port_slices, forecast, fleet.by_kind
        self.kinds = {name: fleet.as_modelled(name) for name in fleet.by_kind}
        self._states = {name: kind.initial_state() for name, kind in self.kinds.items()}
        self.has_memory: Flags = np.concatenate(
            [np.full(len(kind.port_kva), kind.has_memory) for kind in self.kinds.values()]
        )
        """For each port."""
        self._measured_pv: float | None = None
        self.port_kva = np.concatenate([kind.port_kva for kind in self.kinds.values()])
        self.free_reactive = fleet.free_reactive
        self.unit_kw = float(np.median(self.port_kva))
        self._compiled: dict[object, Compiled] = {}

    @cached_property
    def ports_by_device(self) -> dict[str, slice]:
        devices = [device for devices in self._devices.values() for device in devices]
        stops = np.cumsum([len(device.ports) for device in devices]).tolist()
        return {
            d.name: slice(stop - len(d.ports), stop) for d, stop in zip(devices, stops, strict=True)
        }

    @cached_property
    def exact_states(self) -> dict[str, bool]:
        """For each device whose model has a state: True if it is affine, and False if concave."""
        exact: dict[str, bool] = {}
        for name, inputs in self.inputs(Horizon(0, 1)).items():
            state = _variables(self.kinds[name], ("any",), 1, inputs).model["any"].state
            if state is not None:
                exact |= {device.name: bool(state.is_affine()) for device in self._devices[name]}
        return exact

    def observe(self, states: Mapping[str, State], pv: float | None) -> None:
        """Take the devices' states, and the share of PV available, at the start of a step."""
        self._states |= states
        self._measured_pv = pv

    def follows(self, step: int, kva: Complexes) -> bool:
        """Whether the devices, from their measured states, would keep to these set-points."""
        now = self._forecast(step, 1)
        for name, kind in self.kinds.items():
            own = kva[self.slices[name]]
            outcome = kind.apply(self._states[name], own.real, own.imag, now)
            if (np.abs(outcome.p_kw + 1j * outcome.q_kvar - own) > 1e-5 * kind.port_kva).any():
                return False
        return True

    def marginal_costs(self, step: int, kw: Floats, per_stored_kw: float) -> Floats:
        """For rows of set-points: what a kW more costs each port's device in this step.

        One with a state gives up what it holds, at the stated price.
        """
        now, costs = self._forecast(step, 1), np.full(kw.shape, per_stored_kw)
        for name, kind in self.kinds.items():
            own_kw = kw[:, self.slices[name]]
            for row, at_kw in enumerate(() if kind.has_memory else own_kw):
                if not row or np.abs(at_kw - own_kw[row - 1]).max() > NUDGE_SHARE * self.unit_kw:
                    by_device = _cost_slopes(kind, self._states[name], at_kw, now)
                costs[row, self.slices[name]] = by_device[kind.device_of_port]
        return costs

    def cost_of(self, cost: PortCost, kva: Complexes) -> float:
        centre, slope, weight = cost.quadratic(self.port_kva, self.free_reactive)
        parts = ((part(slope), part(weight), part(kva - centre)) for part in (np.real, np.imag))
        return float(sum((away * (linear + square * away)).sum() for linear, square, away in parts))

    @timed("building")
    def add_to(self, program: Program, problem: Problem) -> FleetPart:
        inputs, labels = self.inputs(problem.horizon), problem.trajectories
        terms = problem.without(PortCost).terms(DeviceTerm)
        compiled, numbers = self._compile(problem, terms, inputs), by_name(inputs)
        scale = problem.scale
        for name, kind in self.kinds.items():
            own = KindNumbers(kind, self.slices[name], scale, inputs[name])
            numbers |= by_name({f"{name}.{n}": term.numbers(own) for n, term in enumerate(terms)})
        outputs = program.include(compiled, numbers, numbers)
        p, q = (
            np.stack([np.hstack([outputs[f"{n}.{k}.{part}"] for n in self.kinds]) for k in labels])
            for part in "pq"
        )
        for cost in problem.terms(PortCost):
            centre, slope, weight = cost.quadratic(self.port_kva, self.free_reactive)
            for columns, part in ((p, np.real), (q, np.imag)):
                at = np.broadcast_to(part(centre), columns.shape)
                program.add_squares(columns, part(weight), at)
                program.add_slope(columns, part(slope))
                program.constant -= float((part(slope) * at).sum())
        shortfalls = [
            (outputs[key], SHORTFALL_TOLERANCE * kind.totals(kind.port_kva))
            for name, kind in self.kinds.items()
            for label in labels
            if (key := f"{name}.{label}.shortfall_kwh") in outputs
        ]
        states = {
            device.name: np.array([outputs[f"{name}.{label}.state"][:, n] for label in labels])
            for name, devices in self._devices.items()
            if f"{name}.{labels[0]}.state" in outputs
            for n, device in enumerate(devices)
        }
        return FleetPart(compiled, FleetColumns(p, q, states), shortfalls)

    def inputs(self, horizon: Horizon) -> dict[str, dict[str, Floats]]:
        outlook = self._forecast(horizon.first_step, horizon.steps)
        measured_pv = self._measured_pv if horizon.measured else None
        outlook = outlook.with_sun(horizon.pv_ratios, measured_pv)
        firm_steps = horizon.firm_steps or outlook.promised_steps
        outlook = replace(outlook, promised_steps=firm_steps, storage_kw=horizon.storage_kw)
        return {name: k.inputs(self._states[name], outlook) for name, k in self.kinds.items()}

    def _compile(
        self, problem: Problem, terms: list[DeviceTerm], inputs: dict[str, dict[str, Floats]]
    ) -> Compiled:
        shape = problem.trajectories, problem.horizon.steps
        with_states = any(term.uses_states for term in problem.terms(LinkingTerm))
        key = (*shape, with_states, *((type(term), term.key) for term in terms))
        compiled = self._compiled.pop(key, None)
        if compiled is None:
            with timed("compiling"):
                parts, bounds_losses = {}, any(term.bounds_losses for term in terms)
                for name, kind in self.kinds.items():
                    variables = _variables(kind, *shape, inputs[name], bounds_losses)
                    outputs = _outputs(variables, with_states)
                    parts[name] = Statement(outputs=outputs, inputs=variables.given)
                    parts |= {f"{name}.{n}": term.state(variables) for n, term in enumerate(terms)}
                compiled = Compiled(joined(parts))
        self._compiled[key] = compiled
        if len(self._compiled) > MAX_COMPILED:
            del self._compiled[next(iter(self._compiled))]
        return compiled


def _cost_slopes(kind: DeviceKind[Any], state: State, p_kw: Floats, now: Outlook) -> Floats:
    if type(kind) is Arrays:  # the commonest kind has a closed form, which is quicker
        return kind.cost_slopes(p_kw, now)
    nudge_kw = NUDGE_SHARE * kind.port_kva
    less, more = (kind.apply(state, p_kw + kw, 0 * p_kw, now) for kw in (-nudge_kw, nudge_kw))
    moved_kw, added = kind.totals(more.p_kw - less.p_kw), np.zeros(len(kind.specs))
    if more.device_costs is not None and less.device_costs is not None:
        added += more.device_costs - less.device_costs
    elif len(added) == 1:
        added += more.cost - less.cost
    return np.asarray(added / np.where(moved_kw > 1e-9, moved_kw, np.inf))


def _variables(
    kind: DeviceKind[Any],
    labels: tuple[str, ...],
    steps: int,
    inputs: Mapping[str, Floats],
    bounds_losses: bool = False,
) -> KindVariables:
    given = {key: cp.Variable(np.shape(value)) for key, value in inputs.items()}
    shape, power = (steps, len(kind.port_kva)), {}
    for label in labels:
        p_kw = cp.Variable(shape)
        total_kw = p_kw if shape[1] == len(kind.specs) else p_kw @ kind.port_sum
        is_lossy = bounds_losses and kind.discharge_loss_h is not None
        lost_kwh = cp.Variable(total_kw.shape) if is_lossy else None
        power[label] = Trajectory(p_kw, cp.Variable(shape), total_kw, lost_kwh)
    return KindVariables(
        kind, steps, power, {k: kind.model(power[k], given) for k in labels}, given
    )


def _outputs(devices: KindVariables, with_states: bool) -> dict[str, cp.Expression]:
    outputs = {
        label: {"p": power.p_kw, "q": power.q_kvar, "shortfall_kwh": model.shortfall_kwh}
        | {"state": model.state if with_states else None}
        for (label, power), model in zip(devices.power.items(), devices.model.values(), strict=True)
    }
    return {name: one for name, one in by_name(outputs).items() if one is not None}
