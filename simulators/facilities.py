"""Facilities as a mosaik simulator. Their devices' measurements come straight to them."""

from cosim.codec import decode
from cosim.distributed.facilities import Facilities, Request
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario

from .controller import joined_measurements
from .participant import Inbox, Outbox, Participant, only


class FacilitySimulator(Participant):
    receives = ("device_measurement", "request", "step_over")
    sends = ("trajectories", "ledger")

    def set_up(self, scenario: Scenario) -> None:
        """The scenario holds these facilities' devices only."""
        solver = scenario.settings.controller.solver
        self._facilities = Facilities(scenario.fleet, Forecasts(scenario).outlook, solver)

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail, facilities = inbox["facilities"], self._facilities
        if "device_measurement" in mail:
            facilities.observe(joined_measurements(mail["device_measurement"]))
        if "request" in mail:
            request = decode(Request, only(mail["request"]))
            return {"facilities": {"trajectories": facilities.answer(request)}}
        if "step_over" in mail:
            ledger, facilities.ledger = facilities.ledger, []
            return {"facilities": {"ledger": ledger}}
        return {}
