"""The controller as an aggregator: each iteration is a message to the facilities, and one back."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim import status
from cosim.arrays import Floats, Indices
from cosim.distributed.coordinator import Distributed
from cosim.distributed.facilities import Request
from cosim.scenario.resolved import Scenario

from .controller import ControllerSimulator
from .conversation import Conversation
from .participant import Inbox, Outbox, only


class AggregatorSimulator(ControllerSimulator):
    """Besides `controller` it has one entity, a line, to each simulator of facilities."""

    receives = ("prices", "command", "feeder_measurement", "trajectories")
    sends = (*ControllerSimulator.sends, "request", "progress", "step_over")

    def set_up(  # type: ignore[override]
        self, scenario: Scenario, memory: dict[str, Any] | None, lines: dict[str, Indices]
    ) -> None:
        """`lines` gives the ports behind each line."""
        self._lines = lines
        self._distributed = Distributed(scenario, self._ask, memory and memory["distributed"])
        super().set_up(scenario, memory, self._distributed)
        self._conversation: Conversation[Outbox] = Conversation()

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        if "controller" in inbox:
            return self._conversation.start(lambda: self._decide(step, inbox))
        return self._conversation.reply(inbox)

    def finalize(self) -> None:
        if hasattr(self, "_conversation"):  # mosaik calls this also when `set_up` failed
            self._conversation.close()

    def _decide(self, step: int, inbox: Inbox) -> Outbox:
        outbox, distributed = super().answer(step, inbox), self._distributed
        box = outbox.get("controller", {})
        if report := box.get("report"):
            flags = report.flags + (() if distributed.always_converged else (status.UNCONVERGED,))
            memory = report.memory | {"distributed": distributed.memory}
            box["report"] = replace(report, flags=flags, memory=memory)
            box["progress"], box["step_over"] = distributed.rows, step
            distributed.clear_record()
        return outbox

    def _ask(self, request: Request) -> Floats:
        replies = self._conversation.ask(
            {line: {"request": request.at(ports)} for line, ports in self._lines.items()}
        )
        answer_kw = np.empty_like(request.signal.target_kw)
        for line, ports in self._lines.items():
            answer_kw[..., ports] = only(replies[line]["trajectories"])
        return answer_kw
