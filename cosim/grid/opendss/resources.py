"""The model's own PV systems and batteries, in the keys of a scenario's device tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cosim.grid.network import Port
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.injections import active_ports
from cosim.grid.opendss.model import FeederModel


class Resource(NamedTuple):
    element: str
    kind: str
    ports: tuple[Port, ...]
    ratings: dict[str, float]


def read_resources(model: FeederModel) -> Iterator[Resource]:
    dss = open_circuit(model)
    for system in dss.PVsystems:
        ratings = {"kw": system.Pmpp(), "kva": system.kVARated()}
        yield Resource(dss.CktElement.Name(), "pv", active_ports(dss)[0], ratings)
    for _ in dss.Storages:
        yield Resource(dss.CktElement.Name(), "storage", active_ports(dss)[0], _battery(dss))


def _battery(dss: Any) -> dict[str, float]:
    def value(name: str) -> float:
        return float(dss.Properties.Value(name))

    stored = min(value("%stored") / 100, 1)
    return {
        "kw": value("kWrated"),
        "kva": value("kVA"),
        "kwh": value("kWhrated"),
        "initial_soc": stored,
        "min_soc": value("%reserve") / 100,
        "charge_efficiency": value("%EffCharge") / 100,
        "discharge_efficiency": value("%EffDischarge") / 100,
    }
