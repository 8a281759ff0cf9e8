"""From one feeder's scenario, as plain tables, to a `Scenario`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
import pandas as pd
from pydantic import ValidationError

from cosim.devices import KINDS
from cosim.devices.base import DeviceKind, DeviceSpec
from cosim.devices.fleet import Fleet
from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import read_model
from cosim.grid.opendss.probe import probe_model
from cosim.grid.published import find_master
from cosim.scenario.placement import Entry, place_devices
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema import FORMAT, Settings, TimeSection
from cosim.scenario.series import ResolvedSeries, Series, resolve_series
from cosim.scenario.validation import blaming, describe, validated
from cosim.section import Section
from cosim.supervisor import is_supervised
from cosim.timeline import Timeline

# A value outside these is a unit mistake, and would give a result that looks right.
_PLAUSIBLE = {
    "feeder.load": (-100, 100, "It multiplies the model's loads"),
    "forecast.load": (-100, 100, "It multiplies the model's loads"),
    "feeder.source_pu": (0.5, 1.5, "It is in per unit"),
    "weather.pv": (-0.1, 2, "It is a share of each PV's kw; for W/m² set scale = 0.001"),
    "forecast.pv": (-0.1, 2, "It is a share of each PV's kw; for W/m² set scale = 0.001"),
    "weather.outdoor_c": (-90, 65, "It is in degrees Celsius"),
}


def resolve_document(document: dict[str, Any], path: Path) -> Scenario:
    _check_top_level(document, KINDS)
    entries = list(_device_entries(document, KINDS))
    settings = validated(Settings, {k: v for k, v in document.items() if k not in KINDS})
    timeline = _timeline(settings.time)
    _check_weather(settings, entries, KINDS)
    series = dict(_resolve_all_series(settings, timeline, path.parent))
    with blaming("feeder.master"):
        model = read_model(find_master(settings.feeder.master, path.parent))
        if not is_supervised():
            probe_model(model)
        network = read_network(model)
    devices = place_devices(entries, network, model.name, settings.seed)
    fleet = Fleet(devices, KINDS, timeline)
    name = settings.name or path.stem
    return Scenario(name, path, settings, timeline, model, network, fleet, series)


def _check_top_level(document: dict[str, Any], kinds: Mapping[str, Any]) -> None:
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format: {version} is newer than this cosim reads ({FORMAT}). Upgrade it."
        )
    known = [*Settings.model_fields, *kinds]
    for key in document:
        if key not in known:
            hint = did_you_mean(key, known) or f" The keys here are {', '.join(known)}."
            raise InputError(f"{key}: unknown key.{hint}")


def _device_entries(
    document: dict[str, Any], kinds: Mapping[str, type[DeviceKind[Any]]]
) -> Iterator[Entry]:
    for kind, group in kinds.items():
        tables = document.get(kind, [])
        if not isinstance(tables, list):
            raise InputError(f"{kind}: write [[{kind}]], with double brackets, above each entry.")
        for index, table in enumerate(tables):
            key = f"{kind}[{index}]"
            spec: DeviceSpec = validated(group.spec, table, key)
            if shared := set(spec.plant) & set(DeviceSpec.model_fields):
                raise InputError(
                    f"{key}.plant.{min(shared)}: only parameters can differ. Remove it."
                )
            try:
                spec.in_plant()
            except ValidationError as error:
                raise InputError(describe(error, f"{key}.plant")) from None
            yield Entry(key, kind, spec)


def _timeline(time: TimeSection) -> Timeline:
    start = pd.Timestamp(time.start)
    if time.zone and start.tz is not None:
        start = start.tz_convert(time.zone)
    elif time.zone:
        start = start.tz_localize(time.zone, ambiguous="NaT", nonexistent="NaT")
        if pd.isna(start):
            raise InputError(
                f"time.start: the clock change in {time.zone} skips or repeats {time.start}. "
                'Add the offset, as in "2023-11-05 01:00-05:00".'
            )
    if not 1700 < start.year + time.steps * time.step_minutes / 525_600 < 2250:
        raise InputError(
            "time: the run must lie between the years 1700 and 2250. Shorten or move it."
        )
    return Timeline(start, time.step_minutes, time.steps)


def _check_weather(
    settings: Settings, entries: list[Entry], kinds: Mapping[str, type[DeviceKind[Any]]]
) -> None:
    for entry in entries:
        for key in kinds[entry.kind].weather:
            if getattr(settings.weather, key) is None and entry.spec.count != 0:
                raise InputError(f"weather.{key}: missing, and {entry.key} needs it. Add a series.")


def series_keys(settings: Settings) -> Iterator[tuple[str, Series]]:
    """Each series that the settings give, with its dotted key."""
    for name, section in settings:
        if isinstance(section, Section):
            for key, hint in get_type_hints(type(section), include_extras=True).items():
                if hint in (Series, Series | None) and getattr(section, key) is not None:
                    yield f"{name}.{key}", getattr(section, key)


def _resolve_all_series(
    settings: Settings, timeline: Timeline, folder: Path
) -> Iterator[tuple[str, ResolvedSeries]]:
    for key, spec in series_keys(settings):
        with blaming(key):
            series = resolve_series(spec, timeline, settings.controller.horizon_steps - 1, folder)
            low, high, meaning = _PLAUSIBLE.get(key, (-np.inf, np.inf, ""))
            for step in np.flatnonzero((series.values < low) | (series.values > high))[:1]:
                raise InputError(
                    f"{series.values[step]:g} at step {step} is outside {low}..{high}. {meaning}."
                )
        yield key, series
