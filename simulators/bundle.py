"""One role of many feeders as one mosaik simulator.

After each step of a simulator, mosaik's scheduler looks at every pair of them. So their number
must not grow with the feeders.
"""

import pkgutil
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import mosaik_api_v3

from .participant import Inbox, Participant


class Bundle(mosaik_api_v3.Simulator):
    """Its members share nothing. Each sees only its own entities, under their plain names."""

    def __init__(self) -> None:
        meta: Any = {"api_version": "3.0", "type": "event-based", "models": {}}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self._members: dict[str, Participant] = {}
        self._stepped: list[str] = []
        self._time = -1

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        """`role` is a participant's `module:Class`, and `members` holds each one's parameters."""
        self._role: type[Participant] = pkgutil.resolve_name(sim_params["role"])
        for key, params in sim_params["members"].items():
            self._members[key] = member = self._role()
            self.meta = member.init(sid, time_resolution, **params)
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> Any:
        return [{"eid": model_params["name"], "type": model}]

    def setup_done(self) -> None:
        for member in self._members.values():
            member.setup_done()

    def step(self, time: int, inputs: Any, max_advance: int) -> int | None:
        opening = self._role.opens_step and time != self._time
        inboxes, self._time = _by_member(inputs), time
        self._stepped = [key for key in self._members if opening or key in inboxes]
        for key in self._stepped:
            self._members[key].step(time, inboxes.get(key, {}), max_advance)
        return time + 1 if opening else None

    def get_data(self, outputs: Any) -> Any:
        wanted = _by_member(outputs)
        return {
            f"{key}/{entity}": box
            for key in self._stepped
            for entity, box in self._members[key].get_data(wanted.get(key, {})).items()
        }

    def finalize(self) -> None:
        for member in self._members.values():
            member.finalize()  # type: ignore[no-untyped-call]


def _by_member(by_entity: Mapping[str, Any]) -> dict[str, Inbox]:
    found: defaultdict[str, Inbox] = defaultdict(dict)
    for name, value in by_entity.items():
        key, _, entity = name.partition("/")
        found[key][entity] = value
    return found
