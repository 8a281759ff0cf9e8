"""The device kinds. Each file holds one kind's parameters, constraints, cost and physics."""

from typing import Any

from cosim.devices.base import DeviceKind
from cosim.devices.ev import Vehicles
from cosim.devices.flexible_load import FlexibleLoads
from cosim.devices.hvac import Buildings
from cosim.devices.pv import Arrays
from cosim.devices.storage import Batteries

KINDS: dict[str, type[DeviceKind[Any]]] = {
    "pv": Arrays,
    "storage": Batteries,
    "hvac": Buildings,
    "flexible_load": FlexibleLoads,
    "ev": Vehicles,
}
