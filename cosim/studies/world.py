"""Wires the mosaik world. No other module of the library imports mosaik.

One step, as a same-time loop:

    0. operator: prices, feeder and devices: measurements -> controller (EPA)
    1. controller: offer -> operator: command -> controller (PD)
    2. controller: set-points -> devices: injections -> feeder (power flow)

The recorder stands outside the loop, so it steps once, with every report.
"""

import asyncio
from collections.abc import Mapping
from typing import Any

import mosaik

from cosim.results.journal import Checkpoint
from cosim.results.recorder import Recorder
from cosim.scenario.resolved import Scenario
from cosim.studies.control_wiring import CONTROL_SIMULATORS, start_controller

SIMULATORS: Any = {
    "Feeder": {"python": "cosim.simulators.feeder:FeederSimulator"},
    "Devices": {"python": "cosim.simulators.devices:DeviceSimulator"},
    **CONTROL_SIMULATORS,
    "Operator": {"python": "cosim.simulators.operator:OperatorSimulator"},
    "Recorder": {"python": "cosim.simulators.recorder:RecorderSimulator"},
}
MAX_EXCHANGES_PER_STEP = 1_000_000


def simulate(feeders: Mapping[str, Scenario], recorder: Recorder, start: Checkpoint) -> None:
    """Run from `start` to the last step. Needs a thread without a running event loop."""
    timeline = next(iter(feeders.values())).timeline
    with mosaik.World(
        SIMULATORS,
        time_resolution=timeline.step_h * 3600,
        cache=False,
        max_loop_iterations=MAX_EXCHANGES_PER_STEP,
        skip_greetings=True,
        configure_logging=False,
    ) as world:
        reporters: list[tuple[str, str, Any]] = []
        with world.group():
            operator = world.start("Operator", feeders=feeders)
            for name, scenario in feeders.items():
                entities = _wire_feeder(world, scenario, operator.Entity(name=name), start)
                reporters += [(name, role, entity) for role, entity in entities.items()]
        roles = {entity.full_id: role for _, role, entity in reporters}
        recording = world.start("Recorder", recorder=recorder, roles=roles)
        desks = {name: recording.Entity(name=name) for name in feeders}
        for name, _, entity in reporters:
            world.connect(entity, desks[name], "report")
        try:
            world.run(until=timeline.steps, print_progress=False)
        finally:
            _cancel_tasks(world.loop)


def _wire_feeder(
    world: Any, scenario: Scenario, operator: Any, start: Checkpoint
) -> dict[str, Any]:
    """Start one feeder's simulators, and return the entities that report, by role."""
    memory = start.memory.get(scenario.name, {})

    def started(simulator: str, role: str, **params: Any) -> Any:
        factory = world.start(simulator, scenario=scenario, memory=memory.get(role), **params)
        return factory.Entity(name=role)

    feeder = started("Feeder", "feeder")
    devices = {kind: started("Devices", kind, kind=kind) for kind in scenario.fleet.by_kind}
    controller = start_controller(world, scenario, devices, memory)
    world.connect(operator, controller, "prices", "command")
    world.connect(controller, operator, "offer", weak=True)
    world.connect(feeder, controller, "feeder_measurement")
    for group in devices.values():
        world.connect(controller, group, "setpoints", weak=True)
        world.connect(group, feeder, "injections")
    for entity in (operator, feeder, *devices.values()):
        world.set_initial_event(entity.sid, start.steps)
    return {"feeder": feeder, "controller": controller, "operator": operator, **devices}


def _cancel_tasks(loop: asyncio.AbstractEventLoop) -> None:
    """When one simulator fails, mosaik leaves the others waiting."""
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
