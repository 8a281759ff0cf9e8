"""A modest made-up fleet for a feeder, with each device sized to the load that it stands beside."""

from itertools import cycle
from typing import Any

from cosim.errors import InputError
from cosim.grid.network import Network, Port
from cosim.scenario.placement import live_ports, load_terminals, spell_ports

_KINDS_IN_TURN = ("storage", "pv", "hvac", "storage", "pv")
_MAX_DEVICES = 40
_SHARE_OF_LOAD = 0.5  # so that the load's own service can carry the device
_MAX_SHARE_OF_FEEDER = 0.08
_FLEET_SHARE_OF_FEEDER = 0.25
_UNLOADED_AMPS = 10


def starter_fleet(network: Network) -> dict[str, list[dict[str, Any]]]:
    """Device tables by kind. The largest loads come first, so that a few devices matter."""
    sites = _sites(network)
    feeder_kw = sum(load_kw for load_kw, _ in sites)
    tables: dict[str, list[dict[str, Any]]] = {kind: [] for kind in _KINDS_IN_TURN}
    fleet_kw, most = 0.0, min(max(len(sites), len(_KINDS_IN_TURN)), _MAX_DEVICES)
    for number, kind, (load_kw, ports) in zip(range(most), cycle(_KINDS_IN_TURN), cycle(sites)):
        if number >= len(_KINDS_IN_TURN) and fleet_kw >= _FLEET_SHARE_OF_FEEDER * feeder_kw:
            break
        kw = _rounded(min(_SHARE_OF_LOAD * load_kw, _MAX_SHARE_OF_FEEDER * feeder_kw))
        tables[kind].append(_place(ports, network) | _ratings(kind, kw))
        fleet_kw += kw
    return tables


def _sites(network: Network) -> list[tuple[float, tuple[Port, ...]]]:
    loads = network.loads
    sites = [
        (loads[index].kw * loads[index].multiplier, ports)
        for index, ports in load_terminals(network).items()
        if loads[index].kw * loads[index].multiplier > 0
    ]
    return sorted(sites, key=lambda site: -site[0]) or [_unloaded_site(network)]


def _unloaded_site(network: Network) -> tuple[float, tuple[Port, ...]]:
    """For a model without loads: its last energized bus."""
    for bus in reversed(network.buses.values()):
        for return_node in (bus.neutral, *bus.phases[1:]) if bus.phases else ():
            if ports := live_ports([Port(bus.name, bus.phases[0], return_node)], network):
                return _UNLOADED_AMPS * bus.base_v / 1e3 / _MAX_SHARE_OF_FEEDER, ports
    raise InputError("no bus is energized. Check the circuit's source and its basekv.")


def _place(ports: tuple[Port, ...], network: Network) -> dict[str, Any]:
    """The keys of a place, without those that go without saying."""
    keys: dict[str, Any] = spell_ports(ports, network)
    if (keys["conn"], keys["phases"]) != ("delta", 2):
        del keys["phases"]
    if keys["conn"] == "wye":
        del keys["conn"]
    return keys


def _ratings(kind: str, kw: float) -> dict[str, Any]:
    if kind == "storage":
        return {"kw": kw, "kwh": _rounded(4 * kw)}
    if kind == "pv":
        return {"kw": kw, "kva": _rounded(1.1 * kw)}
    # About half its power holds 23 °C against 33 °C outdoors.
    building = {"time_constant_h": 6.5, "capacity_kwh_per_c": _rounded(0.3 * kw)}
    return {"kw": kw, **building, "min_c": 21, "max_c": 25}


def _rounded(value: float) -> float:
    rounded = float(f"{value:.2g}")
    return int(rounded) if rounded.is_integer() else rounded
