"""The devices' half of every problem: their compiled statement, with its present numbers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.control.fleet_statement import fleet_statement, state_of
from cosim.control.task import BASE, Squares, Task
from cosim.control.weights import COMFORT_PENALTY, ROOM_PENALTY
from cosim.devices.base import Outlook, State
from cosim.devices.fleet import Fleet
from cosim.solver.conic import Compiled, Program
from cosim.stopwatch import timed

SHORTFALL_TOLERANCE = 1e-4  # hours at a device's rating
MAX_COMPILED = 16
LEAST_PRICE_SHARE = 1e-3  # of a typical price


@dataclass(frozen=True, eq=False)
class FleetColumns:
    """Where a fleet's variables stand in a program."""

    compiled: Compiled
    p: Indices
    q: Indices
    shortfalls: list[tuple[Indices, Floats]]
    """Columns, steps by devices, and the kWh that each device may be short unnoticed."""
    states: dict[str, Indices]
    """By device, shaped (trajectories, steps), if the task asks for them."""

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
        self._devices = fleet.by_kind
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
        return {
            device.name: bool(state.is_affine())
            for name, kind in self._kinds.items()
            if (state := state_of(kind, kind.inputs(self._states[name], self._forecast(0, 1))))
            is not None
            for device in self._devices[name]
        }

    def squares_cost(self, squares: Squares, kva: Complexes) -> float:
        """What `squares` add to the objective at these injections."""
        away = kva - (0 if squares.centre_kva is None else squares.centre_kva)
        active, reactive = self._square_weights(squares)
        return float((active * away.real**2 + reactive * away.imag**2).sum())

    def _square_weights(self, squares: Squares) -> tuple[Floats, Floats]:
        active = np.array(squares.active_price)[:, None, None] / self._port_kva
        reactive = np.array(squares.reactive_price)[:, None, None] / self._port_kva
        return active, reactive * self._free_reactive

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
            centre, (active, reactive) = squares.centre_kva, self._square_weights(squares)
            program.add_squares(p, active, None if centre is None else centre.real)
            program.add_squares(q, reactive, None if centre is None else centre.imag)
        for name in self._kinds:
            own = {k.partition(".")[2]: v for k, v in outputs.items() if k.startswith(f"{name}.")}
            _price_the_future(program, task, own)
        shortfalls = [
            (outputs[key], SHORTFALL_TOLERANCE * kind.totals(kind.port_kva))
            for name, kind in self._kinds.items()
            for label in task.trajectories
            if (key := f"{name}.{label}.shortfall") in outputs
        ]
        for columns, _ in shortfalls:
            program.add_slope(columns, COMFORT_PENALTY * task.penalty / self._step_h)
        states = {
            device.name: np.array([outputs[f"{name}.{k}.state"][:, n] for k in task.trajectories])
            for name, devices in self._devices.items()
            if f"{name}.{BASE}.state" in outputs
            for n, device in enumerate(devices)
        }
        return FleetColumns(compiled, p, q, shortfalls, states)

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
        key: tuple[object, ...] = (
            task.trajectories,
            task.steps,
            task.device_costs,
            task.room_kw is None,
            task.joint,
        )
        key += (task.end_price is None, task.with_states)
        key += (task.hold.steps, task.hold.later_prices is None) if task.hold else ()
        compiled = self._compiled.pop(key, None)
        if compiled is None:
            with timed("compiling"):
                compiled = Compiled(fleet_statement(self._kinds, task, inputs))
        self._compiled[key] = compiled
        if len(self._compiled) > MAX_COMPILED:
            del self._compiled[next(iter(self._compiled))]
        return compiled


def _price_the_future(program: Program, task: Task, columns: Mapping[str, Indices]) -> None:
    """What one kind's energy at the horizon's end, and its later reserve, are worth."""
    # A variable with a bound on one side only needs some price to press it there.
    least_price = LEAST_PRICE_SHARE * task.unit_price
    if "stored" in columns:
        program.add_slope(columns["stored"], -(task.end_price or 0))
    if "stored_at_least" in columns:
        program.add_slope(columns["stored_at_least"], -max(task.end_price or 0, least_price))
    if "unholdable" in columns:
        program.add_slope(columns["unholdable"], ROOM_PENALTY * task.penalty)
    if (hold := task.hold) and hold.later_prices is not None and "later_most" in columns:
        later = np.arange(math.floor(hold.steps), task.steps)
        share = np.minimum(later + 1 - hold.steps, 1)[:, None]
        up, down = share * np.maximum(hold.later_prices[:, later, None], 0)
        program.add_slope(columns["later_most"], -np.maximum(up, least_price))
        program.add_slope(columns["later_least"], np.maximum(down, least_price))
        if hold.from_base:
            program.add_slope(columns[f"{BASE}.p"][later], up - down)
