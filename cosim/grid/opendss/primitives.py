"""The admittance of single elements, as the engine holds it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Sparse
from cosim.grid.network import GROUND, Primitive
from cosim.grid.opendss.controls import enabled_elements


def as_complex(interleaved: Any) -> Complexes:
    return np.asarray(interleaved, dtype=float).view(complex)


def active_primitive(dss: Any) -> Primitive:
    nodes = np.asarray(dss.CktElement.NodeRef(), dtype=int) - 1
    siemens = as_complex(dss.CktElement.YPrim()).reshape(len(nodes), -1).T
    return Primitive(dss.CktElement.Name(), nodes, siemens)


def import_kva(dss: Any) -> complex:
    """The engine's own total would add current sources, and omit a source's second terminal."""
    return -complex(sum(as_complex(dss.CktElement.Powers()).sum() for _ in dss.Vsources))


def sum_primitives(primitives: Iterable[Primitive], size: int) -> Sparse:
    rows, columns, siemens = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
    for primitive in primitives:
        rows.append(np.repeat(primitive.nodes, len(primitive.nodes)))
        columns.append(np.tile(primitive.nodes, len(primitive.nodes)))
        siemens.append(primitive.siemens.ravel())
    row, column, value = (np.concatenate(part) for part in (rows, columns, siemens))
    kept = (row != GROUND) & (column != GROUND) & (value != 0)
    return sp.csr_array((value[kept], (row[kept], column[kept])), shape=(size, size))


def passive_primitives(dss: Any) -> Iterator[Primitive]:
    more = dss.Circuit.FirstPDElement()
    while more > 0:
        yield active_primitive(dss)
        more = dss.Circuit.NextPDElement()
    for name in enabled_elements(dss, ["fault"]):  # the engine keeps them on a list of their own
        dss.Circuit.SetActiveElement(name)
        yield active_primitive(dss)


def shunt_elements(dss: Any) -> set[str]:
    """The passive elements that OpenDSS leaves out of its losses, in lower case."""
    names = enabled_elements(dss, ["fault"])
    for name in enabled_elements(dss, ["capacitor", "reactor", "gictransformer"]):
        dss.PDElements.Name(name)
        if dss.PDElements.IsShunt():
            names.append(name)
    return {name.lower() for name in names}
