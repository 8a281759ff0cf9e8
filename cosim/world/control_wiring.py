"""Puts one feeder's controller into the mosaik world, with its facilities if it is distributed.

devices: measurements -> facilities          aggregator: request  -> facilities
facilities: trajectories -> aggregator       both: their accounts -> observer
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cosim.codec import decode, encode
from cosim.distributed.facilities import Share, share_out, without_parameters
from cosim.messages import DeviceMeasurement
from cosim.scenario.resolved import Scenario
from cosim.world.roster import Roster, Workplace, listed

CONTROL_ROLES = {
    "Controller": "cosim.simulators.controller:ControllerSimulator",
    "Aggregator": "cosim.simulators.aggregator:AggregatorSimulator",
    "Facilities": "cosim.simulators.facilities:FacilitySimulator",
    "Observer": "cosim.simulators.observer:ObserverSimulator",
}


class ControlWiring:
    def __init__(
        self, roster: Roster, place: Workplace | None, scenario: Scenario, memory: Any
    ) -> None:
        """Enrol the participants. `place` is the feeder's, and `memory` the controller's."""
        stated = scenario.settings.controller
        self._shares: dict[str, Share] = {}
        if stated.coordination == "central" or not scenario.fleet.by_kind:
            self._controller = roster.enrol("Controller", place, scenario=scenario, memory=memory)
            return
        shares = share_out(scenario.fleet, stated.facility_processes or 1)
        self._shares = {f"line {number}": share for number, share in enumerate(shares)}
        self._facilities = {}
        for line, share in self._shares.items():
            name = f'{listed("facility", "facilities", share.names)} of "{scenario.name}"'
            at = roster.shared_place(line, name) if stated.facility_processes else place
            own = replace(scenario, fleet=share.fleet)
            self._facilities[line] = roster.enrol("Facilities", at, scenario=own)
        blind = replace(scenario, fleet=without_parameters(scenario.fleet))
        lines = {line: share.ports for line, share in self._shares.items()}
        self._controller = roster.enrol(
            "Aggregator", place, scenario=blind, memory=memory, lines=lines
        )
        self._observer = roster.enrol("Observer", None, commit_steps=stated.commit_steps)

    def connect(self, world: Any, devices: Mapping[str, Any]) -> dict[str, Any]:
        """The entities that report, by role. `devices` are the plant's entities by kind."""
        controller = self._controller.entity("controller")
        if not self._shares:
            for group in devices.values():
                world.connect(group, controller, "device_measurement")
            return {"controller": controller}
        observer = self._observer.entity("observer")
        world.connect(controller, observer, "progress")
        for name, share in self._shares.items():
            facilities = self._facilities[name].entity("facilities")
            line, own_part = self._controller.entity(name), partial(_own_part, share)
            for kind in share.devices_by_kind:
                world.connect(devices[kind], facilities, "device_measurement", transform=own_part)
            world.connect(line, facilities, "request")
            world.connect(facilities, line, "trajectories", weak=True)
            world.connect(controller, facilities, "step_over")
            world.connect(facilities, observer, "ledger")
        return {"controller": controller, "observer": observer}


def _own_part(share: Share, payload: Any) -> Any:
    return encode(share.own_part(decode(DeviceMeasurement, payload)))
