"""Starts one feeder's controller in the mosaik world, and tells it of the devices."""

from collections.abc import Mapping
from typing import Any

from cosim.scenario.resolved import Scenario

CONTROL_SIMULATORS: Any = {
    "Controller": {"python": "cosim.simulators.controller:ControllerSimulator"},
}


def start_controller(
    world: Any, scenario: Scenario, devices: Mapping[str, Any], memory: Mapping[str, Any]
) -> Any:
    """`devices` are the plant's entities by kind, and `memory` is the checkpoint's by role."""
    factory = world.start("Controller", scenario=scenario, memory=memory.get("controller"))
    controller = factory.Entity(name="controller")
    for group in devices.values():
        world.connect(group, controller, "device_measurement")
    return controller
