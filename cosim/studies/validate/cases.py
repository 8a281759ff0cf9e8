"""The power flows that `validate` tries around an operating point."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.grid.network import Loading
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario
from cosim.studies.validate.operating_point import FeederState

LEVELS = np.arange(-20, 41) / 20


class FlowCase(NamedTuple):
    level: float
    loading: Loading
    kva: Complexes


def load_cases(state: FeederState) -> Iterator[FlowCase]:
    """All loads together, from as much generation as there is load, to twice the load."""
    for level in LEVELS.tolist() if state.loading.scale else ():
        yield FlowCase(level, replace(state.loading, scale=level * state.loading.scale), state.kva)


def injection_cases(state: FeederState, port_kva: Floats, import_kw: float) -> Iterator[FlowCase]:
    """More active power at the ports, shared by size, from drawing it to reversing the flow."""
    unit_kw = max(abs(import_kw), float(port_kva.sum()) / 2)
    for total_kw in (unit_kw * LEVELS).tolist() if port_kva.any() else ():
        yield FlowCase(total_kw, state.loading, state.kva + total_kw * port_kva / port_kva.sum())


def dispatch_cases(
    scenario: Scenario, state: FeederState, port_kva: Floats, count: int
) -> Iterator[FlowCase]:
    """Random set-points, cut to the devices' limits by their own physics."""
    fleet = scenario.fleet
    kinds = [(fleet.as_modelled(kind), ports) for kind, ports in fleet.port_slices.items()]
    now, random = scenario.outlook(state.step, 1), stream(scenario.settings.seed, "validate")
    for _ in range(count if kinds else 0):
        # Independent draws would cancel in the sum, so devices also move together.
        together, common = random.random(), random.uniform(-1, 1, (2, 1))
        own = random.uniform(-1, 1, (2, len(port_kva)))
        p_kw, q_kvar = port_kva * (together * common + (1 - together) * own)
        done = [kind.apply(kind.initial_state(), p_kw[at], q_kvar[at], now) for kind, at in kinds]
        kva = np.concatenate([outcome.p_kw + 1j * outcome.q_kvar for outcome in done])
        yield FlowCase(float(kva.real.sum()), state.loading, kva)
