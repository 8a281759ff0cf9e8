"""The tables that describe a feeder and its fleet, so that a result folder stands alone."""

from collections.abc import Iterable

import pandas as pd

from cosim.grid.opendss.distances import read_distances
from cosim.scenario.resolved import Scenario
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
        limits.append({"feeder": name} | scenario.settings.feeder.model_dump(include=_LIMIT_KEYS))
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
                mode="json", exclude={"name", "bus", "conn", "phases", "count", "plant"}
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
