"""What a device kind provides: parameters, a convex model for the controller, and physics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from pydantic import ConfigDict, Field, model_validator

from cosim.arrays import Floats
from cosim.grid.network import Port
from cosim.section import Section, key_error
from cosim.timeline import Timeline

MAX_DEVICES = 20_000
MAX_RATING = 1e7  # kW or kWh
MAX_RESPONSE_S = 3_600
RESPONSE_KEYS = ("response_s", "delay_s")

State: TypeAlias = dict[str, Floats]
"""What a kind measures and remembers: arrays with one value a device."""


class DeviceSpec(Section):
    """The keys that every kind shares."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str | None = Field(None, min_length=1, max_length=200)
    """Its name in the results. With `count`, the stem of the names. Default: kind and number."""
    bus: str | None = Field(None, min_length=1)
    """Where it connects, as OpenDSS spells it. A bare bus means all its phases."""
    conn: Literal["wye", "delta"] = "wye"
    """Each phase to neutral, or phase to phase."""
    phases: Literal[1, 2, 3] | None = None
    """Needed only for an open delta: 2, on three nodes."""
    balanced: bool = False
    """The same power on each phase. Otherwise each is set on its own."""
    count: int | None = Field(None, ge=0, le=MAX_DEVICES)
    """This many devices: at `bus`, or without one on the terminals of loads drawn by the seed."""
    facility: str | None = Field(None, min_length=1, max_length=200)
    """Its owner, for a distributed solver. Default: an owner of its own."""
    response_s: float = Field(0.0, ge=0, le=MAX_RESPONSE_S)
    """With ticks: the time constant with which it follows a set-point."""
    delay_s: float = Field(0.0, ge=0, le=MAX_RESPONSE_S)
    """With ticks: how long a set-point takes to reach it."""
    plant: dict[str, float] = Field(default_factory=dict)
    """True values that the controller does not know, such as `{ kwh = 150 }`."""

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.bus is None and self.count is None:
            raise key_error("bus", "missing. Give a bus, or a count to have devices placed.")
        if self.bus is None and (self.conn == "delta" or self.phases):
            raise key_error("conn", "needs a bus: placed devices take their load's connection.")
        if self.name is not None and not self.name.isprintable():
            raise key_error("name", "must be one line of printable text.")
        return self

    def in_plant(self) -> Self:
        """The device as it really is."""
        if not self.plant:
            return self
        return self.model_validate({**self.model_dump(exclude={"plant"}), **self.plant})

    def uncontrolled(self) -> Self:
        """The device without the wishes that only a controller heeds."""
        return self


Spec = TypeVar("Spec", bound=DeviceSpec)


@dataclass(frozen=True, eq=False)
class Device:
    name: str
    kind: str
    spec: DeviceSpec
    ports: tuple[Port, ...]


@dataclass(frozen=True, eq=False)
class Outlook:
    """The weather over some steps: forecast for the controller, true for the plant."""

    first_step: int
    pv: Floats
    outdoor_c: Floats
    promised_steps: int | None = None
    """How many of the steps must hold as they are planned. None means all of them."""
    own_pv_ratio: Floats | float = 1.0
    """Forecast over truth, for PV that has its own series of sunshine."""
    storage_kw: Floats | None = None
    """A schedule of the batteries. One that starts outside its limits is back within them as soon
    as this brings it there."""

    @property
    def steps(self) -> int:
        return len(self.pv)

    def at(self, lead: int) -> "Outlook":
        """One of the steps alone."""
        ratio = np.broadcast_to(self.own_pv_ratio, self.steps)[[lead]]
        pv, outdoor_c = self.pv[[lead]], self.outdoor_c[[lead]]
        return Outlook(self.first_step + lead, pv, outdoor_c, own_pv_ratio=ratio)

    def with_sun(self, ratios: Sequence[float] | None, measured_pv: float | None) -> "Outlook":
        """All sunshine times `ratios`, and in the first step as it is measured, if it is."""
        scale = np.ones(self.steps) if ratios is None else np.array(ratios)
        pv, own_pv_ratio = self.pv * scale, self.own_pv_ratio * scale
        if measured_pv is not None:
            pv[0], own_pv_ratio[0] = measured_pv, 1
        return replace(self, pv=pv, own_pv_ratio=own_pv_ratio)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The injections of one kind's devices. Rows are steps."""

    p_kw: cp.Variable
    """A column a port."""
    q_kvar: cp.Variable
    total_kw: cp.Expression
    """A column a device: the sum over its ports."""
    lost_kwh: cp.Expression | None = None
    """For a kind with a `discharge_loss_h`: what each step's discharging has lost, at least."""


class Holdable(NamedTuple):
    """Limits on the injection that each device could keep up from the start of each step.

    Each is shaped steps by devices, and affine in the model's variables.
    """

    at_least_kw: Sequence[Any]
    at_most_kw: Sequence[Any]


@dataclass(frozen=True, eq=False)
class DeviceModel:
    """A kind's convex model of one trajectory."""

    constraints: list[cp.Constraint]
    cost: cp.Expression | float = 0.0
    """Money over all steps. It counts on the base trajectory only."""
    shortfall_kwh: cp.Variable | None = None
    """Steps by devices: the energy by which a comfort limit gives way, if it must."""
    state: cp.Expression | None = None
    """Steps by devices: what `plan.base.state[name]` shows to a hook. Affine or concave."""
    stored_kwh: cp.Expression | None = None
    """For each device, the import that its state after the last step is worth. Affine or concave.
    Default, for a kind with memory: what it has drawn over the steps."""
    holdable: Callable[[float], Holdable] | None = None
    """From a duration in hours to the power that could be held for so long. With it, the base
    keeps room for the reserve of later steps."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one kind's devices really did in one step."""

    p_kw: Floats
    q_kvar: Floats
    cost: float = 0.0
    state: State = field(default_factory=dict)
    recorded: State = field(default_factory=dict)
    """Columns for `states.csv`."""
    discomfort: Floats = field(default_factory=lambda: np.zeros(0))
    """How far each device ended outside its comfort limits, in the unit of its state."""
    curtailed_kw: float = 0.0
    """Generation that was available and not used, of all the devices together."""
    device_costs: Floats | None = None
    """`cost` by device, for `accounts.csv`."""
    device_curtailed_kw: Floats | None = None
    """`curtailed_kw` by device."""


class DeviceKind(ABC, Generic[Spec]):
    """All the devices of one kind, as arrays."""

    spec: type[Spec]
    weather: ClassVar[tuple[str, ...]] = ()
    """The keys of `[weather]` that the kind reads."""
    free_reactive_power: ClassVar[bool] = False
    """True for an inverter, whose reactive power does not follow from its active power."""
    has_memory: bool = False
    """True if one step's power limits later ones. The state must then be monotone in the power."""

    def __init__(self, specs: Sequence[Spec], port_counts: Sequence[int], timeline: Timeline):
        self.specs, self.timeline, self.step_h = specs, timeline, timeline.step_h
        self.device_of_port = np.repeat(np.arange(len(specs)), port_counts)
        self._port_share = 1 / np.repeat(port_counts, port_counts)
        ports = np.arange(len(self.device_of_port))
        self.port_sum = sp.csr_array((np.ones(len(ports)), (ports, self.device_of_port)))
        self._values: dict[str, Floats] = {}

    def values(self, key: str) -> Floats:
        """A parameter of each device."""
        if key not in self._values:
            self._values[key] = np.array([getattr(spec, key) for spec in self.specs], dtype=float)
        return self._values[key]

    def per_port(self, key: str) -> Floats:
        """A rating, shared equally among each device's ports."""
        return np.asarray(self.values(key)[self.device_of_port] * self._port_share)

    def totals(self, port_values: Floats) -> Floats:
        """The sum over each device's ports, along the last axis."""
        first_ports = self.device_of_port.searchsorted(np.arange(len(self.specs)))
        return np.add.reduceat(port_values, first_ports, axis=-1, dtype=float)

    @property
    @abstractmethod
    def port_kva(self) -> Floats:
        """The size of each port; it scales the tie-breaks."""

    @property
    def discharge_loss_h(self) -> Floats | None:
        """For lossy storage: the kWh that one kW released in a step loses, over a round trip."""
        return None

    def headroom_kwh(self, given: State, total_kw: Floats, lost_kwh: Floats) -> Floats:
        """For lossy storage: how far each step ends below the most energy, with these losses."""
        raise NotImplementedError

    def initial_state(self) -> State:
        return {}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        """The numbers that change between solves. Their shapes may depend only on the steps."""
        return {}

    @abstractmethod
    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        """`given` stands for `inputs`. Add them to variables; never multiply a variable by one."""

    @abstractmethod
    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        """Follow the set-points for one step, as far as physics lets the devices."""

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        """What is asked of each port when nobody controls it. `apply` then has the last word."""
        return np.zeros_like(self.port_kva)

    def passive_kvar(self, state: State, now: Outlook) -> Floats:
        """The same for an inverter's reactive power."""
        return np.zeros_like(self.port_kva)


def each_step(values: Floats, like: cp.Expression) -> Floats:
    """One row of constants, repeated for every step of `like`."""
    return np.broadcast_to(values, like.shape)


def scaled(factors: Floats, expression: cp.Expression) -> Any:
    """Each column of `expression` times its factor."""
    return cp.multiply(each_step(factors, expression), expression)


def previous(initial: cp.Expression, states: cp.Expression) -> Any:
    """The state at the start of each step, from the first one and those at the ends."""
    first = cp.reshape(initial, (1, initial.size), order="C")
    return cp.vstack([first, states[:-1]]) if states.shape[0] > 1 else first
