"""A feeder's twin: the same network, load, weather and devices, deaf to prices and commands."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import DeviceKind, Outcome, State
from cosim.grid.blame import TWIN, power_flows_of
from cosim.grid.feeder import Feeder
from cosim.grid.network import Loading
from cosim.messages import Injections, Report
from cosim.plant.devices import COMFORT_TOLERANCE, by_device
from cosim.plant.feeder import FeederPlant
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed


class PassiveFeeder:
    """Like the plant's, a step may be run again under another loading."""

    feeder_class = FeederPlant

    def __init__(
        self,
        scenario: Scenario,
        memory: Mapping[str, Any] | None = None,
        engine: Feeder | None = None,
    ) -> None:
        self._scenario, fleet = scenario, scenario.fleet
        self._feeder = self.feeder_class(scenario, memory["feeder"] if memory else None, engine)
        self._kinds = {name: fleet.uncontrolled(name) for name in fleet.by_kind}
        self._states = {name: kind.initial_state() for name, kind in self._kinds.items()}
        for name, state in memory["states"].items() if memory else ():
            self._states[name] = {key: np.array(values) for key, values in state.items()}
        self._step = -1
        self._outcomes: dict[str, Outcome] = {}

    @timed("plant")
    def step(self, step: int, loading: Loading) -> Report:
        if step != self._step:
            self._step = step
            self._move_devices(step)
            self._states = {name: outcome.state for name, outcome in self._outcomes.items()}
        outcomes = self._outcomes.values()
        with power_flows_of(TWIN, self._scenario.name, step):
            self._feeder.measure(step, loading)
            import_kva, broken = self._meter()
        broken |= any((one.discomfort > COMFORT_TOLERANCE).any() for one in outcomes)
        figures = {
            "passive_kw": import_kva.real,
            "passive_kvar": import_kva.imag,
            "passive_device_cost": float(sum(one.cost for one in outcomes)),
            "passive_breaks_limits": int(broken),
        }
        states = {
            name: {key: values.tolist() for key, values in state.items()}
            for name, state in self._states.items()
        }
        return Report(figures, memory={"feeder": self._feeder.memory, "states": states})

    def _move_devices(self, step: int) -> None:
        now = self._scenario.outlook(step, 1)
        for name, kind in self._kinds.items():
            p_kw = np.asarray(kind.passive_kw(self._states[name], now), float)
            q_kvar = kind.passive_kvar(self._states[name], now)
            self._outcomes[name] = kind.apply(self._states[name], p_kw, q_kvar, now)

    def _meter(self) -> tuple[complex, bool]:
        parts = [Injections(one.p_kw, one.q_kvar) for one in self._outcomes.values()]
        return self._feeder.meter(Injections.joined(parts))

    def missing_kwh(self, real: Mapping[str, Report]) -> float:
        """At the end of the last step. `real` holds the real devices' reports of it, by kind."""
        return float(sum(self._missing_by_device(name, real).sum() for name in self._kinds))

    def devices(self, real: Mapping[str, Report]) -> dict[str, list[Any]]:
        """For the accounts: each twin in the last step, and the energy that its device lacks."""
        columns: defaultdict[str, list[Any]] = defaultdict(list, device=[])
        for name, kind in self._kinds.items():
            own = by_device(self._scenario.fleet.by_kind[name], kind, self._outcomes[name])
            own["missing_kwh"] = self._missing_by_device(name, real).tolist()
            for column in own.keys() - {"curtailed_kw"}:
                columns[column] += own[column]
        return dict(columns)

    def _missing_by_device(self, kind: str, real: Mapping[str, Report]) -> Floats:
        states = real[kind].tables.get("states", {})
        return _missing_kwh(self._kinds[kind], self._outcomes[kind].recorded, states)


def _missing_kwh(kind: DeviceKind[Any], passive: State, real: Mapping[str, Any]) -> Floats:
    """The import that would bring each real device to the state of its passive twin."""

    def each(key: str, default: float = 1.0) -> Floats:
        return np.array([getattr(spec, key, default) for spec in kind.specs])

    if "stored_kwh" in passive:
        return np.asarray(passive["stored_kwh"] - real["stored_kwh"])
    if "energy_kwh" in passive:
        # What a vehicle drives away, or holds beyond what is due, is not the feeder's to give.
        due_kwh = each("due_kwh", np.inf)
        twin_kwh, real_kwh = (np.minimum(one["energy_kwh"], due_kwh) for one in (passive, real))
        gap_kwh = (twin_kwh - real_kwh) * (np.asarray(passive.get("plugged_share", 1)) > 0)
        lines = gap_kwh / each("charge_efficiency"), gap_kwh * each("discharge_efficiency")
        return np.asarray(np.maximum(*lines))
    if "indoor_c" in passive and hasattr(kind.specs[0], "capacity_kwh_per_c"):
        gap_c = (passive["indoor_c"] - real["indoor_c"]) * each("heating_sign")
        return np.asarray(gap_c * each("capacity_kwh_per_c"))
    return np.zeros(len(kind.specs))
