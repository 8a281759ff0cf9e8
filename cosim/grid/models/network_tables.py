"""The network behind a linear model, as labelled tables."""

from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Sparse
from cosim.errors import InputError, did_you_mean
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits, describe_limit
from cosim.grid.linear import OperatingPoint
from cosim.grid.models.built_in import LoadInputs, port_between
from cosim.grid.models.lindistflow import is_shunt, shunt_ports
from cosim.grid.models.topology import PhaseLink, bus_of, is_wound, links, phase_nodes
from cosim.grid.network import GROUND, Primitive
from cosim.grid.opendss.primitives import sum_primitives


class NetworkTables:
    """The feeder at a model's operating point, with its controls held. Nodes are `bus.node`."""

    def __init__(self, feeder: Feeder, point: OperatingPoint, limits: Limits) -> None:
        self._network, self._watch, self._elements = feeder.network, feeder.watch, feeder.elements
        self._admittance, self._point, self._limits = feeder.admittance, point, limits
        self._response = feeder.fixed_point_model(point).response

    def __repr__(self) -> str:
        return (
            "<NetworkTables: nodes, branches, loads, shunts, limits, admittance, source_ohm, "
            "impedance_ohm(element) and admittance_of(element)>"
        )

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each node's `bus`, `base_v`, and complex `volts` and `no_load_volts` to ground."""
        network = self._network
        buses = [bus_of(network, node) for node in range(len(network.node_names))]
        unloaded = self._response.volts(network.norton_amps(self._point.loading)[None])[0]
        columns = {"bus": buses, "base_v": [network.buses[bus].base_v for bus in buses]}
        volts = {"volts": self._point.volts, "no_load_volts": unloaded}
        return pd.DataFrame(columns | volts, pd.Index(network.node_names, name="node"), copy=True)

    @cached_property
    def admittance(self) -> Sparse:
        """The sparse matrix in siemens, in the order of `nodes`: with the source, without loads."""
        return self._admittance.copy()

    @cached_property
    def source_ohm(self) -> pd.DataFrame:
        """The impedance behind the source's nodes."""
        source = self._network.source_admittance
        nodes = np.unique(source.nonzero()[0])
        names = self.nodes.index[nodes]
        return pd.DataFrame(np.linalg.pinv(source[nodes][:, nodes].toarray()), names, names)

    @cached_property
    def branches(self) -> pd.DataFrame:
        """A row for each closed phase of each line, transformer or other series element.

        `from_node` is at the element's first terminal. `ratio` is the voltage at `to_node` over
        that at `from_node` when no current flows. `row` is the current's label in B or in W, and
        `rating_a` its rating; both are missing where the element has none.
        """
        names, rated = self._network.node_names, self._rated_rows()
        rows = []
        for link in links(self._network, self._elements):
            row, rating_a = rated.get((link.element, names[link.from_node]), (None, np.nan))
            ends = names[link.from_node], names[link.to_node]
            rows.append((link.element, *ends, self._ratio(link), row, rating_a))
        columns = ["element", "from_node", "to_node", "ratio", "row", "rating_a"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def loads(self) -> pd.DataFrame:
        """The `kw` and `kvar` that the feeder's own loads draw at each port, less generation."""
        loads = LoadInputs(self._network, self._point.volts)
        kva, ports = -loads.kva(self._point.loading), pd.Index(map(str, loads.ports), name="port")
        table = pd.DataFrame({"kw": kva.real, "kvar": kva.imag}, ports)
        return table.groupby("port", sort=False).sum()

    @cached_property
    def shunts(self) -> "pd.Series[complex]":
        """The siemens of the capacitors and reactors that are switched in, at each port."""
        network, is_phase = self._network, phase_nodes(self._network)
        nodes, siemens = shunt_ports([e for e in self._elements if is_shunt(network, e, is_phase)])
        ports = pd.Index([str(port_between(network, *pair)) for pair in nodes], name="port")
        return pd.Series(siemens, ports, name="siemens").groupby("port", sort=False).sum()

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The enforced limits as stated: `limit`, `place`, `bound` and `unit`."""
        bounds = self._limits.bounds
        enforced = np.flatnonzero(np.isfinite(bounds)).tolist()
        named = {number: describe_limit(self._watch, number) for number in enforced}
        rows = [(*name, bounds[number], name.unit) for number, name in named.items()]
        return pd.DataFrame(rows, columns=["limit", "place", "bound", "unit"])

    def admittance_of(self, element: str) -> pd.DataFrame:
        """The siemens of one element, such as "line.650632", between its own nodes."""
        _, nodes, siemens = primitive = self._primitive(element)
        own = list(dict.fromkeys(nodes[nodes != GROUND].tolist()))
        places = np.array([GROUND if node == GROUND else own.index(node) for node in nodes])
        siemens = sum_primitives([primitive._replace(nodes=places)], len(own)).toarray()
        return pd.DataFrame(siemens, self.nodes.index[own], self.nodes.index[own])

    def impedance_ohm(self, element: str) -> pd.DataFrame:
        """The series impedance of one element, labelled by the nodes at its far end."""
        siemens = self.admittance_of(element)
        buses = self.nodes["bus"][siemens.index]
        far = siemens.index[buses != buses.iloc[0]]
        if not len(far):
            raise InputError(f'"{element}" is no series element. Use admittance_of.')
        _, nodes, own = self._primitive(element)
        if is_wound(element):  # a delta passes no zero sequence, which leaves it singular
            return pd.DataFrame(np.linalg.pinv(siemens.loc[far, far], rcond=1e-6), far, far)
        half = len(nodes) // 2
        ohm, wired = np.linalg.pinv(-own[:half, half:]), nodes[half:] != GROUND
        names = self.nodes.index[nodes[half:][wired]]
        return pd.DataFrame(ohm[np.ix_(wired, wired)], names, names)

    @cached_property
    def _by_name(self) -> dict[str, Primitive]:
        return {primitive.element.lower(): primitive for primitive in self._elements}

    def _primitive(self, element: str) -> Primitive:
        if (name := str(element).lower()) not in self._by_name:
            hint = did_you_mean(name, self._by_name) or " Take a name from `branches`."
            raise InputError(f'there is no element "{element}".{hint}')
        return self._by_name[name]

    def _ratio(self, link: PhaseLink) -> float:
        if not is_wound(link.element):
            return 1.0
        _, nodes, siemens = self._by_name[link.element]
        buses = np.array(["" if node == GROUND else bus_of(self._network, node) for node in nodes])
        is_near = buses == bus_of(self._network, link.from_node)
        near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near & (nodes != GROUND))
        near_volts = self.nodes["no_load_volts"].to_numpy()[nodes[near]]
        driven_amps = siemens[np.ix_(far, near)] @ near_volts
        open_volts = np.linalg.lstsq(siemens[np.ix_(far, far)], driven_amps, rcond=1e-6)[0]
        to_v = abs(open_volts[nodes[far] == link.to_node][0])
        return float(to_v / abs(near_volts[nodes[near] == link.from_node][0]))

    def _rated_rows(self) -> dict[tuple[str, str], tuple[str, float]]:
        """Each watched current's label and rating, by its element and the node where it is read."""
        network, found = self._network, {}
        elements = [f"line.{name.rpartition('.')[0].lower()}" for name in network.conductor_names]
        for row, element in enumerate(elements):
            label, nodes = network.conductor_names[row], self._by_name[element].nodes
            node = f"{bus_of(network, int(nodes[nodes != GROUND][0]))}.{label.rpartition('.')[2]}"
            found[element, node] = label, float(network.conductor_rating_a[row])
        for name, element, conductors, rating_a in network.windings:
            node = network.node_names[self._by_name[element].nodes[conductors[0]]]
            found.setdefault((element, node), (name, rating_a))
        return found
