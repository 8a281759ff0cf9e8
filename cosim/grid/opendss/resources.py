"""The model's own PV systems and batteries, in the keys of a scenario's device tables."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.grid.network import Port
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.injections import active_ports
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.syntax import quoted


class Resource(NamedTuple):
    element: str
    kind: str
    ports: tuple[Port, ...]
    ratings: dict[str, float]


class ModelResources:
    """They stand in an engine of their own, as the script leaves them."""

    def __init__(self, model: FeederModel) -> None:
        self._dss = dss = open_circuit(model)
        self.resources = [
            Resource(dss.CktElement.Name(), kind, active_ports(dss)[0], ratings())
            for kind, elements, ratings in (
                ("pv", dss.PVsystems, self._array),
                ("storage", dss.Storages, self._battery),
            )
            for _ in elements
        ]

    def available_share(self, element: str, shaped: Mapping[str, Floats]) -> Floats:
        """Of a PVSystem's Pmpp, as OpenDSS works it out. `shaped` replaces stated properties."""
        self._dss.Circuit.SetActiveElement(element)
        sun, heat = (shaped.get(key, self._number(key)) for key in ("irradiance", "temperature"))
        pmpp_kw, kva, cut_in = (self._number(key) for key in ("pmpp", "kva", "%cutin"))
        curves = [self._dss.Properties.Value(key) for key in ("p-tcurve", "effcurve")]
        share = sun * self._on_curve(curves[0], heat)
        of_kva = share * pmpp_kw / kva
        return np.asarray(share * self._on_curve(curves[1], of_kva) * (of_kva >= cut_in / 100))

    def injections_kva(self, settings: Mapping[tuple[str, str], float]) -> dict[str, complex]:
        """What OpenDSS gives for each, with these values of some elements' properties."""
        dss, found = self._dss, {}
        for (element, key), value in settings.items():
            dss.Text.Command(f"edit {quoted(element)} {key}={value!r}")
        dss.Solution.Solve()
        for element, *_ in self.resources if dss.Solution.Converged() else ():
            dss.Circuit.SetActiveElement(element)
            found[element] = -complex(*dss.CktElement.TotalPowers()[:2])
        return found

    def _number(self, key: str) -> float:
        return float(self._dss.Properties.Value(key))

    def _on_curve(self, name: str, at: Floats | float) -> Floats | float:
        if not name:
            return 1.0
        from scipy.interpolate import interp1d  # slow to import, and few models have a curve

        curve = self._dss.XYCurves
        curve.Name(name)
        x, y = curve.XArray(), curve.YArray()
        return np.asarray(interp1d(x, y, fill_value="extrapolate")(at) if len(x) > 1 else y[0])

    def _array(self) -> dict[str, float]:
        keys = {"kw": self._number("pmpp"), "kva": self._number("kva")}
        if (share := self._number("%pmpp") / 100) < 1:
            keys["limit_kw"] = share * keys["kw"]
        stated = [key.lower() for key in json.loads(self._dss.Element.ToJSON())]
        if [key for key in stated if key in ("pf", "kvar")][-1:] == ["kvar"]:
            return keys | {"passive_kvar": self._number("kvar")}
        return keys | {"passive_power_factor": self._number("pf") or 1}

    def _battery(self) -> dict[str, float]:
        value = self._number
        return {
            "kw": value("kWrated"),
            "kva": value("kVA"),
            "kwh": value("kWhrated"),
            "initial_soc": min(value("%stored") / 100, 1),
            "min_soc": value("%reserve") / 100,
            "charge_efficiency": value("%EffCharge") / 100,
            "discharge_efficiency": value("%EffDischarge") / 100,
        }
