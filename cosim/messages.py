"""Everything that passes between the operator, the controller and the plant."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.grid.network import Loading


@dataclass(frozen=True, eq=False)
class Prices:
    """The operator's broadcast for the horizon that starts at `step`: per MWh, or MW and hour."""

    step: int
    energy: Floats
    reg_up: Floats
    reg_down: Floats

    def during(self, start: int, stop: int) -> "Prices":
        """The prices of some of its steps, counted from its first."""
        part = slice(start, stop)
        return Prices(self.step + start, self.energy[part], self.reg_up[part], self.reg_down[part])


@dataclass(frozen=True, eq=False)
class FeederMeasurement:
    """What the feeder reports at the start of a step."""

    step: int
    settings: tuple[tuple[str, str], ...]
    """The positions of regulators and capacitors."""
    loading: Loading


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


@dataclass(frozen=True, eq=False)
class Command:
    """The import that the operator asks for, in each step of an offer."""

    step: int
    import_kw: Floats


@dataclass(frozen=True, eq=False)
class Injections:
    """Power into the feeder at each port: set-points on the way out, facts on the way back."""

    p_kw: Floats
    q_kvar: Floats

    def at(self, ports: slice) -> "Injections":
        return Injections(self.p_kw[ports], self.q_kvar[ports])

    @classmethod
    def joined(cls, parts: Sequence["Injections"]) -> "Injections":
        both: list[Any] = [np.zeros((2, 0)), *([part.p_kw, part.q_kvar] for part in parts)]
        return cls(*np.concatenate(both, axis=1))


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
