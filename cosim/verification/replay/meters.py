"""Reads a solved circuit: import, losses, voltages, loadings and unbalance."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.verification.replay.circuit import PlainCircuit, complexes

_SQRT3 = 3**0.5
_FORWARD = np.exp(2j * np.pi / 3 * np.arange(3))


class Measured(NamedTuple):
    import_kva: complex
    losses_kw: float
    values: dict[str, Floats]
    """By the keys of `Meters.places`. Currents are shares of their rating."""


class _Rated(NamedTuple):
    element: str
    conductors: list[int]
    ratings_a: list[float]


class Meters:
    """`ports` are the voltages that the run watched, and `bases_kv` its line-to-line bases."""

    def __init__(
        self, circuit: PlainCircuit, ports: Sequence[str], bases_kv: Mapping[str, float]
    ) -> None:
        self._circuit, self._ends = circuit, circuit.ends(ports)
        volts, nodes = circuit.volts(), circuit.dss.Circuit.AllNodeNames()
        self._bases_v = np.array([self._base_v(port, bases_kv, volts) for port in ports])
        self._rated = {"line": list(self._lines()), "transformer": list(self._transformers())}
        named = set(nodes)
        buses = [bus for bus in bases_kv if all(f"{bus}.{n}" in named for n in "123")]
        triples = np.array([[circuit.node_number(b, n) for n in "123"] for b in buses], int)
        triples = triples.reshape(-1, 3)
        least_v, most_v = np.sort(np.abs(_sequences(volts[triples])), axis=0)
        is_live = most_v > 500 * np.array([bases_kv[bus] for bus in buses])
        kept = is_live & (least_v < 0.25 * most_v)  # elsewhere the nodes are not three phases
        self._triples = triples[kept]
        self.places: dict[str, list[str]] = {
            "voltage": list(ports),
            "unbalance": [bus for bus, is_kept in zip(buses, kept, strict=True) if is_kept],
            **{
                kind: [one.element for one in rated for _ in one.conductors]
                for kind, rated in self._rated.items()
            },
        }

    def read(self) -> Measured:
        dss, volts = self._circuit.dss, self._circuit.volts()
        least_v, most_v = np.sort(np.abs(_sequences(volts[self._triples])), axis=0)
        values = {
            "voltage": np.abs(np.subtract(*volts[self._ends])) / self._bases_v,
            "unbalance": least_v / most_v,
        }
        for kind, rated in self._rated.items():
            shares = [np.zeros(0)]
            for element, conductors, ratings_a in rated:
                dss.Circuit.SetActiveElement(element)
                shares.append(np.abs(complexes(dss.CktElement.Currents())[conductors]) / ratings_a)
            values[kind] = np.concatenate(shares)
        import_kva = -sum(complexes(dss.CktElement.Powers()).sum() for _ in dss.Vsources)
        return Measured(complex(import_kva), dss.Circuit.Losses()[0] / 1e3, values)

    def _base_v(self, port: str, bases_kv: Mapping[str, float], volts: np.ndarray) -> float:
        circuit, (bus, first, second) = self._circuit, port.rsplit(".", 2)
        base_v = bases_kv[bus] * 1e3 / _SQRT3
        circuit.dss.Circuit.SetActiveBus(bus)
        phases = {
            str(n): volts[circuit.node_number(bus, n)] for n in circuit.dss.Bus.Nodes() if n <= 3
        }
        if len(phases) == 2:  # with the ground, these may be the corners of a delta
            one, other = phases.values()
            if np.allclose(np.abs([one, other, one - other]) / base_v, _SQRT3, rtol=0.25):
                return base_v * _SQRT3
        high = _high_leg(phases, base_v)
        if second in phases:
            return base_v * (2 if high else _SQRT3)
        return base_v * (_SQRT3 if first == high else 1)

    def _lines(self) -> Iterator[_Rated]:
        """Each phase at the first terminal."""
        element = self._circuit.dss.CktElement
        for name in self._circuit.each("line"):
            if element.NormalAmps() > 0:
                phases = element.NumPhases()
                yield _Rated(name, list(range(phases)), [element.NormalAmps()] * phases)

    def _transformers(self) -> Iterator[_Rated]:
        """Each phase of each winding. NormAmps is the first winding's."""
        circuit, element = self._circuit, self._circuit.dss.CktElement
        for name in circuit.each("transformer", "autotrans"):
            if (first_a := element.NormalAmps()) <= 0:
                continue
            phases, width = element.NumPhases(), element.NumConductors()
            kva, kv = circuit.numbers("kvas"), circuit.numbers("kvs")
            if name.startswith("autotrans"):
                first_a = float(circuit.value("normhkva")) / kv[0] / (_SQRT3 if phases > 1 else 1)
            if phases == 1 and len(kv) == 3:
                buses = [bus.lower().partition(".")[0] for bus in element.BusNames()]
                if buses[1] == buses[2] and len(set(element.NodeOrder()[2:6])) == 3:
                    kva[1:] = [min(leg, kva[0] / 2) for leg in kva[1:]]  # a centre tap's halves
            windings = [w for w in range(len(kv)) for _ in range(phases)]
            conductors = [w * width + k % phases for k, w in enumerate(windings)]
            yield _Rated(
                name, conductors, [first_a * kva[w] / kva[0] * kv[0] / kv[w] for w in windings]
            )


def _sequences(triples: np.ndarray) -> np.ndarray:
    return np.array([triples @ _FORWARD, triples @ _FORWARD.conj()])


def _high_leg(phases: Mapping[str, complex], base_v: float) -> str:
    """The node of a four-wire delta that stands at 1.73 times the others, at right angles."""
    high = [node for node, volts in phases.items() if 1.4 < abs(volts) / base_v < 2.1]
    halves = [volts for volts in phases.values() if 0.7 < abs(volts) / base_v < 1.3]
    if len(high) != 1 or len(halves) != len(phases) - 1:
        return ""
    turns = [phases[high[0]] / half for half in halves]
    return high[0] if all(abs(turn.real) < 0.3 * abs(turn) for turn in turns) else ""
