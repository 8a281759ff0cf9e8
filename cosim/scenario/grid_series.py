"""The series of the operator's units and loads, read for each element that a table names."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pypower.idx_bus import BUS_AREA, PD

from cosim.arrays import Floats
from cosim.errors import CosimWarning, InputError
from cosim.readers.series import ResolvedSeries, Series
from cosim.scenario.case import MatpowerCase, Names
from cosim.scenario.load_profiles import for_name
from cosim.scenario.schema.grid_series import UNIT_FACTS, UNIT_SERIES
from cosim.scenario.schema.operator import MAX_MW, OperatorSection
from cosim.scenario.validation import blaming
from cosim.wording import counted

Resolve = Callable[[str, Series], ResolvedSeries]
"""Reads a series, given its key."""
_ROUNDING = 1e-6


class Demand(NamedTuple):
    """The series of one area or bus."""

    kind: str
    name: str
    series: ResolvedSeries
    shares: dict[int, float]
    """By the index of each of its buses."""


@dataclass(frozen=True, eq=False)
class GridSeries:
    units: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By the name of a unit in service, then by key: a `ResolvedSeries`, or the stated value."""
    demands: tuple[Demand, ...] = ()
    """Where two hold a bus, the later one counts."""

    def of_units(self, key: str) -> dict[str, Any]:
        return {name: keys[key] for name, keys in self.units.items() if key in keys}

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """The keys of `[operator]` that give these series again without their files."""
        units = [
            {"name": [name]}
            | {k: v.values.tolist() if k in UNIT_SERIES else v for k, v in keys.items()}
            for name, keys in self.units.items()
        ]
        loads = [{one.kind: [one.name], "mw": one.series.values.tolist()} for one in self.demands]
        return {"units": units, "loads": loads}

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.tables(), sort_keys=True).encode()).hexdigest()


def resolve_grid_series(
    stated: OperatorSection, case: MatpowerCase | None, resolve: Resolve
) -> GridSeries:
    with _alike_warnings_as_one():
        return GridSeries(_units(stated, case, resolve), tuple(_demands(stated, case, resolve)))


def _units(
    stated: OperatorSection, case: MatpowerCase | None, resolve: Resolve
) -> dict[str, dict[str, Any]]:
    names = case.generators if case else _named("generator", [g.name for g in stated.generators])
    owners: dict[str, dict[str, int]] = {name: {} for name in names.own}
    for index, table in enumerate(stated.units):
        with blaming(f"operator.units[{index}].name"):
            chosen = [name for name in names.matching(table.name) if name in owners]
            if not chosen:
                raise InputError("all are out of service in the case. Give `on` or available_mw.")
        keys = [key for key in (*UNIT_SERIES, *UNIT_FACTS) if getattr(table, key) is not None]
        for name in chosen:
            owners[name] |= dict.fromkeys(keys, index)
    units: dict[str, dict[str, Any]] = {}
    for name, by_key in owners.items():
        for key, index in by_key.items():
            label, value = f"operator.units[{index}].{key}", getattr(stated.units[index], key)
            if key == "forecast_mw" and "available_mw" not in by_key:
                raise InputError(f"{label}: {name} has no available_mw to forecast. Add it.")
            if key in UNIT_SERIES:
                value = resolve(label, for_name(value, name))
                with blaming(f"{label} of {name}"):
                    _check_commitment(value.values) if key == "on" else _check_mw(value.values, 0)
            units.setdefault(name, {})[key] = value
    return units


def _demands(
    stated: OperatorSection, case: MatpowerCase | None, resolve: Resolve
) -> Iterator[Demand]:
    buses = case.buses if case else _named("bus", stated.buses)
    for index, table in enumerate(stated.loads):
        kind, key = "area" if table.area else "bus", f"operator.loads[{index}]"
        with blaming(f"{key}.{kind}"):
            if table.area:
                places = _areas(case, table.area)
            else:
                places = {
                    name: {buses.index(name): 1.0} for name in buses.matching(table.bus or [])
                }
        for name, shares in places.items():
            series = resolve(f"{key}.mw", for_name(table.mw, name))
            with blaming(f"{key}.mw of {kind} {name}"):
                _check_mw(series.values, -MAX_MW)
            yield Demand(kind, name, series, shares)


def _areas(case: MatpowerCase | None, patterns: list[str]) -> dict[str, dict[int, float]]:
    """The share of each bus in its area's load."""
    if case is None:
        raise InputError("only a case has areas. Name buses with `bus`.")
    area_of, shares = np.array([f"{number:.0f}" for number in case.bus[:, BUS_AREA]]), {}
    for area in _named("area", list(dict.fromkeys(area_of.tolist()))).matching(patterns):
        buses = np.flatnonzero(area_of == area)
        load_mw = case.bus[buses, PD]
        if load_mw.sum() <= 0:
            raise InputError(f"area {area} has no load in the case to share by. Name its buses.")
        shares[area] = dict(zip(buses.tolist(), (load_mw / load_mw.sum()).tolist(), strict=True))
    return shares


def _named(kind: str, names: list[str]) -> Names:
    return Names.of(kind, names, np.arange(len(names)))


def _check_mw(values: Floats, least: float) -> None:
    for step in np.flatnonzero((values < least - _ROUNDING) | (values > MAX_MW))[:1]:
        raise InputError(
            f"{values[step]:g} at step {step} is outside {least:g}..{MAX_MW:g}. Give it in MW."
        )


def _check_commitment(values: Floats) -> None:
    for step in np.flatnonzero(np.minimum(abs(values), abs(values - 1)) > _ROUNDING)[:1]:
        raise InputError(
            f"{values[step]:g} at step {step} is neither 0 nor 1. A step takes the mean of a "
            "file's rows, so let the commitment change only where a step begins."
        )


@contextmanager
def _alike_warnings_as_one() -> Iterator[None]:
    """A gap in a file of a hundred columns is told once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CosimWarning)
        yield
    alike: dict[str, list[warnings.WarningMessage]] = {}
    for one in caught:
        alike.setdefault(re.sub(r'"[^"]*"|\S*\d\S*', "", str(one.message)), []).append(one)
    for first, *others in alike.values():
        more = f" The same goes for {counted(len(others), 'other column')}." * bool(others)
        warnings.warn(f"{first.message}{more}", first.category, stacklevel=3)
