"""Reads the series of each PV that has its own sunshine."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from cosim.devices.base import Device
from cosim.devices.pv import PvSpec
from cosim.errors import InputError
from cosim.readers.series import FileSeries, ResolvedSeries, Series
from cosim.scenario.load_profiles import for_name
from cosim.scenario.validation import blaming

MAX_SUNSHINE_VALUES = 20_000_000  # a result's scenario.toml lists them all
KEY = "pv.available"


def with_own_sunshine(
    devices: Sequence[Device], resolve: Callable[[str, Series], ResolvedSeries]
) -> tuple[tuple[Device, ...], dict[str, ResolvedSeries]]:
    """The devices with lists in place of files, and each series by the first that follows it."""
    played: dict[object, list[float]] = {}
    series: dict[str, ResolvedSeries] = {}
    resolved, count = [], 0
    for device in devices:
        stated = device.spec.available if isinstance(device.spec, PvSpec) else None
        if stated is not None:
            stated = for_name(stated, _short_name(device.name))
        label: object = stated.model_dump_json() if isinstance(stated, FileSeries) else id(stated)
        if isinstance(stated, FileSeries) and not stated.is_file:
            label = label, id(stated._data)
        if stated is not None and label not in played:
            with blaming(f'"{device.name}"'):
                series[device.name] = resolve(KEY, stated)
            played[label] = series[device.name].values.tolist()
        if isinstance(stated, FileSeries | list):
            device = replace(
                device, spec=device.spec.model_copy(update={"available": played[label]})
            )
            if (count := count + len(played[label])) > MAX_SUNSHINE_VALUES:
                raise InputError(
                    f"{KEY}: steps times devices is over the limit of {MAX_SUNSHINE_VALUES:,}. "
                    "Let most devices follow weather.pv, or shorten the run."
                )
        resolved.append(device)
    return tuple(resolved), series


def _short_name(name: str) -> str:
    """An adopted PV has its element's name in a table, as a load does."""
    return name.removeprefix("PVSystem.")
