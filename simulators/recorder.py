"""The recorder as a mosaik simulator, with one entity for each feeder."""

from cosim.codec import decode
from cosim.messages import Report
from cosim.store.recorder import Recorder

from .participant import Inbox, Outbox, Participant


class RecorderSimulator(Participant):
    receives = ("report",)
    sends = ("row",)

    def set_up(self, recorder: Recorder, roles: dict[str, str]) -> None:
        """`roles` names each sender by mosaik's full id, in the order in which its rows stand."""
        self._recorder, self._roles = recorder, roles

    def setup_done(self) -> None:
        self._recorder.start_clock()

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        reports: dict[str, dict[str, Report]] = {}
        feeder_of = {sender: feeder for feeder, mail in inbox.items() for sender in mail["report"]}
        for sender, role in self._roles.items():
            if (feeder := feeder_of.get(sender)) is not None:
                report = decode(Report, inbox[feeder]["report"][sender])
                reports.setdefault(feeder, {})[role] = report
        return {name: {"row": row} for name, row in self._recorder.record(step, reports).items()}
