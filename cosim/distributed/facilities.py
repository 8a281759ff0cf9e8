"""The facilities' side: each solves for its own devices, and answers with a trajectory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.devices.base import DeviceSpec, Outlook
from cosim.devices.fleet import Fleet
from cosim.distributed.proximal import Proximal, Signal
from cosim.errors import RunError
from cosim.messages import DeviceMeasurement
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.problem import Problem
from cosim.optimize.terms import AggregatorTerm, DeviceTerm
from cosim.problems import lasting_reserves, network_losses  # noqa: F401 (a request names their terms)
from cosim.solver.conic import Program


@dataclass(frozen=True, eq=False)
class Request:
    """All that the aggregator tells the facilities. The problem comes only when it is new."""

    problem: Problem | None
    signal: Signal

    def at(self, ports: Indices) -> "Request":
        """The part that concerns some ports."""
        if problem := self.problem:
            costs, constraints = (
                tuple(term.at(ports) for term in terms if isinstance(term, DeviceTerm))
                for terms in (problem.minimize, problem.subject_to)
            )
            problem = replace(problem, minimize=costs, subject_to=constraints)
        return Request(problem, self.signal.at(ports))


def devices_half(problem: Problem) -> Problem:
    """What the facilities are told of a problem."""
    return replace(problem.without(AggregatorTerm), start_kva=None)


class LedgerEntry(NamedTuple):
    """What an answer means to the facilities. It is for the study's record, not the aggregator."""

    cost: float
    comfort_relaxed: Flags


class Facilities:
    """Some facilities in one process.

    Their problems share no variable, so one call of the solver answers for all, and far sooner.
    """

    def __init__(self, fleet: Fleet, forecast: Callable[[int, int], Outlook], solver: str) -> None:
        self._model, self._solver = FleetModel(fleet, forecast), solver
        self.ledger: list[LedgerEntry] = []
        """One entry an answer."""

    def observe(self, measured: DeviceMeasurement) -> None:
        self._model.observe(measured.states, measured.pv)

    def answer(self, request: Request) -> Floats:
        """The injections that suit them best under the signal, shaped like its arrays."""
        if problem := request.problem:
            program = Program()
            self._step, self._part = (
                problem.horizon.first_step,
                self._model.add_to(program, problem),
            )
            self._injections = np.stack([self._part.columns.p, self._part.columns.q])
            self._problem = Proximal(program, self._injections, problem.unit_price, self._solver)
        found = self._problem.solve(request.signal, self._model.unit_kw)
        if found is None:
            raise RunError(
                f"step {self._step}: a facility's own limits contradict each other. Check its "
                "devices' ratings against their states."
            )
        self.ledger.append(LedgerEntry(found.cost, self._part.comfort_relaxed(found.x)))
        return np.asarray(found.x[self._injections])


class Share(NamedTuple):
    """The facilities of one process, with their places in the feeder's fleet."""

    names: list[str]
    fleet: Fleet
    ports: Indices
    devices_by_kind: dict[str, list[int]]

    def own_part(self, measured: DeviceMeasurement) -> DeviceMeasurement:
        states = {
            kind: {name: values[self.devices_by_kind[kind]] for name, values in state.items()}
            for kind, state in measured.states.items()
            if kind in self.devices_by_kind
        }
        return replace(measured, states=states)


def share_out(fleet: Fleet, most: int) -> list[Share]:
    """Whole facilities, dealt to at most so many processes with about equally many ports."""
    members: dict[tuple[bool, str], list[int]] = {}
    for number, device in enumerate(fleet.devices):
        owner = device.spec.facility
        members.setdefault((owner is None, owner or device.name), []).append(number)
    port_counts = np.array([len(device.ports) for device in fleet.devices])
    hands: list[list[int]] = [[] for _ in range(min(most, len(members)))]
    loads = np.zeros(len(hands))
    for numbers in sorted(members.values(), key=lambda own: -port_counts[own].sum()):
        hands[loads.argmin()] += numbers
        loads[loads.argmin()] += port_counts[numbers].sum()
    return [_share(fleet, sorted(hand), port_counts) for hand in hands]


def _share(fleet: Fleet, numbers: Sequence[int], port_counts: Indices) -> Share:
    own = replace(fleet, devices=[fleet.devices[number] for number in numbers])
    names = {device.name for device in own.devices}
    return Share(
        list(dict.fromkeys(device.spec.facility or device.name for device in own.devices)),
        own,
        np.flatnonzero(np.isin(np.repeat(np.arange(len(port_counts)), port_counts), numbers)),
        {
            kind: [k for k, device in enumerate(fleet.by_kind[kind]) if device.name in names]
            for kind in own.by_kind
        },
    )


def without_parameters(fleet: Fleet) -> Fleet:
    """What the aggregator knows of the devices: their names, kinds and ports."""
    blank = DeviceSpec.model_construct()
    return replace(fleet, devices=[replace(device, spec=blank) for device in fleet.devices])
