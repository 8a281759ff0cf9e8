"""Everything that passes between the operator, the controller and the plant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.grid.network import Loading


@dataclass(frozen=True, eq=False)
class Prices:
    """The operator's broadcast for the horizon that starts at `step`: per MWh, or MW and hour."""

    step: int
    energy: Floats
    reg_up: Floats
    reg_down: Floats
    reactive: Floats | None = None
    """Per Mvar and hour of a reactive range."""

    def during(self, start: int, stop: int) -> "Prices":
        """The prices of some of its steps, counted from its first."""
        part = slice(start, stop)
        energy, up, down = self.energy[part], self.reg_up[part], self.reg_down[part]
        reactive = None if self.reactive is None else self.reactive[part]
        return Prices(self.step + start, energy, up, down, reactive)


@dataclass(frozen=True, eq=False)
class Trial:
    """Prices per MWh at one feeder's bus, for which the operator asks a schedule."""

    step: int
    round: int
    energy: Floats
    end_price: float | None = None
    """Per MWh in devices, if the trial ends with the run: what `flexibility_value` will count."""
    reserve: Floats | None = None
    """Per MW and hour, with a row a step, and a column for up and for down."""


@dataclass(frozen=True, eq=False)
class Schedules:
    """A feeder's answer to a trial: a row of imports for each schedule, and what each costs it."""

    import_kw: Floats
    cost: Floats
    device_kw: Floats | None = None
    """Like `import_kw`: the injection of all its devices together."""
    reserve_kw: Floats | None = None
    """By schedule, step and direction: how far it could cut its import (up), and raise it."""


@dataclass(frozen=True, eq=False)
class PassiveForecast:
    """What a passive twin expects to import, and all its devices to inject, from this step on."""

    import_kw: Floats
    device_kw: Floats


@dataclass(frozen=True, eq=False)
class Agreement:
    """The operator's choice: the share of each schedule that the feeder has sent in this step."""

    weights: Floats


@dataclass(frozen=True, eq=False)
class FeederMeasurement:
    """What the feeder reports at the start of a step."""

    step: int
    settings: tuple[tuple[str, str], ...]
    """The positions of regulators and capacitors."""
    loading: Loading
    voltage_pu: Floats | None = None
    """For a rule of the user's: each watched voltage, before the devices change their power."""


@dataclass(frozen=True, eq=False)
class DeviceMeasurement:
    """What devices report at the start of a step."""

    states: dict[str, dict[str, Floats]]
    """By kind, then by quantity, with one value a device."""
    pv: float | None = None
    """The share of PV available; None where no device sees it."""

    def joined(self, other: "DeviceMeasurement") -> "DeviceMeasurement":
        return DeviceMeasurement(
            self.states | other.states, other.pv if self.pv is None else self.pv
        )


@dataclass(frozen=True, eq=False)
class Offer:
    """The interval of import promised for each step from `step` on."""

    step: int
    lower_kw: Floats
    base_kw: Floats
    upper_kw: Floats
    lower_kvar: Floats | None = None
    """With `controller.reactive`: a range of reactive import that holds with any of those kW."""
    base_kvar: Floats | None = None
    upper_kvar: Floats | None = None


@dataclass(frozen=True, eq=False)
class Command:
    """The import that the operator asks for, in each step of an offer."""

    step: int
    import_kw: Floats
    import_kvar: Floats | None = None
    """None leaves the reactive import to the feeder."""
    tick_kw: Floats | None = None
    """Steps by ticks, where the command moves within a step. `import_kw` is then its mean."""


@dataclass(frozen=True, eq=False)
class Injections:
    """The power into the feeder at each of `scenario.fleet.ports`, as asked for or as applied."""

    p_kw: Floats
    q_kvar: Floats
    left_alone: Flags | None = None
    """The ports whose set-points are void, so that their devices do as they would by themselves."""

    def at(self, ports: slice) -> "Injections":
        left_alone = None if self.left_alone is None else self.left_alone[ports]
        return Injections(self.p_kw[ports], self.q_kvar[ports], left_alone)

    @classmethod
    def joined(cls, parts: Sequence["Injections"]) -> "Injections":
        both: list[Any] = [np.zeros((2, 0)), *([part.p_kw, part.q_kvar] for part in parts)]
        return cls(*np.concatenate(both, axis=1))


@dataclass(frozen=True, eq=False)
class TrackingTable:
    """Dispatches that the controller has checked for one step, by rising import."""

    import_kw: Floats
    p_kw: Floats
    """A row for each import, and a column for each port."""
    q_kvar: Floats

    def kva_at(self, import_kw: float) -> Complexes:
        """The mix of the two nearest rows. Beyond the table, its first or last row."""
        place = float(np.interp(import_kw, self.import_kw, np.arange(len(self.import_kw))))
        low, high = self._kva[int(place)], self._kva[math.ceil(place)]
        return np.asarray(low + place % 1 * (high - low))

    @cached_property
    def _kva(self) -> Complexes:
        return self.p_kw + 1j * self.q_kvar


@dataclass(frozen=True, eq=False)
class TickOrders:
    """For the ticks of one step: tables and the commands to track, or else set-points to hold."""

    tables: tuple[TrackingTable, ...] = ()
    """One, and another for each time that a vehicle comes or goes."""
    table_ticks: tuple[int, ...] = ()
    """For how many ticks each holds."""
    command_kw: Floats | None = None
    centre_kw: float = 0.0
    """What the regulation is measured from."""
    command_kvar: float | None = None
    held: Injections | None = None


@dataclass(frozen=True, eq=False)
class Meter:
    """The import at the substation, which is all that the operator measures of a feeder."""

    kw: float
    kvar: float


@dataclass(frozen=True, eq=False)
class Report:
    """One participant's account of one step, for the recorder."""

    figures: dict[str, float] = field(default_factory=dict)
    """Cells of the step's row. Those that several participants give are added up."""
    flags: tuple[str, ...] = ()
    tables: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    """Rows of other tables, by table and column. The recorder adds the step and the feeder."""
    memory: dict[str, Any] = field(default_factory=dict)
    """What the participant needs to go on from the next step."""
