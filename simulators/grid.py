"""The transmission system's AC power flow as a mosaik simulator."""

from cosim.codec import decode
from cosim.scenario.system import System
from cosim.transmission.ac_grid import AcGrid
from cosim.transmission.flow_messages import FlowAnswer, FlowQuery
from cosim.transmission.voltage_support import support_voltages

from .participant import Inbox, Outbox, Participant, only


class GridSimulator(Participant):
    receives = ("query",)
    sends = ("flows",)

    def set_up(self, system: System) -> None:
        self._grid = AcGrid(system)

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        query = decode(FlowQuery, only(inbox["grid"]["query"]))
        if query.ranges is None:
            return {"grid": {"flows": FlowAnswer(tuple(map(self._grid.solve, query.requests)))}}
        mvar, flow = support_voltages(self._grid, query.requests[0], query.ranges)
        return {"grid": {"flows": FlowAnswer((flow,), mvar)}}
