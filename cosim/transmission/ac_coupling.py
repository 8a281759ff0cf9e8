"""Iterates the feeders' imports against the transmission voltages, within one step."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.errors import CosimWarning
from cosim.messages import Command, Offer
from cosim.scenario.case import listed
from cosim.scenario.system import System
from cosim.transmission.balancing import Balancing
from cosim.transmission.flow_messages import FlowAnswer, FlowQuery, FlowRequest, GridFlow

Meters = Mapping[str, Mapping[str, float]]
RESTING_PU = 1e-5
NEARLY_RESTING_PU = 5e-5  # enough in the last round; a controller's own tolerance makes some noise
MAX_ROUNDS = 15
REDISPATCHED_ROUNDS = 2  # after these the generators' set-points stand, and only the slack moves
UNDAMPED_ROUNDS = 5
_METERS = (("actual_kw", "actual_kvar"), ("passive_kw", "passive_kvar"))


class AcCoupling:
    """Everything here comes in pairs: of the system, and of its twin with passive feeders."""

    def __init__(
        self,
        system: System,
        balancing: Balancing,
        solve: Callable[[FlowQuery], FlowAnswer],
        memory: Mapping[str, Any] | None,
    ) -> None:
        self._balancing, self._solve, self._system = balancing, solve, system
        rated_kva = {
            name: complex(one.network.load_kva(one.loading(0)).sum() * one.loading(0).scale)
            for name, one in system.feeders.items()
        }
        self._import_kva = [rated_kva, rated_kva]
        if memory:
            self._import_kva = [{k: complex(*v) for k, v in one.items()} for one in memory["kva"]]
        self.flows: tuple[GridFlow, ...] = ()
        self.source_pu: list[dict[str, float]] = []
        """What each feeder is to take as its source's voltage."""
        self.at_rest = False

    @property
    def memory(self) -> dict[str, Any]:
        return {"kva": [{k: (v.real, v.imag) for k, v in one.items()} for one in self._import_kva]}

    def open(self, step: int) -> None:
        """The voltages of the new step, while the feeders still draw what they last did."""
        self._step, self.flows = step, ()
        self.restart()
        self.flows = self._solve(FlowQuery(self._dispatched())).flows
        self.source_pu = [self._balancing.source_pu(flow) for flow in self.flows]

    def restart(self) -> None:
        """The commands have changed."""
        self._round, self.at_rest = 0, False

    def supporting(
        self, offers: Mapping[str, Offer], commands: Mapping[str, Command]
    ) -> dict[str, Command]:
        """The commands, with the kvar in this step that keep the voltages within their limits."""
        offset, kva, ranges = self._step - next(iter(commands.values())).step, {}, {}
        for name, offer in offers.items():
            ranges[name] = [self._import_kva[0][name].imag] * 3
            if offer.lower_kvar is not None:
                ranges[name] = [
                    vars(offer)[f"{k}_kvar"][offset] for k in ("lower", "base", "upper")
                ]
            kva[name] = complex(commands[name].import_kw[offset], ranges[name][1])
        request = self._balancing.flow_request(
            self._step, kva, False, self.flows[0], self._import_kva[1]
        )
        answer = self._solve(FlowQuery((request,), self._balancing.reactive_ranges(ranges)))
        assert answer.supporting_mvar is not None
        supporting = dict(commands)
        for name, kvar in self._balancing.kvar_of(answer.supporting_mvar).items():
            if (import_kvar := commands[name].import_kvar) is not None:
                import_kvar = import_kvar.copy()
                import_kvar[offset] = np.clip(kvar, ranges[name][0], ranges[name][2])
                supporting[name] = replace(commands[name], import_kvar=import_kvar)
        return supporting

    def advance(self, meters: Meters) -> bool:
        """Solve for what the feeders drew. True if they must be solved again at new voltages."""
        self._import_kva = [
            {name: complex(read[kw], read[kvar]) for name, read in meters.items()}
            for kw, kvar in _METERS
        ]
        if self._round < REDISPATCHED_ROUNDS:
            self._requests = self._dispatched()
        requests = tuple(map(self._balancing.with_imports, self._requests, self._import_kva))
        self.flows = self._solve(FlowQuery(requests)).flows
        self._round += 1
        found_pu = [self._balancing.source_pu(flow) for flow in self.flows]
        moves_pu = {
            name: max(
                abs(new[name] - old[name])
                for new, old in zip(found_pu, self.source_pu, strict=True)
            )
            for name in meters
        }
        is_last = self._round >= MAX_ROUNDS
        tolerance_pu = NEARLY_RESTING_PU if self._round > UNDAMPED_ROUNDS else RESTING_PU
        self.at_rest = max(moves_pu.values()) <= tolerance_pu
        if is_last and not self.at_rest:
            self._warn({name: pu for name, pu in moves_pu.items() if pu > tolerance_pu})
        if self.at_rest or is_last:
            return False
        share = 0.5 if self._round > UNDAMPED_ROUNDS else 1.0
        self.source_pu = [
            {name: old[name] + share * (new[name] - old[name]) for name in new}
            for new, old in zip(found_pu, self.source_pu, strict=True)
        ]
        return True

    def _dispatched(self) -> tuple[FlowRequest, ...]:
        return tuple(
            self._balancing.flow_request(
                self._step,
                kva,
                bool(twin),
                self.flows[twin] if self.flows else None,
                self._import_kva[1],
            )
            for twin, kva in enumerate(self._import_kva)
        )

    def _warn(self, moves_pu: Mapping[str, float]) -> None:
        buses = sorted({str(self._system.feeders[name].settings.operator.bus) for name in moves_pu})
        warnings.warn(
            f"At step {self._step}, the feeders and the voltages at the buses {listed(buses)} came "
            f"to no rest in {MAX_ROUNDS} rounds. They still differ by "
            f"{max(moves_pu.values()):.2g} pu.",
            CosimWarning,
            stacklevel=1,
        )
