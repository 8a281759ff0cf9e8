"""Starts one feeder's controller in the mosaik world, with its facilities if it is distributed.

devices: measurements -> facilities          aggregator: request  -> facilities
facilities: trajectories -> aggregator       both: their accounts -> observer
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cosim.codec import decode, encode
from cosim.distributed.facilities import Share, share_out, without_parameters
from cosim.messages import DeviceMeasurement
from cosim.scenario.resolved import Scenario
from cosim.world.processes import Processes

CONTROL_SIMULATORS: Any = {
    "Controller": {"python": "cosim.simulators.controller:ControllerSimulator"},
    "Aggregator": {"python": "cosim.simulators.aggregator:AggregatorSimulator"},
    "Facilities": {"python": "cosim.simulators.facilities:FacilitySimulator"},
    "Observer": {"python": "cosim.simulators.observer:ObserverSimulator"},
}
NAMES_SHOWN = 3


def start_control(
    world: Any,
    scenario: Scenario,
    devices: Mapping[str, Any],
    memory: Mapping[str, Any],
    processes: Processes,
    own_process: bool = False,
) -> dict[str, Any]:
    """The entities that report, by role.

    `devices` are the plant's entities by kind, and `memory` is the checkpoint's by role.
    """

    def prepare(simulator: str, name: str, remote: bool, **params: Any) -> Callable[[], Any]:
        """Processes start now, side by side. The result joins the simulator to the world."""
        if not remote:
            return partial(world.start, simulator, **params)
        path = CONTROL_SIMULATORS[simulator]["python"]
        own = processes.launch(path, f'{name} of "{scenario.name}"', **params)
        return partial(world.start, own, f"{simulator}-in-{own.process.pid}")

    stated = scenario.settings.controller
    prepare_controller = partial(
        prepare, name="the controller", remote=own_process, memory=memory.get("controller")
    )
    if stated.coordination == "central" or not devices:
        controller = prepare_controller("Controller", scenario=scenario)().Entity(name="controller")
        for group in devices.values():
            world.connect(group, controller, "device_measurement")
        return {"controller": controller}

    shares = share_out(scenario.fleet, stated.facility_processes or 1)
    remote = stated.facility_processes > 0
    hosts = [
        prepare(
            "Facilities", _name_of(share), remote, scenario=replace(scenario, fleet=share.fleet)
        )
        for share in shares
    ]
    lines = {f"line {number}": share.ports for number, share in enumerate(shares)}
    blind = replace(scenario, fleet=without_parameters(scenario.fleet))
    aggregator = prepare_controller("Aggregator", scenario=blind, lines=lines)()
    controller = aggregator.Entity(name="controller")
    observer = world.start("Observer").Entity(name="observer")
    world.connect(controller, observer, "progress")
    for share, host, line_name in zip(shares, hosts, lines, strict=True):
        facilities, line = host().Entity(name="facilities"), aggregator.Entity(name=line_name)
        own_part = partial(_own_part, share)
        for kind in share.devices_by_kind:
            world.connect(devices[kind], facilities, "device_measurement", transform=own_part)
        world.connect(line, facilities, "request")
        world.connect(facilities, line, "trajectories", weak=True)
        world.connect(controller, facilities, "step_over")
        world.connect(facilities, observer, "ledger")
    return {"controller": controller, "observer": observer}


def _own_part(share: Share, payload: Any) -> Any:
    return encode(share.own_part(decode(DeviceMeasurement, payload)))


def _name_of(share: Share) -> str:
    shown = ", ".join(f'"{name}"' for name in share.names[:NAMES_SHOWN])
    more = f" and {len(share.names) - NAMES_SHOWN} more" * (len(share.names) > NAMES_SHOWN)
    return f"{'facility' if len(share.names) == 1 else 'facilities'} {shown}{more}"
