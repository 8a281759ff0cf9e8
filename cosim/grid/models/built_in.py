"""The linear models that come with cosim, by name."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.feeder import Feeder
from cosim.grid.linear import Circuit, LinearModel, OperatingPoint, along
from cosim.grid.models.lindistflow import LIVE_V, LinDistFlow
from cosim.grid.models.restated import RestatedModel
from cosim.grid.network import GROUND, Loading, Network, Port, volts_across
from cosim.grid.opendss.controls import Settings

ModelName: TypeAlias = Literal["fixed_point", "no_load", "jacobian", "lindistflow"]
MODELS: tuple[ModelName, ...] = get_args(ModelName)


class LoadInputs:
    """The feeder's own live loads and generators, as injections at the voltages of one point."""

    def __init__(self, network: Network, volts: Complexes) -> None:
        self._background = network.background
        self._port_v = np.abs(volts_across(self._background.port_nodes, volts))
        reference_v = np.abs(volts_across(self._background.port_nodes, network.reference_volts))
        self._live = reference_v > LIVE_V
        pairs = self._background.port_nodes[self._live].tolist()
        self.ports = [port_between(network, *pair) for pair in pairs]

    def kva(self, loading: Loading) -> Complexes:
        kva, _ = self._background.injection_kva(
            self._port_v, loading.scale, loading.load_factors, loading.kvar_factors, loading.shaped
        )
        return np.asarray(kva[self._live])


class Linearizer:
    """Takes the built-in models of one feeder, at the present positions of its controls."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._lindistflow: tuple[Settings, LinDistFlow] | None = None

    def model(self, name: str, point: OperatingPoint, further: Sequence[Port] = ()) -> LinearModel:
        """Its inputs are the feeder's ports, and then the `further` ones, which start at zero."""
        feeder, circuit = self.feeder, self.feeder.circuit
        if name == "no_load":
            return self._from_no_load(point, further)
        plain = (
            feeder.jacobian_model(point) if name == "jacobian" else feeder.fixed_point_model(point)
        )
        if further:
            circuit = Circuit(feeder.network, feeder.watch, [*feeder.ports, *further])
            point = replace(point, kva=np.pad(point.kva, (0, len(further))))
        if name != "lindistflow":
            return LinearModel(circuit, point, plain.response)
        if self._lindistflow is None or self._lindistflow[0] != feeder.settings:
            self._lindistflow = feeder.settings, LinDistFlow(feeder)
        return self._lindistflow[1].at(circuit, point)

    def load_inputs(self, name: str, point: OperatingPoint) -> LoadInputs:
        """How a change of the loads enters this model."""
        taken_at = self._no_load(point) if name == "no_load" else point
        return LoadInputs(self.feeder.network, taken_at.volts)

    def _no_load(self, point: OperatingPoint) -> OperatingPoint:
        return self.feeder.solve(replace(point.loading, scale=0.0))

    def _from_no_load(self, point: OperatingPoint, further: Sequence[Port]) -> RestatedModel:
        unloaded = self._no_load(point)
        loads = LoadInputs(self.feeder.network, unloaded.volts)
        loaded = self.model("fixed_point", unloaded, loads.ports)
        kva = np.append(point.kva, loads.kva(point.loading) - loads.kva(unloaded.loading))
        return RestatedModel(
            self.model("fixed_point", unloaded, further),
            replace(
                point,
                kva=np.pad(point.kva, (0, len(further))),
                reading=loaded.predict(kva[None])[0],
            ),
            loaded.phase_import_kw() + along(loaded.phase_import_gradients(), kva),
        )


def load_ports(network: Network) -> dict[Port, float]:
    """The live ports that have a load, each with its nominal kW."""
    found: dict[Port, float] = {}
    for load in network.loads:
        port_v = np.abs(volts_across(network.port_nodes(load.ports), network.reference_volts))
        for port, volts in zip(load.ports, port_v, strict=True):
            if volts > LIVE_V:
                found[port] = found.get(port, 0.0) + abs(load.kw) / len(load.ports)
    return found


def port_between(network: Network, *nodes: int) -> Port:
    bus = network.node_names[max(nodes)].rpartition(".")[0]
    first, second = (
        0 if n == GROUND else int(network.node_names[n].rpartition(".")[2]) for n in nodes
    )
    return Port(bus, first, second)
