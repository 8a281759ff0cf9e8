"""The power flows that `validate` tries, and each model's error in them by cause."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import RunError
from cosim.grid.feeder import Feeder
from cosim.grid.network import Loading
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.reader import Command
from cosim.grid.watch import Reading
from cosim.optimize.period import idle_positions
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario
from cosim.studies.linearizations import MODELS, Linearization, load_ports

CAUSES = ("linearizing", "load_models", "taps", "total")
LEVELS = np.arange(-20, 41) / 20
_CONSTANT_POWER = "batchedit load..* model=1 vminpu=0.3 vlowpu=0.2 vmaxpu=3"


class Case(NamedTuple):
    level: float
    loading: Loading
    kva: Complexes


class Errors(NamedTuple):
    """The model less OpenDSS. Arrays begin with the axes (models, causes); NaN if unsolved."""

    voltage_pct: Floats
    current_a: Complexes
    import_kw: Floats
    transformer_pct: Complexes
    """The current in each winding, in % of its rating."""
    unbalance_pct: Complexes
    """V2 / V1, in percentage points."""
    truth: Reading | None
    """With the feeder's own load models, and its controls held."""
    controls_moved: int


class Bench:
    """A step's feeder under three conditions. Each adds one cause of error to the one before."""

    def __init__(self, scenario: Scenario, step: int) -> None:
        self._scenario, self._step, self.loading = scenario, step, scenario.loading(step)
        fleet, across = scenario.fleet, scenario.settings.feeder.voltage_across
        self._sizes = np.concatenate([[], *(fleet.as_modelled(k).port_kva for k in fleet.by_kind)])
        ports = list(fleet.ports)
        if not ports:
            at_loads = load_ports(scenario.network)
            ports, self._sizes = list(at_loads), np.array(list(at_loads.values()))
        self._open = partial(Feeder, scenario.model, scenario.network, ports, across)
        self.feeder, self._moving = self._open(), self._open()
        *_, self.settings = idle_positions(scenario, self.feeder, step + 1)
        edit = Command(_CONSTANT_POWER, scenario.model.name, 0)
        plain = replace(scenario.model, commands=(*scenario.model.commands, edit))
        network = replace(scenario.network, background=read_network(plain).background)
        self._constant_power = Feeder(plain, network, ports, across)
        self._constant_power.hold(self.settings)
        self.point = self.feeder.solve(self.loading)
        self._models = [
            [Linearization(feeder, ports, point, name) for name in MODELS]
            for feeder in (self._constant_power, self.feeder)
            for point in [feeder.solve(self.loading)]
        ]

    def load_cases(self) -> Iterator[Case]:
        """All loads together, from as much generation as there is load, to twice the load."""
        for level in LEVELS.tolist() if self.loading.scale else ():
            loading = replace(self.loading, scale=level * self.loading.scale)
            yield Case(level, loading, self.feeder.no_injection)

    def injection_cases(self) -> Iterator[Case]:
        """Active power at the ports, shared by size, from drawing it to reversing the flow."""
        unit_kw = max(abs(self.point.reading.import_kw), float(self._sizes.sum()) / 2)
        for total_kw in (unit_kw * LEVELS).tolist() if self._sizes.any() else ():
            yield Case(total_kw, self.loading, total_kw * self._sizes / self._sizes.sum() + 0j)

    def dispatch_cases(self, count: int) -> Iterator[Case]:
        """Random set-points, cut to the devices' limits by their own physics."""
        scenario, fleet = self._scenario, self._scenario.fleet
        kinds = [(fleet.as_modelled(kind), ports) for kind, ports in fleet.port_slices.items()]
        now, random = scenario.outlook(self._step, 1), stream(scenario.settings.seed, "validate")
        for _ in range(count if kinds else 0):
            # Independent draws would cancel in the sum, so devices also move together.
            together, common = random.random(), random.uniform(-1, 1, (2, 1))
            own = random.uniform(-1, 1, (2, len(self._sizes)))
            p_kw, q_kvar = self._sizes * (together * common + (1 - together) * own)
            done = [
                kind.apply(kind.initial_state(), p_kw[at], q_kvar[at], now) for kind, at in kinds
            ]
            kva = np.concatenate([outcome.p_kw + 1j * outcome.q_kvar for outcome in done])
            yield Case(float(kva.real.sum()), self.loading, kva)

    def errors(self, case: Case) -> Errors:
        held = self._solve(self.feeder, case)
        self._moving.hold(self.settings)
        moved = self._solve(self._moving, case, settle=True) if self.settings else held
        truths = (self._solve(self._constant_power, case), held, moved)
        plain, own = (
            [m.model.predict(m.inputs(case.loading, case.kva)[None])[0] for m in models]
            for models in self._models
        )
        conditions = [
            np.array([_difference(reading, truth) for reading in predicted])
            for predicted, truth in zip((plain, own, own), truths, strict=True)
        ]
        causes = np.stack([conditions[0], *np.diff(conditions, axis=0), conditions[2]], axis=1)
        voltage, phasors, imported = np.split(causes, [len(own[0].voltage_pu), -1], axis=-1)
        changed = len(set(self._moving.settings) - set(self.settings)) if moved else 0
        watch = self.feeder.watch
        return Errors(
            voltage.real,
            phasors[..., watch.lines],
            imported.real,
            100 * phasors[..., watch.windings] / watch.rating_a[watch.windings],
            100 * phasors[..., watch.buses],
            held,
            changed,
        )

    def _solve(self, feeder: Feeder, case: Case, settle: bool = False) -> Reading | None:
        try:
            if settle:
                feeder.settle(case.loading, case.kva)
            return feeder.solve(case.loading, case.kva, self.point.volts).reading
        except RunError:
            if settle:  # controls that hunt stop anywhere, unknown to the engine's record
                self._moving = self._open()
            return None


def _difference(predicted: Reading, truth: Reading | None) -> Complexes:
    if truth is None:
        return np.full(len(predicted.voltage_pu) + len(predicted.phasors) + 1, np.nan, complex)
    voltage_pct = 100 * (predicted.voltage_pu / truth.voltage_pu - 1)
    imported = [predicted.import_kw - truth.import_kw]
    return np.concatenate([voltage_pct, predicted.phasors - truth.phasors, imported])
