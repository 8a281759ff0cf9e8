"""Draws trajectories in an envelope, and disaggregates each as the proof of Proposition 1 does."""

from collections.abc import Iterable, Sequence

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.grid.opendss.controls import Settings
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check
from cosim.verification.devices import batched_device_checks
from cosim.verification.network import Flow, Flows, delivery_check, network_checks

SHARES = np.linspace(0, 1, 33)
"""A step's dispatch depends on one number, so power flows at these serve every trajectory."""


def draw(count: int, steps: int, seed: int) -> tuple[Floats, list[str]]:
    """Where each trajectory lies, from 0 at the lower bound to 1 at the upper, and its shape.

    Uniform draws average out, so they seldom test an energy limit. Every other one therefore jumps
    between the bounds, some at each step and some rarely. A larger count adds to a smaller one's.
    """
    random = stream(seed, "verification").random((count, steps + 1))
    places, eagerness = random[:, 1:], random[:, :1]
    jumps = places < eagerness
    jumps[:, 0] = places[:, 0] < 0.5
    places[::2] = jumps[::2].cumsum(axis=1) % 2
    return places, ["uniform" if index % 2 else "jumping" for index in range(count)]


class MonteCarlo:
    def __init__(
        self,
        scenario: Scenario,
        positions: Sequence[Settings],
        kva: Complexes,
        import_kw: Floats,
        phase: int | None,
        count: int,
    ) -> None:
        """`kva` and `import_kw` hold the lower and the upper trajectory, as they are reported."""
        self._scenario, self._kva = scenario, kva
        self._flows = flows = Flows(scenario, positions, phase)
        self._width_kw = import_kw[1] - import_kw[0]
        places, self.shapes = draw(count, len(positions), scenario.settings.seed)
        self.command_kw: Floats = import_kw[0] + places * self._width_kw
        self._shares = np.empty_like(places)
        self._between = np.empty((len(Flow._fields), *places.shape))
        for step, (lower, upper) in enumerate(zip(*kva, strict=True)):
            sampled = flows.in_own_model(step, lower + SHARES[:, None] * (upper - lower))
            shares = _delivering(sampled[0], self.command_kw[:, step], places[:, step])
            self._shares[:, step] = shares
            self._between[..., step] = [np.interp(shares, SHARES, row) for row in sampled]

    def dispatch(self, trajectories: Indices) -> Complexes:
        lower, upper = self._kva
        return np.asarray(lower + self._shares[trajectories, :, None] * (upper - lower))

    def by_construction(self) -> list[Check]:
        """Every trajectory against every limit."""
        devices = batched_device_checks(self._scenario, self.dispatch, len(self._shares))
        return [*devices, *self._on_network(Flow(*self._between), self.command_kw)]

    def replay(self, trajectories: Indices) -> Iterable[Check]:
        """Some trajectories in OpenDSS, with a power flow of their own at every step."""
        by_step = enumerate(self.dispatch(trajectories).swapaxes(0, 1))
        flows = np.stack([self._flows.in_opendss(step, kva) for step, kva in by_step], axis=-1)
        return self._on_network(Flow(*flows), self.command_kw[trajectories])

    def _on_network(self, flow: Flow, command_kw: Floats) -> list[Check]:
        delivery = delivery_check(flow.import_kw, command_kw, self._width_kw)
        return [delivery, *network_checks(self._scenario, flow)]


def _delivering(import_kw: Floats, command_kw: Floats, places: Floats) -> Floats:
    """The proof's coefficient. In AC the import is no straight line in it, so it is looked up."""
    # Losses can make the import dip on the way, so take the first stretch that passes the command.
    after = np.searchsorted(np.maximum.accumulate(import_kw), command_kw).clip(1, len(SHARES) - 1)
    start_kw, rise_kw = import_kw[after - 1], np.diff(import_kw)[after - 1]
    within = (command_kw - start_kw) / np.where(rise_kw > 0, rise_kw, np.inf)
    found = SHARES[after - 1] + SHARES[1] * within.clip(0, 1)
    miss_kw, plain_miss_kw = (
        np.abs(np.interp(shares, SHARES, import_kw) - command_kw) for shares in (found, places)
    )
    return np.where(plain_miss_kw <= miss_kw + 1e-3, places, found)
