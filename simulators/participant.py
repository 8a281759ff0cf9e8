"""What our simulators share. Each step is a same-time loop, in which they answer messages."""

from abc import abstractmethod
from typing import Any, ClassVar, TypeAlias

import mosaik_api_v3

from cosim.codec import encode

Inbox: TypeAlias = dict[str, dict[str, dict[str, Any]]]
"""Payloads by entity, attribute and sender."""
Outbox: TypeAlias = dict[str, dict[str, Any]]
"""Messages by entity and attribute."""


class Participant(mosaik_api_v3.Simulator):
    """An event-based simulator with one model, `Entity`. One tick is one step of the scenario.

    One that belongs to a feeder is written for that feeder alone, and runs in a `Bundle`.
    """

    receives: ClassVar[tuple[str, ...]] = ()
    sends: ClassVar[tuple[str, ...]] = ()
    opens_step: ClassVar[bool] = False
    """True if it speaks first in each step, unasked."""

    def __init__(self) -> None:
        model = {"public": True, "params": ["name"], "attrs": [*self.receives, *self.sends]}
        meta: Any = {"api_version": "3.0", "type": "event-based", "models": {"Entity": model}}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self._outbox: Outbox = {}
        self._opened = -1

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self.set_up(**sim_params)
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> Any:
        return [{"eid": model_params["name"], "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int | None:
        opening = self.opens_step and time != self._opened
        self._opened = time
        self._outbox = self.open(time, inputs) if opening else self.answer(time, inputs)
        return time + 1 if opening else None

    def get_data(self, outputs: Any) -> Any:
        return {
            entity: {name: encode(sent) for name, sent in box.items() if name in outputs[entity]}
            for entity, box in self._outbox.items()
            if entity in outputs
        }

    @abstractmethod
    def set_up(self, *args: Any, **kwargs: Any) -> None:
        """Take the parameters of `world.start`."""

    def open(self, step: int, inbox: Inbox) -> Outbox:
        """Speak at the start of a step."""
        return {}

    @abstractmethod
    def answer(self, step: int, inbox: Inbox) -> Outbox:
        """React to messages within a step."""


def only(by_sender: dict[str, Any]) -> Any:
    (payload,) = by_sender.values()
    return payload


def entity_of(sender: str) -> str:
    """mosaik names a sender in a bundle `simulator.member/entity`."""
    return sender.partition("/")[2]
