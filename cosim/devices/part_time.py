"""Vehicles that come or go within a step. A step's set-points are means over all of it."""

import numpy as np

from cosim.arrays import Flags, Floats
from cosim.devices.fleet import Fleet


def part_time_ports(plugged: Floats) -> Flags:
    """From `Fleet.plugged_by_tick`."""
    return np.asarray(plugged.any(axis=0) & (plugged < 1).any(axis=0))


def part_time_vehicles(fleet: Fleet, step: int) -> int:
    if (plugged := fleet.plugged_by_tick(step)) is None:
        return 0
    first_ports = np.cumsum([0, *(len(device.ports) for device in fleet.devices[:-1])])
    return int(part_time_ports(plugged)[first_ports].sum())


def presence_factors(fleet: Fleet, step: int) -> Floats | None:
    """Ticks by ports: the multiple of a step's set-point that gives its energy while plugged in.

    None if no vehicle comes or goes within the step.
    """
    plugged = fleet.plugged_by_tick(step)
    if plugged is None or not (ports := part_time_ports(plugged)).any():
        return None
    factors = np.ones(plugged.shape)
    factors[:, ports] = plugged[:, ports] / plugged[:, ports].mean(axis=0)
    return factors
