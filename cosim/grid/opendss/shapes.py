"""The model's own load shapes, as functions of time."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.grid.network import Property
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.controls import enabled_elements
from cosim.grid.opendss.curves import ONE, ZERO, Curve, Points, Series
from cosim.grid.opendss.model import FeederModel, with_commands
from cosim.grid.opendss.syntax import quoted
from cosim.readers.tables import listing

_EXEMPT = 2
_MODELS_WITH_OWN_KVAR = (3, 4, 5)


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    p: Curve
    q: Curve | None
    actual: bool
    """The values are kW and kvar, and not multipliers."""


class Follower(NamedTuple):
    """A property that is `gain` times a curve."""

    target: Property
    curve: Curve
    gain: float = 1.0


class ModelShapes:
    """What follows a shape in OpenDSS's daily or yearly mode."""

    def __init__(self, model: FeederModel, mode: str) -> None:
        self._dss = dss = open_circuit(model)
        self._mode = mode
        self._read = cache(partial(_read_shape, dss))
        self.loads = [self._load_shape() for _ in dss.Loads]
        """For each of `Network.loads`. A fixed load follows none."""
        self.followers = [
            *self._sources(), *self._generators(), *self._pv_systems(), *self._cvr_factors()
        ]  # fmt: skip
        self.warnings = list(self._unfollowed())

    @property
    def has_shaped_pv(self) -> bool:
        """Also among those that are switched off."""
        for name in self._dss.PVsystems.AllNames() if self._dss.PVsystems.Count() else ():
            self._dss.Circuit.SetActiveElement(f"PVSystem.{name}")
            if self._shape_name() or self._value("daily"):
                return True
        return False

    def _each(self, kind: str) -> Iterator[str]:
        for element in enabled_elements(self._dss, [kind]):
            self._dss.Circuit.SetActiveElement(element)
            yield element

    def _value(self, key: str) -> str:
        return str(self._dss.Properties.Value(key))

    def _property(self, element: str, key: str) -> Property:
        self._dss.Circuit.SetActiveElement(element)
        return Property(element, key, float(self._value(key)))

    def _shape_name(self, prefix: str = "") -> str:
        return self._value(prefix + self._mode)

    def _load_shape(self) -> Shape | None:
        load = self._dss.Loads
        name = self._shape_name() or load.Daily()
        if not name or self._value("status").lower() == "fixed":
            return None
        states_pf = "pf" in map(str.lower, json.loads(self._dss.Element.ToJSON()))
        pf, shape = load.PF(), self._read(name)
        if shape.actual and not states_pf:  # OpenDSS then draws no kvar but the shape's
            return shape if shape.q else replace(shape, q=ZERO)
        if shape.actual and shape.q and not shape.q.values.all():  # a 0 stands for "by its pf"
            by_pf = shape.p.values * np.sign(pf) * (1 / pf**2 - 1) ** 0.5
            kvar = np.where(shape.q.values == 0, by_pf, shape.q.values)
            return replace(shape, q=replace(shape.q, values=kvar))
        return shape

    def _sources(self) -> Iterator[Follower]:
        for element in self._each("vsource"):
            if name := self._shape_name():  # it takes the place of pu; actual values are kV
                phases, base_kv = int(self._value("phases")), float(self._value("basekv"))
                phase_kv = base_kv / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
                shape = self._read(name)
                gain = 1 / phase_kv if shape.actual else 1.0
                yield Follower(self._property(element, "pu"), shape.p, gain)
        for element in self._each("isource"):
            if name := self._shape_name():
                amps = self._property(element, "amps")
                yield Follower(amps, self._read(name).p, amps.stated)

    def _generators(self) -> Iterator[Follower]:
        multiplier = self._dss.Solution.GenMult()
        for element in self._each("generator"):
            name, model = self._shape_name(), int(self._value("model"))
            if name and self._value("status").lower() != "fixed":
                kw, kvar = self._property(element, "kw"), self._property(element, "kvar")
                shape = self._read(name)
                if shape.actual and not multiplier:
                    raise InputError(f"{element} has a shape in kW, and GenMult is 0. Remove one.")
                yield Follower(kw, shape.p, 1 / multiplier if shape.actual else kw.stated)
                if model in _MODELS_WITH_OWN_KVAR:
                    yield Follower(kvar, ONE, kvar.stated)  # setting kW alone would rescale it
                elif shape.actual:
                    yield Follower(kvar, shape.q or ZERO, 1 / multiplier)
                else:
                    yield Follower(kvar, shape.q or shape.p, kvar.stated)

    def _pv_systems(self) -> Iterator[Follower]:
        for element in self._each("pvsystem"):
            name = self._shape_name() or self._value("daily")
            heat = self._shape_name("t") or self._value("tdaily")
            heat = heat if self._value("p-tcurve") else ""
            if name:
                sun = self._property(element, "irradiance")
                yield Follower(sun, self._read(name).p, sun.stated)
            if heat:
                yield Follower(self._property(element, "temperature"), self._temperatures(heat))

    def _cvr_factors(self) -> Iterator[Follower]:
        for element in self._each("load") if self._mode == "yearly" else ():
            name = self._value("cvrcurve")
            if name and self._value("model") == "4" and self._value("status").lower() != "fixed":
                shape = self._read(name)
                yield Follower(self._property(element, "cvrwatts"), shape.p)
                reactive = shape.q or (ZERO if shape.actual else shape.p)
                yield Follower(self._property(element, "cvrvars"), reactive)

    def _temperatures(self, name: str) -> Curve:
        self._dss.Circuit.SetActiveClass("tshape")
        self._dss.ActiveClass.Name(name)
        values, hours = (
            np.array(re.findall(r"[-+.\deE]+", self._value(key)), float) for key in ("temp", "hour")
        )
        return _curve(f"TShape.{name}", values, float(self._value("interval")), hours)

    def _unfollowed(self) -> Iterator[str]:
        doubts = {
            "give loads no kvar between their points, as in OpenDSS, unless they get a qmult": [
                f"LoadShape.{shape.name}"
                for shape in dict.fromkeys(self.loads)
                if shape and isinstance(shape.q, Points) and shape.q.between == "zero"
            ],
            "keep the power that the script leaves them, as their own dispatch is not followed": [
                *self._each("storage"),
                *(name for name in self._each("indmach012") if self._shape_name()),
            ],
            "are switched by DispValue as in a snapshot, without the default shape or prices": [
                name for name in self._each("generator") if float(self._value("dispvalue")) > 0
            ],
            "turn on and off without memory, though their %CutIn and %CutOut differ": [
                name
                for name in self._each("pvsystem")
                if self._value("%cutin") != self._value("%cutout")
                and (self._shape_name() or self._value("daily"))
            ],
        }
        return (f"{listing(names, 5)} {doubt}." for doubt, names in doubts.items() if names)


def _read_shape(dss: Any, name: str) -> Shape:
    shape = dss.LoadShape
    shape.Name(name)
    count, interval_h = shape.Npts(), shape.HrInterval()
    p, q = np.array(shape.PMult(), float), np.array(shape.QMult(), float)
    hours = np.array(shape.TimeArray(), float)
    stairs = not interval_h and dss.Properties.Value("interpolation").lower() == "edge"
    has_q = len(q) == count and (count > 1 or q.any())  # the engine gives [0] for none
    curves = [
        _curve(f"LoadShape.{name}", values if len(p) == count else p[:0], interval_h, hours)
        for values in ([p, q] if has_q else [p])
    ]
    if stairs:
        curves = [replace(curve, between="held") for curve in curves if isinstance(curve, Points)]
        if not has_q and not shape.UseActual():
            has_q, curves = True, [*curves, Points(p, hours, between="zero")]
    return Shape(name, curves[0], curves[1] if has_q else None, bool(shape.UseActual()))


def _curve(name: str, values: Floats, interval_h: float, hours: Floats) -> Curve:
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"{name} has no values, or some that are no number. Mend it.")
    if interval_h:
        return Series(values, interval_h)
    if len(hours) != len(values) or hours[-1] <= 0 or (np.diff(hours) < 0).any():
        raise InputError(f"{name} needs an interval, or hours that rise. Mend it.")
    return Points(values, hours)


def with_yearly_load_mult(model: FeederModel) -> FeederModel:
    """In OpenDSS's yearly mode, LoadMult applies to exempt loads too."""
    dss = open_circuit(model)
    names = [dss.CktElement.Name() for load in dss.Loads if int(load.Status()) == _EXEMPT]
    return with_commands(model, (f"edit {quoted(name)} status=variable" for name in names))
