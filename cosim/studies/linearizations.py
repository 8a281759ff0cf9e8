"""The linear models that can be studied, with the feeder's own loads among their inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.feeder import Feeder
from cosim.grid.linear import Circuit, LinearModel, OperatingPoint
from cosim.grid.network import GROUND, Loading, Network, Port, volts_across

ModelName: TypeAlias = Literal["fixed_point", "no_load", "jacobian"]
MODELS: tuple[ModelName, ...] = get_args(ModelName)
LIVE_V = 1.0


class Linearization:
    """One model, taken at the present positions of the feeder's controls.

    `model` has the feeder's `ports`, and then one for each live load and generator of its own.
    """

    def __init__(
        self, feeder: Feeder, ports: Sequence[Port], point: OperatingPoint, name: ModelName
    ) -> None:
        if name == "no_load":
            point = feeder.solve(replace(point.loading, scale=0.0))
        network, self._background = feeder.network, feeder.network.background
        self._port_v = np.abs(volts_across(self._background.port_nodes, point.volts))
        self._live = self._port_v > LIVE_V
        own = [_port(network, *pair) for pair in self._background.port_nodes[self._live].tolist()]
        plain = (
            feeder.jacobian_model(point) if name == "jacobian" else feeder.fixed_point_model(point)
        )
        self.model = LinearModel(
            Circuit(network, feeder.watch, [*ports, *own]),
            replace(point, kva=self.inputs(point.loading, point.kva)),
            plain.response,
        )

    def inputs(self, loading: Loading, kva: Complexes) -> Complexes:
        """`kva`, and what the loads would inject at the voltages where the model was taken."""
        own_kva, _ = self._background.injection_kva(
            self._port_v, loading.scale, loading.load_factors, loading.kvar_factors, loading.shaped
        )
        return np.concatenate([kva, own_kva[self._live]])


def load_ports(network: Network) -> dict[Port, float]:
    """The live ports that have a load, each with its nominal kW."""
    found: dict[Port, float] = {}
    for load in network.loads:
        port_v = np.abs(volts_across(network.port_nodes(load.ports), network.reference_volts))
        for port, volts in zip(load.ports, port_v, strict=True):
            if volts > LIVE_V:
                found[port] = found.get(port, 0.0) + abs(load.kw) / len(load.ports)
    return found


def _port(network: Network, *nodes: int) -> Port:
    bus = network.node_names[max(nodes)].rpartition(".")[0]
    first, second = (
        0 if n == GROUND else int(network.node_names[n].rpartition(".")[2]) for n in nodes
    )
    return Port(bus, first, second)
