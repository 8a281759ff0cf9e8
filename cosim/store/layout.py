"""The tables that describe a feeder and its fleet, so that a result folder stands alone."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cosim.devices.pv import series_keys
from cosim.grid.opendss.distances import read_distances
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.controller import OPTIMIZING
from cosim.store.folder import ResultFolder

_LIMIT_KEYS = {
    "v_min_pu", "v_max_pu", "line_limits", "transformer_limits", "max_unbalance", "limits",
    "controls",
}  # fmt: skip
_DEVICE_KEYS = ("feeder", "device", "kind", "bus", "ports")


def write_layout(folder: ResultFolder, feeders: Iterable[Scenario]) -> None:
    """Write the tables `feeders`, `buses`, `branches` and `devices`, with the plant's figures."""
    limits, buses, branches, devices = [], [], [], []
    for scenario in feeders:
        name, network = scenario.name, scenario.network
        stated = scenario.settings.feeder.model_dump(include=_LIMIT_KEYS)
        limits.append({"feeder": name} | stated | _foresight(scenario))
        places, unit = read_distances(scenario.model, network)
        for bus in network.buses.values():
            size = len(bus.phases), bus.base_v * 3**0.5 / 1e3
            xy, place = bus.xy or (None, None), places.get(bus.name, (None, None))
            buses.append((name, bus.name, *size, *xy, *place, unit))
        branches += [(name, b.element, b.from_bus, b.to_bus) for b in network.branches]
        devices += [
            {"feeder": name, "device": device.name, "kind": device.kind, "bus": device.ports[0].bus}
            | {"ports": " ".join(map(str, device.ports))}
            | device.spec.in_plant().model_dump(
                mode="json",
                exclude={"name", "bus", "conn", "phases", "count", "plant"}
                | series_keys(device.spec),
            )
            for device in scenario.fleet.devices
        ]
    folder.write_table("feeders.csv", pd.DataFrame(limits))
    bus_columns = ["feeder", "bus", "phases", "base_kv", "x", "y"]
    bus_columns += ["distance", "from_bus", "distance_unit"]
    folder.write_table("buses.csv", pd.DataFrame(buses, columns=bus_columns))
    branch_columns = ["feeder", "element", "from_bus", "to_bus"]
    folder.write_table("branches.csv", pd.DataFrame(branches, columns=branch_columns))
    folder.write_table("devices.csv", pd.DataFrame(devices or dict.fromkeys(_DEVICE_KEYS, ())))


def _foresight(scenario: Scenario) -> dict[str, float | bool]:
    """What the plans could see, from which the verdict judges the money. NaN without an MPC."""
    stated, timeline = scenario.settings.controller, scenario.timeline
    errors = (size for key, size in scenario.settings.forecast if key.endswith("_error"))
    figures = dict.fromkeys(("horizon_hours", "hours_past_end", "plans_end_price"), np.nan)
    if stated.method in OPTIMIZING and stated.method != "optimum":
        last_plan = (timeline.steps - 1) // stated.commit_steps * stated.commit_steps
        past_end = max(last_plan + scenario.horizon_at(last_plan) - timeline.steps, 0)
        figures["horizon_hours"] = stated.horizon_steps * timeline.step_h
        figures["hours_past_end"] = past_end * timeline.step_h
        figures["plans_end_price"] = _plans_end_price(scenario, past_end)
    return figures | {"random_errors": any(errors)}


def _plans_end_price(scenario: Scenario, steps_past_end: int) -> float:
    """About what the last plans took a MWh that is left after the run to be worth."""
    steps = scenario.timeline.steps
    if steps_past_end:
        return float(np.median(scenario.values("market.energy_price", steps, steps_past_end)))
    if scenario.settings.controller.end_energy == "free":
        return 0.0
    if "controller.end_energy_price" in scenario.series:
        return float(scenario.values("controller.end_energy_price", steps - 1, 1)[0])
    return end_price_per_mwh(scenario)
