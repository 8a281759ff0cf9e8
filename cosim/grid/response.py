"""How node voltages respond to injected currents: a factored sparse matrix, never an inverse.

A constant power draws a current that depends on the conjugate of its voltage, so the system is
real, with each node's real and imaginary parts side by side.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats, Indices, Sparse, sums_by
from cosim.grid.background import Background
from cosim.grid.network import GROUND, Loading, volts_across
from cosim.stopwatch import timed


class Response:
    """Factors its matrix when first used, since most operating points need only their values."""

    def __init__(self, assemble: Callable[[], Sparse]) -> None:
        self._assemble = assemble

    def volts(self, amps: Complexes) -> Complexes:
        """The change of node volts for each row of injected node currents."""
        return self._solve(amps, "N")

    def adjoint(self, weights: Complexes) -> Complexes:
        """For each row w, the row m for which Re(w . volts) = Re(m . amps)."""
        return self._solve(weights.conj(), "T").conj()

    def _solve(self, rows: Complexes, transpose: str) -> Complexes:
        solved = self._factors.solve(np.ascontiguousarray(rows).view(float).T, transpose)
        return np.ascontiguousarray(solved.T).view(complex)

    @cached_property
    @timed("linearizing")
    def _factors(self) -> Any:
        # A feeder is nearly a tree: a symmetric ordering gives it almost no fill.
        options = {"SymmetricMode": True, "Equil": False}
        return splu(self._assemble(), "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options=options)


class ResponseBuilder:
    """The responses of one admittance matrix. They share a pattern, which is worked out once."""

    def __init__(self, admittance: Sparse, background: Background, device_nodes: Indices) -> None:
        self._background = background
        self._port_nodes = np.concatenate([background.port_nodes, device_nodes])
        passive = admittance.tocoo()
        self._size = 2 * passive.shape[0]
        rows, columns = self._port_nodes[:, [0, 0, 1, 1]], self._port_nodes[:, [0, 1, 0, 1]]
        self._stamp_port, corner = np.nonzero((rows != GROUND) & (columns != GROUND))
        self._stamp_sign = np.array([1.0, -1.0, -1.0, 1.0])[corner]
        row = np.concatenate([passive.row, rows[self._stamp_port, corner]]).astype(np.int64)
        column = np.concatenate([passive.col, columns[self._stamp_port, corner]]).astype(np.int64)
        places = (2 * column[:, None] + [0, 1, 0, 1]) * self._size + 2 * row[:, None] + [0, 0, 1, 1]
        entries, slot = np.unique(places.ravel(), return_inverse=True)
        starts = np.searchsorted(entries, np.arange(self._size + 1) * self._size)
        pattern = (entries % self._size).astype(np.int32), starts.astype(np.int32)
        self._stamp_slot = slot[4 * passive.nnz :]
        blocks = _real_blocks(passive.data, np.zeros_like(passive.data))
        values = sums_by(slot[: 4 * passive.nnz], blocks, len(entries))
        self._passive = sp.csc_array((values, *pattern), shape=(self._size,) * 2)
        self._passive.sum_duplicates()  # there are none, and its copies now know it

    def passive(self) -> Response:
        return Response(lambda: self._passive)

    def jacobian(self, loading: Loading, device_kva: Complexes, volts: Complexes) -> Response:
        return Response(lambda: self._jacobian(loading, device_kva, volts))

    def _jacobian(self, loading: Loading, device_kva: Complexes, volts: Complexes) -> Sparse:
        port_volts = volts_across(self._port_nodes, volts)
        live = np.abs(port_volts) > 1e-3
        port_volts = np.where(live, port_volts, 1.0)
        port_v = np.abs(port_volts)
        kva, kva_per_v = self._background.injection_kva(
            port_v[: len(port_v) - len(device_kva)],
            loading.scale,
            loading.load_factors,
            loading.kvar_factors,
            loading.shaped,
        )
        va = 1e3 * live * np.concatenate([kva, device_kva])
        va_per_v = 1e3 * live * np.concatenate([kva_per_v, np.zeros_like(device_kva)])
        # The current conj(s(|u|) / u) changes by direct * du + mirrored * conj(du).
        direct = va_per_v.conj() / (2 * port_v)
        mirrored = (direct * port_volts - (va / port_volts).conj()) / port_volts.conj()
        port, sign = self._stamp_port, self._stamp_sign
        blocks = _real_blocks(sign * direct[port], sign * mirrored[port])
        matrix = copy(self._passive)  # a new one would check the pattern again
        matrix.data = matrix.data - sums_by(self._stamp_slot, blocks, matrix.nnz)
        return matrix


def _real_blocks(direct: Complexes, mirrored: Complexes) -> Floats:
    """The 2 x 2 real matrix of each z -> direct * z + mirrored * conj(z), row by row."""
    plus, minus = direct + mirrored, direct - mirrored
    return np.column_stack([plus.real, -minus.imag, plus.imag, minus.real]).ravel()
