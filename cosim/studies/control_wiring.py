"""Starts one feeder's controller in the mosaik world, and tells it of the devices."""

from collections.abc import Mapping
from typing import Any

from cosim.scenario.resolved import Scenario
from cosim.studies.processes import Processes

CONTROL_SIMULATORS: Any = {
    "Controller": {"python": "cosim.simulators.controller:ControllerSimulator"},
}


def start_controller(
    world: Any,
    scenario: Scenario,
    devices: Mapping[str, Any],
    memory: Mapping[str, Any],
    processes: Processes | None = None,
    own_process: bool = False,
) -> Any:
    """`devices` are the plant's entities by kind, and `memory` is the checkpoint's by role."""
    params = {"scenario": scenario, "memory": memory.get("controller")}
    if processes and own_process:
        name = f'the controller of "{scenario.name}"'
        process = processes.launch(CONTROL_SIMULATORS["Controller"]["python"], name, **params)
        factory = world.start(process, f"Controller-in-{process.process.pid}")
    else:
        factory = world.start("Controller", **params)
    controller = factory.Entity(name="controller")
    for group in devices.values():
        world.connect(group, controller, "device_measurement")
    return controller
