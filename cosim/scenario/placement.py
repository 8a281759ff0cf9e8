"""Puts devices on ports: where the scenario says, or on loads drawn by the seed."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cosim.devices.base import Device, DeviceSpec
from cosim.errors import InputError, did_you_mean
from cosim.grid.network import Bus, Network, Port, volts_across
from cosim.randomness import stream
from cosim.scenario.validation import blaming


class Entry(NamedTuple):
    """One device table of a scenario, and how messages refer to it."""

    key: str
    kind: str
    spec: DeviceSpec
    absent: bool = False
    """It takes no part in the study, but keeps its number and its draw, so that no other moves."""

    @property
    def devices(self) -> int:
        return 1 if self.spec.count is None else self.spec.count


def place_devices(
    entries: Sequence[Entry], network: Network, feeder_name: str, seed: int
) -> tuple[Device, ...]:
    sites = list(load_terminals(network).values())
    order = stream(seed, "placement").permutation(len(sites))
    devices: dict[str, Device] = {}
    numbers: Counter[str] = Counter()
    drawn = 0
    for entry in entries:
        key, kind, spec, count = entry.key, entry.kind, entry.spec, entry.devices
        if entry.absent:
            numbers[spec.name or kind] += count * (spec.name is None or spec.count is not None)
            drawn += count * (spec.bus is None)
            continue
        if spec.bus is not None:
            with blaming(f"{key}.bus"):
                places = [ports_at(spec, network, feeder_name)] * count
        elif count > len(sites):
            raise InputError(
                f"{key}.count: {count} devices, but {feeder_name} has {len(sites)} energized "
                "loads to place them on. Lower the count, or give a bus."
            )
        else:  # loads are reused only once all are taken
            places = [sites[order[(drawn + k) % len(sites)]] for k in range(count)]
            drawn += count
        for ports in places:
            name = spec.name
            if name is None or spec.count is not None:
                stem = name or kind
                numbers[stem] += 1
                name = f"{stem}_{numbers[stem]}"
            if name in devices:
                raise InputError(f'{key}.name: another device is named "{name}". Rename one.')
            devices[name] = Device(name, kind, spec, ports)
    return tuple(devices.values())


def load_terminals(network: Network) -> dict[int, tuple[Port, ...]]:
    """The ports that a device takes at each energized load, by the load's index."""
    sites = {}
    for index, load in enumerate(network.loads):
        ports = load.ports
        if len(ports) == 2 and ports[0].return_node == ports[1].return_node:
            first, second = volts_across(network.port_nodes(ports), network.reference_volts)
            if (first * second.conjugate()).real < -0.9 * abs(first * second):
                ports = (Port(ports[0].bus, ports[0].node, ports[1].node),)  # across a centre tap
        if live := live_ports(ports, network):
            sites[index] = live
    return sites


def live_ports(ports: Sequence[Port], network: Network) -> tuple[Port, ...]:
    """An element's ports as a device would take them; none unless all are energized."""
    bus = network.buses[ports[0].bus]
    if not all(_is_live(port, bus) for port in ports):
        return ()
    return tuple(_phase_first(port, bus) for port in ports)


def _is_live(port: Port, bus: Bus) -> bool:
    live_ends = len({port.node, port.return_node} & set(bus.phases))
    return live_ends == 2 or (live_ends == 1 and (bus.grounded or bus.neutral in port[1:]))


def _phase_first(port: Port, bus: Bus) -> Port:
    return port if port.node in bus.phases else Port(port.bus, port.return_node, port.node)


def ports_at(spec: DeviceSpec, network: Network, feeder_name: str) -> tuple[Port, ...]:
    name, *spelled = str(spec.bus).strip().lower().split(".")
    if name not in network.buses:
        hint = did_you_mean(name, network.buses)
        raise InputError(f'no bus "{name}" in {feeder_name}.{hint}')
    bus = network.buses[name]
    if not bus.phases:
        raise InputError(f'bus "{name}" is not energized. Choose another, or close its switch.')
    if not all(node.isdecimal() for node in spelled):
        raise InputError(f'"{spec.bus}" has a node that is no number. Write it as "{name}.1.2".')
    nodes, return_node = [int(node) for node in spelled], bus.neutral
    if spec.conn == "wye" and len(nodes) > 1 and nodes[-1] not in bus.phases:
        others = [n for n in range(4, 100) if f"{name}.{n}" in network.node_index]
        if nodes[-1] in (0, *others):
            return_node = nodes.pop()
    nodes = nodes or list(bus.phases[:3])
    if len(set(nodes)) < len(nodes) or not set(nodes) <= set(bus.phases):
        offered = ".".join(map(str, (name, *bus.phases)))
        raise InputError(f'"{spec.bus}" must name distinct phases of the bus, which has {offered}.')
    if spec.conn == "wye":
        if not bus.grounded and not return_node:
            raise InputError(f'bus "{name}" has no ground or neutral. Set conn = "delta".')
        ports = tuple(Port(name, node, return_node) for node in nodes)
    elif len(nodes) < 2:
        raise InputError(f'"{spec.bus}" is one phase, and a delta needs two. Set conn = "wye".')
    else:
        count = 1 if len(nodes) == 2 else max(spec.phases or 3, 2)
        ports = tuple(Port(name, nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(count))
    if spec.phases not in (None, len(ports)):
        raise InputError(
            f'"{spec.bus}" in {spec.conn} makes {len(ports)} phases, not {spec.phases}. '
            "Leave out phases, or name other nodes."
        )
    return ports


def spell_ports(ports: Sequence[Port], network: Network) -> dict[str, str | int]:
    """The keys that `ports_at` turns back into these ports."""
    bus, nodes = network.buses[ports[0].bus], [port.node for port in ports]
    last = ports[-1].return_node
    conn = "delta" if last in bus.phases else "wye"
    spelled = ".".join(map(str, (bus.name, *nodes, *([] if last in nodes else [last]))))
    return {"bus": spelled, "conn": conn, "phases": len(ports)}
