"""Gathers the feeders' participants into a few simulators: one for each role, wherever it runs."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cosim.scenario.system import System
from cosim.world.processes import OwnProcess, Processes, RemoteSimulator

BUNDLE = "cosim.simulators.bundle:Bundle"
NAMES_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Workplace:
    """A process that is yet to start."""

    name: str


@dataclass(eq=False)
class Enrolled:
    """A participant. It has entities once the roster has started."""

    key: str
    params: dict[str, Any]
    place: Workplace | None
    factory: Any = field(default=None, init=False)

    def entity(self, name: str) -> Any:
        return self.factory.Entity(name=f"{self.key}/{name}")


class Roster:
    """Enrol all participants, then `launch` the processes, and then `start` the simulators."""

    def __init__(self, roles: Mapping[str, str]) -> None:
        """`roles` gives each role's class as `module:Class`."""
        self._roles, self._shared_places = roles, dict[str, Workplace]()
        self._simulators: defaultdict[tuple[str, bool], list[Enrolled]] = defaultdict(list)
        self._processes: dict[Workplace, OwnProcess] = {}

    def enrol(self, role: str, place: Workplace | None, /, **params: Any) -> Enrolled:
        """`params` are those of the role's `set_up`. Without a place, it runs in this process."""
        members = self._simulators[role, place is not None]
        members.append(Enrolled(str(len(members)), params, place))
        return members[-1]

    def shared_place(self, key: str, name: str) -> Workplace:
        """The process of all who ask with this key. The first of them names it."""
        return self._shared_places.setdefault(key, Workplace(name))

    def launch(self, processes: Processes) -> None:
        """Return at once, so that the processes set up side by side."""
        bundles = defaultdict(list)
        for (role, _), members in self._simulators.items():
            for place in filter(None, dict.fromkeys(one.place for one in members)):
                bundles[place].append((BUNDLE, self._bundle(role, members, place)))
        self._processes = {at: processes.launch(at.name, held) for at, held in bundles.items()}

    def start(self, world: Any) -> None:
        """Those of this process come first, while the others are still setting up."""
        for (role, remote), members in sorted(self._simulators.items(), key=lambda at: at[0][1]):
            if remote:
                homes = {one.key: self._processes[one.place] for one in members if one.place}
                simulator = RemoteSimulator(
                    list(dict.fromkeys(homes.values())), partial(_home, homes)
                )
                factory = world.start(simulator, f"{role}-remote")
            else:
                factory = world.start(
                    "Bundle", f"{role}-local", **self._bundle(role, members, None)
                )
            for one in members:
                one.factory = factory

    def _bundle(self, role: str, members: list[Enrolled], at: Workplace | None) -> dict[str, Any]:
        params = {one.key: one.params for one in members if one.place is at}
        return {"role": self._roles[role], "members": params}


def _home(homes: Mapping[str, OwnProcess], entity: str) -> OwnProcess:
    return homes[entity.partition("/")[0]]


def feeder_places(system: System) -> dict[str, Workplace]:
    """With `processes`, the feeders are dealt to one for each core, the largest first."""
    if not system.processes:
        return {}
    sizes = {
        name: 1 + len(one.fleet.ports) * one.settings.controller.horizon_steps
        for name, one in system.feeders.items()
    }
    hands: list[list[str]] = [[] for _ in range(min(usable_cores(), len(sizes)))]
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        min(hands, key=lambda hand: sum(map(sizes.__getitem__, hand))).append(name)
    places = (Workplace(listed("feeder", "feeders", hand)) for hand in hands)
    return {name: place for hand, place in zip(hands, places, strict=True) for name in hand}


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a cluster may grant only some of the machine's
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def listed(one: str, several: str, names: Sequence[str]) -> str:
    shown = ", ".join(f'"{name}"' for name in names[:NAMES_SHOWN])
    more = f" and {len(names) - NAMES_SHOWN} more" * (len(names) > NAMES_SHOWN)
    return f"{one if len(names) == 1 else several} {shown}{more}"
