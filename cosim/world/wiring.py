"""Wires the mosaik world.

One step, as a same-time loop:

    0. operator: prices, feeder and devices: measurements -> controller
    1. with schedules, in rounds: operator: trial -> controller: schedules -> operator
    2. controller (EPA): offer -> operator: command, once all have offered -> controller (PD)
    3. controller: set-points -> devices: injections -> feeder (power flow) -> its passive twin
    4. with a power system, feeder and twin: import -> operator (balancing)
    5. in AC, in rounds: operator -> grid: voltages -> operator -> feeder, which measures again

With ticks, one simulator holds the devices and the feeder, and runs all the ticks of part 3.
The recorder and other people's simulators stand outside the loop, so they step once, and hear
only what was said last. Each role of the feeders is one simulator; see `roster.py`.
"""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mosaik

from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.store.journal import Checkpoint
from cosim.store.recorder import WHOLE_SYSTEM, Recorder
from cosim.world.control_wiring import CONTROL_ROLES, ControlWiring
from cosim.world.event_loop import cancel_tasks, own_event_loop
from cosim.world.federate import FEDERATE_SIMULATORS, connect_federate, joined, under_command
from cosim.world.mosaik_leak import forget_cancelled_waits
from cosim.world.processes import Processes
from cosim.world.roster import BUNDLE, Enrolled, Roster, Workplace, feeder_places
from cosim.world.third_party import GATEWAYS, connect_simulators

FEEDER_ROLES = {
    "Feeder": "cosim.simulators.feeder:FeederSimulator",
    "Devices": "cosim.simulators.devices:DeviceSimulator",
    "TickedPlant": "cosim.simulators.ticked_plant:TickedPlantSimulator",
    **CONTROL_ROLES,
    "Passive": "cosim.simulators.passive:PassiveSimulator",
}
SIMULATORS: Any = {
    "Bundle": {"python": BUNDLE},
    "Operator": {"python": "cosim.simulators.operator:OperatorSimulator"},
    "Grid": {"python": "cosim.simulators.grid:GridSimulator"},
    "Recorder": {"python": "cosim.simulators.recorder:RecorderSimulator"},
    **GATEWAYS,
    **FEDERATE_SIMULATORS,
}
MAX_EXCHANGES_PER_STEP = 1_000_000


def simulate(
    system: System,
    recorder: Recorder,
    start: Checkpoint,
    earlier_rows: Mapping[str, Sequence[Mapping[str, Any]]],
) -> None:
    """Run from `start` to the last step.

    `earlier_rows` holds each feeder's rows of `steps.csv` before `start`.
    """
    with (
        tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as scratch,
        joined(system) as federate,
        own_event_loop() as loop,
        Processes() as processes,
        mosaik.World(
            SIMULATORS,
            time_resolution=system.timeline.step.total_seconds(),
            cache=False,
            max_loop_iterations=MAX_EXCHANGES_PER_STEP,
            skip_greetings=True,
            configure_logging=False,
            asyncio_loop=loop,
        ) as world,
    ):
        with world.group():
            reporters = _wire_loop(world, under_command(system, federate), start, processes)
        roles = {one.full_id: role for group in reporters.values() for role, one in group.items()}
        recording = world.start("Recorder", recorder=recorder, roles=roles)
        for name, by_role in reporters.items():
            desk = recording.Entity(name=name)
            for entity in by_role.values():
                world.connect(entity, desk, "report")
            if scenario := system.feeders.get(name):
                rows = earlier_rows[name]
                connect_simulators(world, scenario, by_role["feeder"], desk, rows, Path(scratch))
                if federate:
                    connect_federate(world, federate, by_role["feeder"], desk, rows)
        forget_cancelled_waits(world)
        try:
            world.run(until=system.timeline.steps, print_progress=False)
        finally:
            cancel_tasks(loop)


def _wire_loop(
    world: Any, system: System, start: Checkpoint, processes: Processes
) -> dict[str, dict[str, Any]]:
    """Return the entities that report, by feeder and role."""
    memories = {name: start.memory.get(name, {}) for name in (*system.feeders, WHOLE_SYSTEM)}
    roster, places = Roster(FEEDER_ROLES), feeder_places(system)
    feeders = {
        name: FeederWiring(roster, places.get(name), scenario, memories[name])
        for name, scenario in system.feeders.items()
    }
    roster.launch(processes)
    operator = world.start("Operator", system=system, memory=memories[WHOLE_SYSTEM].get("operator"))
    whole = operator.Entity(name=WHOLE_SYSTEM)
    world.set_initial_event(whole.sid, start.steps)
    if system.farthest.settings.operator.power_flow == "ac":
        grid = world.start("Grid", system=system).Entity(name="grid")
        world.connect(whole, grid, "query")
        world.connect(grid, whole, "flows", weak=True)
    roster.start(world)
    reporters = {
        name: feeder.connect(world, operator.Entity(name=name), start.steps)
        for name, feeder in feeders.items()
    }
    return reporters | {WHOLE_SYSTEM: {"operator": whole}}


class FeederWiring:
    def __init__(
        self, roster: Roster, place: Workplace | None, scenario: Scenario, memory: Mapping[str, Any]
    ) -> None:
        """Enrol the participants. `memory` is the checkpoint's, by role."""

        def enrol(role: str, own_memory: Any) -> Enrolled:
            return roster.enrol(role, place, scenario=scenario, memory=own_memory)

        self._scenario = scenario
        if scenario.timeline.ticks:
            self._devices = self._feeder = enrol("TickedPlant", memory)
        elif scenario.fleet.by_kind:
            self._devices = enrol("Devices", memory)
        self._control = ControlWiring(roster, place, scenario, memory.get("controller"))
        if not scenario.timeline.ticks:
            self._feeder = enrol("Feeder", memory.get("feeder"))
        self._passive = enrol("Passive", memory.get("passive"))

    def connect(self, world: Any, operator: Any, first_step: int) -> dict[str, Any]:
        """The entities that report, by role."""
        scenario = self._scenario
        devices = {kind: self._devices.entity(kind) for kind in scenario.fleet.by_kind}
        control = self._control.connect(world, devices)
        controller = control["controller"]
        feeder, passive = self._feeder.entity("feeder"), self._passive.entity("passive")
        world.connect(operator, controller, "prices", "command")
        world.connect(controller, operator, "offer", weak=True)
        world.connect(feeder, controller, "feeder_measurement")
        if scenario.timeline.ticks or not devices:
            world.connect(controller, feeder, "setpoints", weak=True)
        else:
            for group in devices.values():
                world.connect(controller, group, "setpoints", weak=True)
                world.connect(group, feeder, "injections")
        for entity in (feeder, *devices.values()):
            world.set_initial_event(entity.sid, first_step)
        world.connect(feeder, passive, "feeder_measurement", ("meter", "feeder_meter"))
        for group in devices.values():
            world.connect(group, passive, ("report", "device_report"))
        stated = scenario.settings.operator
        if scenario.exchanges_schedules:
            world.connect(operator, controller, "trial", "agreement")
            world.connect(controller, operator, "schedules", weak=True)
        if stated.power_flow == "ac":
            world.connect(operator, feeder, "source_pu")
            world.connect(operator, passive, "passive_pu")
        if stated.has_grid:
            world.connect(feeder, operator, "meter", weak=True)
            world.connect(passive, operator, ("meter", "passive_meter"), weak=True)
            world.connect(passive, operator, "passive_forecast", weak=True)
            world.connect(operator, passive, "forecast_steps")
        return {"feeder": feeder, **control, "operator": operator, **devices, "passive": passive}
