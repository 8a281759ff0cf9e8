"""From one feeder's scenario, as plain tables, to a `Scenario`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from cosim.devices import KINDS
from cosim.devices.base import MAX_DEVICES
from cosim.devices.fleet import Fleet
from cosim.devices.pv import reads_weather
from cosim.errors import InputError, did_you_mean
from cosim.grid.guard import checked_network
from cosim.grid.network import Network
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import FeederModel, read_model
from cosim.grid.opendss.probe import probe_model
from cosim.grid.opendss.shapes import with_yearly_load_mult
from cosim.grid.published import find_master
from cosim.readers.series import ResolvedSeries, Series, resolve_series
from cosim.scenario.adoption import Adoption
from cosim.scenario.entries import Kinds, fleet_entries, listed_entries, load_kinds
from cosim.scenario.load_profiles import resolve_load_profiles
from cosim.scenario.placement import Entry, place_devices
from cosim.scenario.published_cases import with_published_file
from cosim.scenario.ratings import with_ratings
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.formats import EVERY_DEVICE, FORMAT, defaults_of, with_defaults
from cosim.scenario.schema.settings import Settings, TimeSection
from cosim.scenario.sunshine import with_own_sunshine
from cosim.scenario.system_parts import OwnParts
from cosim.scenario.validation import blaming, validated
from cosim.section import Section
from cosim.supervisor import is_supervised
from cosim.timeline import Timeline

MAX_PLANNED_DEVICE_STEPS = 2_000_000
MAX_RECORDED_DEVICE_STEPS = 2_500_000_000

# Prices, limits and forecasts are the step's.
_FOLLOWED_BY_TICKS = (
    "feeder.load", "feeder.source_pu", "loads[", "weather.", "pv.available", "operator.signal",
)  # fmt: skip

# A value outside these is a unit mistake, and would give a result that looks right.
_PLAUSIBLE = {
    "feeder.load": (-100, 100, "It multiplies the model's loads"),
    "forecast.load": (-100, 100, "It multiplies the model's loads"),
    "loads.factor": (-100, 100, "It multiplies each load; for power, write kw in its place"),
    "feeder.source_pu": (0.5, 1.5, "It is in per unit"),
    "weather.pv": (-0.1, 2, "It is a share of each PV's kw; for W/m² set scale = 0.001"),
    "pv.available": (-0.1, 2, "It is a share of this PV's kw; for W/m² set scale = 0.001"),
    "forecast.pv": (-0.1, 2, "It is a share of each PV's kw; for W/m² set scale = 0.001"),
    "weather.outdoor_c": (-90, 65, "It is in degrees Celsius"),
}


def resolve_document(
    document: dict[str, Any], path: Path, shared: dict[str, ResolvedSeries] | None = None
) -> Scenario:
    """In `shared`, the feeders of a system keep the operator's series, to read each only once."""
    folder = path.parent
    codes = load_kinds(document.get("kinds", {}), folder)
    kinds = KINDS | {name: code.get() for name, code in codes.items()}
    _check_top_level(document, kinds)
    entries = list(listed_entries(document, kinds))
    tables = {name: table for name, table in document.items() if name not in kinds}
    settings = validated(Settings, with_defaults(tables, document.get("format")))
    timeline = _timeline(settings.time)
    seen_steps = timeline.steps + settings.controller.horizon_steps
    for index, table in enumerate(settings.fleet):
        with blaming(f"fleet[{index}]"):
            entries += fleet_entries(table, kinds, folder, timeline, seen_steps)
    entries = [_with_device_defaults(entry, settings.format) for entry in entries]
    _check_entries(settings, entries, kinds, timeline)

    def resolve(key: str, spec: Series) -> ResolvedSeries:
        if shared is None or not key.startswith("operator."):
            return read(key, spec)
        if (label := repr((key, spec, settings.controller.horizon_steps))) not in shared:
            shared[label] = read(key, spec)
        return shared[label]

    def read(key: str, spec: Series) -> ResolvedSeries:
        with blaming(key):
            spec = with_published_file(spec)
            ahead, is_sun = (
                settings.controller.horizon_steps - 1,
                key.endswith((".pv", ".available")),
            )
            series = resolve_series(spec, timeline, ahead, folder, is_sun)
            series = _as_ticks_play(key, series)
            _check_plausible(key, series)
        return series

    series = {key: resolve(key, spec) for key, spec in series_keys(settings)}
    with blaming("feeder.master"):
        model = _read_master(settings.feeder.master, folder)
        if settings.feeder.load_shapes == "yearly":
            model = with_yearly_load_mult(model)
    model = with_ratings(model, settings.feeder)
    with blaming("feeder.master"):
        before_adoption = read_network(model) if settings.feeder.adopt else None
    adoption = None
    if before_adoption:
        with blaming("feeder.adopt"):
            adoption = Adoption(model, before_adoption, document, settings, timeline)
        model, entries = adoption.model, entries + adoption.entries
        _check_entries(settings, entries, kinds, timeline)
    with blaming("feeder.master"):
        network = checked_network(model)
    if not network.controls_act and "controls" not in settings.feeder.model_fields_set:
        feeder = settings.feeder.model_copy(update={"controls": "off"})
        settings = settings.model_copy(update={"feeder": feeder})
    profiles = resolve_load_profiles(settings, model, network, timeline, resolve)
    shaped = tuple(follower.target for follower in profiles.followers) if profiles else ()
    network = replace(
        network,
        controls_act=settings.feeder.controls != "off",
        shaped=shaped,
        background=network.background.following(shaped),
    )
    order = list(kinds)
    entries.sort(key=lambda entry: order.index(entry.kind))
    placed = place_devices(entries, network, model.name, settings.seed)
    devices, sunshine = with_own_sunshine(placed, resolve)
    fleet = Fleet(devices, kinds, timeline)
    name, parts = settings.name or path.stem, OwnParts.load(settings, folder, resolve)
    scenario = Scenario(
        name,
        path,
        settings,
        timeline,
        model,
        network,
        fleet,
        series,
        profiles,
        codes,
        parts,
        sunshine,
    )
    if adoption:
        adoption.compare_with_model(scenario)
    return scenario


def _as_ticks_play(key: str, series: ResolvedSeries) -> ResolvedSeries:
    """If it changes within steps, its description says what becomes of that."""
    if not series.pieces:
        return series
    if not key.startswith(_FOLLOWED_BY_TICKS):
        return replace(series, pieces=None, description=f"{series.description}; held through steps")
    at_ticks = f"at the ticks, {series.pieces.values.min():g} to {series.pieces.values.max():g}"
    return replace(series, description=f"{series.description}; {at_ticks}")


def open_master(master: str, folder: Path) -> tuple[FeederModel, Network]:
    """Read a model, by its path from `folder` or its published name."""
    model = _read_master(master, folder)
    return model, checked_network(model)


def _read_master(master: str, folder: Path) -> FeederModel:
    model = read_model(find_master(master, folder))
    if not is_supervised():
        probe_model(model)
    return model


def _check_top_level(document: dict[str, Any], kinds: Mapping[str, Any]) -> None:
    version = document.get("format", 1)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format: {version} is newer than this cosim reads ({FORMAT}). Upgrade it."
        )
    known = [*Settings.model_fields, *kinds]
    for key in document:
        if key not in known:
            hint = did_you_mean(key, known) or f" The keys here are {', '.join(known)}."
            raise InputError(f"{key}: unknown key.{hint}")


def _with_device_defaults(entry: Entry, version: int) -> Entry:
    stated = entry.spec.model_fields_set
    unstated = {k: v for k, v in defaults_of(version, EVERY_DEVICE).items() if k not in stated}
    return entry._replace(spec=entry.spec.model_copy(update=unstated))


def _timeline(time: TimeSection) -> Timeline:
    start = pd.Timestamp(time.start)
    if time.zone and start.tz is not None:
        start = start.tz_convert(time.zone)
    elif time.zone:
        local = start.tz_localize(time.zone, ambiguous="NaT", nonexistent="NaT")
        if not isinstance(local, pd.Timestamp):
            raise InputError(
                f"time.start: the clock change in {time.zone} skips or repeats {time.start}. "
                'Add the offset, as in "2023-11-05 01:00-05:00".'
            )
        start = local
    if not 1700 < start.year + time.steps * time.step_minutes / 525_600 < 2250:
        raise InputError(
            "time: the run must lie between the years 1700 and 2250. Shorten or move it."
        )
    return Timeline(start, time.step_minutes, time.steps, time.ticks)


def _check_entries(
    settings: Settings, entries: Sequence[Entry], kinds: Kinds, timeline: Timeline
) -> None:
    entries = [entry for entry in entries if not entry.absent]
    _check_size(settings, sum(entry.devices for entry in entries))
    for entry in entries:
        for key in kinds[entry.kind].weather:
            is_needed = entry.devices and reads_weather(entry.spec, key)
            if is_needed and getattr(settings.weather, key) is None:
                raise InputError(f"weather.{key}: missing, and {entry.key} needs it. Add a series.")
        specs = {entry.key: entry.spec}
        if entry.spec.plant:
            specs[f"{entry.key}.plant"] = entry.spec.in_plant()
        for key, spec in specs.items():
            try:  # a kind may refuse a device when it is built, naming the key
                kinds[entry.kind]([spec], [1], timeline)
            except InputError as error:
                raise InputError(f"{key}.{error}") from None


def _check_size(settings: Settings, devices: int) -> None:
    if devices > MAX_DEVICES:
        raise InputError(f"{devices:,} devices; the limit is {MAX_DEVICES:,}. Merge small ones.")
    for key, steps, limit in (
        ("controller.horizon_steps", settings.controller.horizon_steps, MAX_PLANNED_DEVICE_STEPS),
        ("time.steps", settings.time.steps, MAX_RECORDED_DEVICE_STEPS),
    ):
        if devices * steps > limit:
            raise InputError(
                f"{key}: {steps:,} steps times {devices:,} devices is over the limit of {limit:,}. "
                f"Lower it to {limit // devices:,}, or merge small devices."
            )


def series_keys(settings: Settings) -> Iterator[tuple[str, Series]]:
    """Each series that the settings give, with its dotted key."""
    for name, section in settings:
        if isinstance(section, Section):
            for key, hint in get_type_hints(type(section), include_extras=True).items():
                if hint in (Series, Series | None) and getattr(section, key) is not None:
                    yield f"{name}.{key}", getattr(section, key)
    for name, spec in settings.controller.series.items():
        yield f"controller.series.{name}", spec


def _check_plausible(key: str, series: ResolvedSeries) -> None:
    low, high, meaning = _PLAUSIBLE.get(re.sub(r"\[\d+]", "", key), (-np.inf, np.inf, ""))
    for step in np.flatnonzero((series.values < low) | (series.values > high))[:1]:
        raise InputError(
            f"{series.values[step]:g} at step {step} is outside {low}..{high}. {meaning}."
        )
    if pieces := series.pieces:
        for piece in np.flatnonzero((pieces.values < low) | (pieces.values > high))[:1]:
            value, second = pieces.values[piece], pieces.edges[piece] / 1e6
            raise InputError(f"{value:g} at second {second:g} is outside {low}..{high}. {meaning}.")
