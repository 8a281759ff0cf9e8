"""Loads that move on their own: by the model's shapes, or by a series for each load or class."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Indices
from cosim.errors import CosimWarning, InputError, did_you_mean
from cosim.grid.network import Load, Network
from cosim.grid.opendss.curves import Curve
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.shapes import Follower, ModelShapes, Shape
from cosim.readers.series import FileSeries, ResolvedSeries, Series
from cosim.readers.tables import listing
from cosim.scenario.schema.feeder import LoadsSection
from cosim.scenario.schema.settings import Settings
from cosim.scenario.validation import blaming
from cosim.timeline import Timeline

MAX_VALUES = 200_000_000
_EACH_NAME = "{name}"


class Profile(NamedTuple):
    """One series, and the indices of the loads that follow it."""

    key: str
    quantity: str
    """`factor` or `kw`."""
    series: ResolvedSeries
    loads: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class LoadProfiles:
    """Keeps each series and shape once, however many loads follow it and however long the run."""

    loads: tuple[Load, ...]
    timeline: Timeline
    mode: str
    shapes: dict[int, Shape]
    """By the index of the load."""
    profiles: tuple[Profile, ...]
    followers: tuple[Follower, ...] = ()
    """What else follows a shape: sources, generators, PV and CVR factors."""

    def shaped(self, step: int) -> tuple[float, ...]:
        """`Loading.shaped`."""
        start_h = shape_hour(self.timeline, self.mode, step)
        return self.shaped_over(start_h, start_h + self.timeline.step_h)

    def shaped_over(self, start_h: float, end_h: float) -> tuple[float, ...]:
        curves = {follower.curve for follower in self.followers}
        means = {curve: curve.over(start_h, end_h) for curve in curves}
        return tuple(float(gain * means[curve]) for _, curve, gain in self.followers)

    def factors(self, step: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """`Loading.load_factors` and `Loading.kvar_factors`."""
        start_h = shape_hour(self.timeline, self.mode, step)
        own = [profile.series.values[step] for profile in self.profiles]
        return self.factors_of([*self.shapes_over(start_h, start_h + self.timeline.step_h), *own])

    def shapes_over(self, start_h: float, end_h: float) -> list[float]:
        return [curve.over(start_h, end_h) for curve in self._wiring[0]]

    def factors_of(self, given: Iterable[float]) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """From the values of `shapes_over`, and then one for each profile."""
        _, (p_source, q_source), (p_gain, q_gain) = self._wiring
        values = np.array([*given, 1.0])
        p, q = values[p_source] * p_gain, values[q_source] * q_gain
        return tuple(p.tolist()), () if np.array_equal(p, q) else tuple(q.tolist())

    @cached_property
    def digest(self) -> str:
        """Of the series alone: the shapes are part of the model."""
        digest = hashlib.sha256()
        for profile in sorted(self.profiles, key=lambda profile: profile.loads):
            digest.update(repr((profile.quantity, profile.loads)).encode())
            digest.update(profile.series.fingerprint)
        return digest.hexdigest()

    def tables(self, folder: Path, subfolder: str) -> list[dict[str, Any]]:
        """`[[loads]]` tables that give these profiles again without their files."""
        return [
            {
                "name": [self.loads[index].name for index in loads],
                quantity: series.saved(folder, subfolder),
            }
            for _, quantity, series, loads in self.profiles
        ]

    @cached_property
    def _wiring(self) -> tuple[list[Curve], Indices, Floats]:
        """The curves; and for each load's kW and kvar, which value it takes and times what."""
        number: dict[Curve, int] = {}
        source, gain = np.full((2, len(self.loads)), -1), np.ones((2, len(self.loads)))
        for index, shape in self.shapes.items():
            load = self.loads[index]
            source[:, index] = [
                number.setdefault(curve, len(number)) for curve in (shape.p, shape.q or shape.p)
            ]
            if shape.actual:
                gain[:, index] = 1 / (load.kw * load.multiplier)
                if shape.q:
                    gain[1, index] = 1 / (load.kvar * load.multiplier) if load.kvar else 0
            if load.has_fixed_kvar:
                source[1, index], gain[1, index] = -1, 1
        for position, profile in enumerate(self.profiles, len(number)):
            source[:, profile.loads] = position
            if profile.quantity == "kw":
                loads = (self.loads[index] for index in profile.loads)
                gain[:, profile.loads] = [1 / (load.kw * load.multiplier) for load in loads]
        return list(number), source, gain


def shape_hour(timeline: Timeline, mode: str, step: int) -> float:
    """A step's start by the wall clock, from midnight of the first day or from its New Year."""
    origin = timeline.start.tz_localize(None).normalize()
    if mode == "yearly":
        origin = origin.replace(month=1, day=1)
    return (timeline.time_of(step).tz_localize(None) - origin) / pd.Timedelta(hours=1)


def resolve_load_profiles(
    settings: Settings,
    model: FeederModel,
    network: Network,
    timeline: Timeline,
    resolve: Callable[[str, Series], ResolvedSeries],
) -> LoadProfiles | None:
    """`resolve` reads a series, given its key."""
    mode, loads = settings.feeder.load_shapes, network.loads
    if mode == "none" and not settings.loads:
        return None
    owner: dict[int, int] = {}  # a later table takes a load from an earlier one
    for position, table in enumerate(settings.loads):
        with blaming(f"loads[{position}]"):
            owner |= dict.fromkeys(_chosen(table, loads), position)
    wanted = list(_wanted_series(settings.loads, owner, loads))
    if len(wanted) * timeline.steps > MAX_VALUES:
        raise InputError(
            f"loads: {len(wanted):,} series of {timeline.steps:,} steps; the limit is "
            f"{MAX_VALUES:,} values. Shorten the run, or give a series for each class."
        )
    profiles = tuple(
        Profile(key, quantity, resolve(key, series), members)
        for key, quantity, series, members in wanted
    )
    if mode == "none":
        return LoadProfiles(loads, timeline, mode, {}, profiles)
    with blaming("feeder.load_shapes"):
        found = ModelShapes(model, mode)
        # A PVSystem that is switched off may have been adopted, with its shape.
        if not any(found.loads) and not found.followers and not found.has_shaped_pv:
            other = ' Try "yearly".' if mode == "daily" else " Remove this key."
            raise InputError(f"no load of {model.name} has a {mode} shape.{other}")
        shapes = _load_shapes(found, mode, loads, set(owner))
    for message in found.warnings:
        warnings.warn(f"feeder.load_shapes: {message}", CosimWarning, stacklevel=2)
    return LoadProfiles(loads, timeline, mode, shapes, profiles, tuple(found.followers))


def _chosen(table: LoadsSection, loads: Sequence[Load]) -> list[int]:
    index_of = {load.name.lower(): index for index, load in enumerate(loads)}
    chosen = []
    for pattern in table.name:
        wanted = pattern.lower() if pattern.lower() in index_of else pattern.lower().strip()
        wanted = wanted if wanted in index_of else wanted.removeprefix("load.")
        names = [wanted] if wanted in index_of else [n for n in index_of if fnmatchcase(n, wanted)]
        if not names:
            hint = did_you_mean(wanted, index_of) or f" The loads are {listing(index_of, 5)}."
            raise InputError(f'no load is named "{pattern}".{hint}')
        chosen += [index_of[name] for name in names]
    if table.load_class is not None:
        classes = sorted({loads[index].load_class for index in chosen})
        if table.load_class not in classes:
            raise InputError(f"no load has class {table.load_class}. Choose from {classes}.")
        chosen = [index for index in chosen if loads[index].load_class == table.load_class]
    return chosen


def _wanted_series(
    tables: Sequence[LoadsSection], owner: dict[int, int], loads: Sequence[Load]
) -> Iterator[tuple[str, str, Series, tuple[int, ...]]]:
    owned: dict[int, list[int]] = {}
    for index, position in sorted(owner.items()):
        owned.setdefault(position, []).append(index)
    for position, table in enumerate(tables):
        quantity, members = "factor" if table.kw is None else "kw", owned.get(position, [])
        key, series = f"loads[{position}].{quantity}", getattr(table, quantity)
        if not members:
            raise InputError(f"loads[{position}]: later tables take all its loads. Put it last.")
        if quantity == "kw":
            with blaming(key):
                _check_scalable([loads[index] for index in members])
        if isinstance(series, FileSeries) and _EACH_NAME in series.model_dump_json():
            for index in members:
                yield key, quantity, for_name(series, loads[index].name), (index,)
        else:
            yield key, quantity, series, tuple(members)


def for_name(series: Series, name: str) -> Series:
    """With `name` in place of each `{name}`."""
    if not isinstance(series, FileSeries):
        return series
    texts = {key: getattr(series, key) for key in ("file", "column", "sheet")}
    update: dict[str, Any] = {
        k: text.replace(_EACH_NAME, name) for k, text in texts.items() if text
    }
    if series.where:
        update["where"] = {k: text.replace(_EACH_NAME, name) for k, text in series.where.items()}
    return series.model_copy(update=update)


def _check_scalable(loads: Sequence[Load]) -> None:
    if idle := [load.name for load in loads if not load.kw * load.multiplier]:
        raise InputError(
            f"{listing(idle)} must have a kW other than 0 in the model, to be scaled from. Set one."
        )


def _load_shapes(
    model: ModelShapes, mode: str, loads: Sequence[Load], taken: set[int]
) -> dict[int, Shape]:
    found = {index: shape for index, shape in enumerate(model.loads) if shape}
    shapes = {index: shape for index, shape in found.items() if index not in taken}
    actual = [(loads[index], shape) for index, shape in shapes.items() if shape.actual]
    _check_scalable([load for load, _ in actual])
    if idle := [load.name for load, s in actual if s.q and s.q.values.any() and not load.kvar]:
        raise InputError(f"{listing(idle)} must have a kvar other than 0 in the model. Set one.")
    if flat := [load.name for i, load in enumerate(loads) if i not in found and i not in taken]:
        message = f"{len(flat)} loads have no {mode} shape, and stay flat: {listing(flat, 5)}."
        warnings.warn(f"feeder.load_shapes: {message}", CosimWarning, stacklevel=2)
    return shapes
