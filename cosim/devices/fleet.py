"""A feeder's devices, grouped by kind. Ports are numbered kind by kind, device by device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cosim.arrays import Flags, Floats
from cosim.devices.base import Device, DeviceKind, Outlook
from cosim.devices.ev import Vehicles
from cosim.devices.pv import Arrays
from cosim.grid.network import Port
from cosim.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Fleet:
    devices: Sequence[Device]
    """Those of one kind stand together."""
    kinds: Mapping[str, type[DeviceKind[Any]]]
    timeline: Timeline

    @cached_property
    def by_kind(self) -> dict[str, list[Device]]:
        return {kind: list(group) for kind, group in groupby(self.devices, lambda d: d.kind)}

    @cached_property
    def ports(self) -> tuple[Port, ...]:
        return tuple(port for device in self.devices for port in device.ports)

    @cached_property
    def port_slices(self) -> dict[str, slice]:
        slices, first = {}, 0
        for kind, devices in self.by_kind.items():
            slices[kind] = slice(first, first + sum(len(device.ports) for device in devices))
            first = slices[kind].stop
        return slices

    @cached_property
    def free_reactive(self) -> Flags:
        """For each port, whether it is an inverter's, whose kvar does not follow from its kW."""
        return np.array(
            [self.kinds[d.kind].free_reactive_power for d in self.devices for _ in d.ports]
        )

    def as_modelled(self, kind: str) -> DeviceKind[Any]:
        """The devices of one kind as the controller believes them to be."""
        return self._group(kind, [device.spec for device in self.by_kind[kind]])

    def as_built(self, kind: str) -> DeviceKind[Any]:
        """The devices of one kind as they really are."""
        return self._group(kind, [device.spec.in_plant() for device in self.by_kind[kind]])

    def uncontrolled(self, kind: str) -> DeviceKind[Any]:
        """The devices of one kind as they really are, without what only a controller heeds."""
        specs = [device.spec.in_plant() for device in self.by_kind[kind]]
        return self._group(kind, [spec.uncontrolled() for spec in specs])

    def pv_available_kw(self, outlook: Outlook, as_built: bool) -> Floats:
        """Of all PV together, at each step."""
        arrays = self._arrays[as_built]
        return (
            np.zeros(outlook.steps) if arrays is None else arrays.available_kw(outlook).sum(axis=1)
        )

    def plugged_by_tick(self, step: int) -> Floats | None:
        """Ticks by ports: the part of each tick that a device is there. None without vehicles."""
        if not self._vehicles:
            return None
        plugged = np.ones((self.timeline.ticks, len(self.ports)))
        for kind, vehicles in self._vehicles.items():
            plugged[:, self.port_slices[kind]] = vehicles.plugged_by_tick(step)
        return plugged

    @cached_property
    def _vehicles(self) -> dict[str, Vehicles]:
        kinds = {
            k: self.as_modelled(k) for k in self.by_kind if issubclass(self.kinds[k], Vehicles)
        }
        return {name: kind for name, kind in kinds.items() if isinstance(kind, Vehicles)}

    @cached_property
    def _arrays(self) -> list[Arrays | None]:
        kinds = (
            (self.as_modelled("pv"), self.as_built("pv")) if "pv" in self.by_kind else [None] * 2
        )
        return [kind if isinstance(kind, Arrays) else None for kind in kinds]

    def _group(self, kind: str, specs: list[Any]) -> DeviceKind[Any]:
        port_counts = [len(device.ports) for device in self.by_kind[kind]]
        return self.kinds[kind](specs, port_counts, self.timeline)
