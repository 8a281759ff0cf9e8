"""What a feeder is made of, apart from the engine that solves it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Floats, Indices, Sparse
from cosim.grid.background import Background

GROUND = -1  # as an index into a node vector with a zero appended


class Port(NamedTuple):
    """A pair of nodes of one bus. Wye, delta, split-phase and four-wire are all this one case."""

    bus: str
    node: int
    return_node: int

    def __str__(self) -> str:
        return f"{self.bus}.{self.node}.{self.return_node}"


@dataclass(frozen=True)
class Bus:
    name: str
    phases: tuple[int, ...]
    """The energized nodes; none on a dead section."""
    neutral: int
    """The node that carries the neutral, or 0 for ground."""
    grounded: bool
    """False behind a delta winding, where voltages to ground float."""
    base_v: float
    xy: tuple[float, float] | None
    high_leg: int = 0
    """On a four-wire delta, the node opposite the grounded centre tap. `base_v` is a half's."""
    corner_grounded: bool = False
    """True on a delta whose third phase is the ground."""


@dataclass(frozen=True)
class Load:
    name: str
    load_class: int
    kw: float
    kvar: float
    ports: tuple[Port, ...]
    multiplier: float = 1.0
    """The model's own growth, times its LoadMult if that applies to this load."""
    has_fixed_kvar: bool = False
    """True for models 6 and 7, whose kvar follows no shape."""


@dataclass(frozen=True)
class Branch:
    element: str
    from_bus: str
    to_bus: str


@dataclass(frozen=True)
class Loading:
    """What drives the feeder at one step, apart from the controlled devices."""

    scale: float = 1.0
    """Multiplies the model's own LoadMult."""
    load_factors: tuple[float, ...] = ()
    """A further factor on each of `Network.loads`; empty where all are 1."""
    source_pu: float | None = None
    """The first source's voltage; the others move in proportion. None keeps the model's."""
    kvar_factors: tuple[float, ...] = ()
    """Takes the place of `load_factors` for the loads' kvar; empty where the two agree."""
    shaped: tuple[float, ...] = ()
    """The value of each of `Network.shaped`; empty keeps the model's."""
    clock_h: float | None = None
    """OpenDSS's hour, for the capacitors that switch by the clock."""


class Property(NamedTuple):
    """A number of the model that follows a shape, other than a load's power."""

    element: str
    key: str
    stated: float


class Source(NamedTuple):
    element: str
    pu: float
    norton_amps: Complexes
    base_v: float
    """From phase to ground, at 1 pu. It can differ from the base of its bus."""


class Convergence(NamedTuple):
    """What a model's power flow can reach, and how soon."""

    usual_iterations: int = 12
    """A solve that takes more than these is watched for a stall."""
    further_iterations: int = 0
    """For a model that stalls: made after the loose tolerance is met, in place of the tight one."""

    @property
    def stalls(self) -> bool:
        return self.further_iterations > 0


class Winding(NamedTuple):
    """One phase of one winding of a transformer."""

    name: str
    """As in `transformer.winding.node`."""
    element: str
    conductors: tuple[int, ...]
    """The element's conductors whose currents add up to this one."""
    rating_a: float


class Primitive(NamedTuple):
    """One element's admittance between its own conductors."""

    element: str
    nodes: Indices
    siemens: Complexes


@dataclass(frozen=True, eq=False)
class Network:
    node_names: tuple[str, ...]
    buses: dict[str, Bus]
    branches: tuple[Branch, ...]
    loads: tuple[Load, ...]
    background: Background
    reference_volts: Complexes
    """The solution with loads as admittances: it tells live from dead, and starts each solve."""
    fixed_admittance: Sparse
    """Siemens, of the source and every passive element that no control moves."""
    source_admittance: Sparse
    sources: tuple[Source, ...]
    shunt_admittance: Sparse
    """The part of `fixed_admittance` that OpenDSS does not count among its losses."""
    conductor_names: tuple[str, ...]
    conductor_admittance: Sparse
    """Node volts to amps in each phase conductor of each rated line, at its first terminal."""
    conductor_rating_a: Floats
    windings: tuple[Winding, ...]
    winding_admittance: Sparse
    """Node volts to amps in each winding. The rows of regulators are zero: their taps move."""
    frequency_hz: float
    notes: tuple[str, ...]
    resources: dict[str, int]
    """How many Generator, PVSystem and Storage elements are part of the background."""
    warnings: tuple[str, ...] = ()
    """What the model holds that a run does not reproduce."""
    default_ratings: tuple[str, ...] = ()
    """The lines and transformers to which the model gives no rating."""
    controls_act: bool = True
    """False keeps regulators and capacitors as the script left them."""
    has_clock: bool = False
    """Whether some capacitor switches by the time."""
    shaped: tuple[Property, ...] = ()
    convergence: Convergence = Convergence()  # noqa: RUF009  (a tuple)
    fixed_elements: tuple[Primitive, ...] = ()
    """The passive elements of `fixed_admittance`, one by one."""

    @property
    def source_amps(self) -> Complexes:
        """The Norton current of the sources, at the model's voltages."""
        return self.norton_amps(Loading())

    @property
    def source_pu(self) -> float:
        return self.sources[0].pu

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}

    def load_kva(self, loading: Loading) -> Complexes:
        """What each load is set to, before LoadMult."""
        kw, kvar = np.array([(load.kw, load.kvar) for load in self.loads]).reshape(-1, 2).T
        kvar_factors = loading.kvar_factors or loading.load_factors or 1.0
        return np.asarray(kw * (loading.load_factors or 1.0) + 1j * kvar * kvar_factors)

    @cached_property
    def nominal_load_kw(self) -> float:
        return sum(abs(load.kw) for load in self.loads)

    def port_nodes(self, ports: Sequence[Port]) -> Indices:
        """The two node indices of each port, shaped (ports, 2)."""
        pairs = [
            [self.node_index[f"{bus}.{node}"] if node else GROUND for node in nodes]
            for bus, *nodes in ports
        ]
        return np.array(pairs, dtype=int).reshape(-1, 2)

    def incidence(self, port_nodes: Indices) -> Sparse:
        """The matrix that takes node volts to port volts: the paper's L, for any connection."""
        ports, ends = np.nonzero(port_nodes != GROUND)
        shape = (len(port_nodes), len(self.node_names))
        return sp.csr_array((1.0 - 2 * ends, (ports, port_nodes[ports, ends])), shape=shape)

    def settings_of(self, loading: Loading) -> dict[tuple[str, str], float]:
        """Each source's voltage and each shaped property, by element and key."""
        values = {(source.element, "pu"): source.pu for source in self.sources}
        shaped = loading.shaped or [stated for _, _, stated in self.shaped]
        values |= {(one.element, one.key): v for one, v in zip(self.shaped, shaped, strict=True)}
        if loading.source_pu is not None:
            for element, pu, *_ in self.sources:
                values[element, "pu"] = loading.source_pu * (pu / self.source_pu)
        return values

    def norton_amps(self, loading: Loading) -> Complexes:
        values = self.settings_of(loading)
        parts = [amps * (values[element, "pu"] / pu) for element, pu, amps, _ in self.sources if pu]
        return np.asarray(sum(parts))


def volts_across(port_nodes: Indices, volts: Complexes) -> Complexes:
    with_ground = np.append(volts, 0)
    return np.asarray(with_ground[port_nodes[:, 0]] - with_ground[port_nodes[:, 1]])


def winding_rows(windings: Sequence[Winding], elements: Iterable[Primitive], size: int) -> Sparse:
    """Node volts to amps in each winding of these elements, and zero in the others."""
    by_name = {primitive.element.lower(): primitive for primitive in elements}
    rows, columns, siemens = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
    for row, winding in enumerate(windings):
        if primitive := by_name.get(winding.element):
            wired = primitive.nodes != GROUND
            rows.append(np.full(wired.sum(), row))
            columns.append(primitive.nodes[wired])
            siemens.append(primitive.siemens[list(winding.conductors)].sum(axis=0)[wired])
    places = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(siemens), places), shape=(len(windings), size))
