"""A feeder's twin: the same network, load, weather and devices, deaf to prices and commands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import DeviceKind, State
from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.grid.network import Loading
from cosim.messages import Injections, Report
from cosim.plant.devices import COMFORT_TOLERANCE
from cosim.plant.feeder import FeederPlant
from cosim.scenario.resolved import Scenario


class PassiveFeeder:
    def __init__(self, scenario: Scenario, memory: Mapping[str, Any] | None = None) -> None:
        self._scenario = scenario
        self._feeder = FeederPlant(scenario, memory["feeder"] if memory else None)
        self._kinds = {name: scenario.fleet.as_built(name) for name in scenario.fleet.by_kind}
        self._states = {name: kind.initial_state() for name, kind in self._kinds.items()}
        for name, state in memory["states"].items() if memory else ():
            self._states[name] = {key: np.array(values) for key, values in state.items()}

    def step(self, step: int, loading: Loading, real: Mapping[str, Report]) -> Report:
        """`real` holds the real devices' reports of this step, by kind."""
        now, applied = self._scenario.outlook(step, 1), []
        cost, missing_kwh, comfortable = 0.0, 0.0, True
        for name, kind in self._kinds.items():
            p_kw = np.asarray(kind.passive_kw(self._states[name], now), float)
            outcome = kind.apply(self._states[name], p_kw, np.zeros_like(p_kw), now)
            self._states[name] = outcome.state
            applied.append(Injections(outcome.p_kw, outcome.q_kvar))
            cost += outcome.cost
            comfortable &= not (outcome.discomfort > COMFORT_TOLERANCE).any()
            missing_kwh += _missing_kwh(kind, outcome.recorded, real[name].tables.get("states", {}))
        self._feeder.measure(step, loading)
        flow = self._feeder.solve(Injections.joined(applied))
        excess_pu = max(
            flow.figures["voltage_excess_pu"], CURRENT_WEIGHT * flow.figures["current_excess"]
        )
        figures = {
            "passive_kw": flow.figures["actual_kw"],
            "passive_device_cost": float(cost),
            "passive_breaks_limits": int(excess_pu > PROMISE_PU or not comfortable),
            "missing_kwh": missing_kwh,
        }
        states = {
            name: {key: values.tolist() for key, values in state.items()}
            for name, state in self._states.items()
        }
        return Report(figures, memory={"feeder": flow.memory, "states": states})


def _missing_kwh(kind: DeviceKind[Any], passive: State, real: Mapping[str, Any]) -> float:
    """The import that would bring the real devices to the states of their passive twins."""

    def each(key: str) -> Floats:
        return np.array([getattr(spec, key, 1.0) for spec in kind.specs])

    if "energy_kwh" in passive:
        # What a vehicle has driven away is no longer the feeder's to lack or to give.
        gap_kwh = (passive["energy_kwh"] - real["energy_kwh"]) * (
            np.asarray(passive.get("plugged_share", 1)) > 0
        )
        lines = gap_kwh / each("charge_efficiency"), gap_kwh * each("discharge_efficiency")
        return float(np.maximum(*lines).sum())
    if "indoor_c" in passive and hasattr(kind.specs[0], "capacity_kwh_per_c"):
        gap_c = (passive["indoor_c"] - real["indoor_c"]) * each("heating_sign")
        return float(gap_c @ each("capacity_kwh_per_c"))
    return 0.0
