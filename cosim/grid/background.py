"""How the model's own loads and generators respond to voltage, after OpenDSS's load models.

This gives the Jacobian its slopes. Values always come from OpenDSS, so a model that is only
approximated here (6 to 8, and generators) can slow a refinement but cannot falsify it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Complexes, Flags, Floats, Indices


@dataclass(frozen=True, eq=False)
class Background:
    """One entry a port."""

    port_nodes: Indices
    nominal_kva: Complexes
    """Injection at the base voltage and the model's own LoadMult."""
    base_v: Floats
    load_index: Indices
    """Into `Network.loads`; -1 for a generator."""
    follows_scale: Flags
    p_exponent: Floats
    q_exponent: Floats
    edge_exponent: Floats
    """Sets the power at v_min and v_max, from which OpenDSS continues with an impedance."""
    v_low_pu: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    element: NDArray[np.str_]
    """The name of each generator; empty for a load."""
    shaped_by: tuple[Indices, Floats] | None = None
    """Which of `Loading.shaped` each entry is proportional to, or -1, and its stated value."""

    def following(self, shaped: Sequence[tuple[str, str, float]]) -> "Background":
        """With generators and PV in proportion to these shaped properties."""
        found = {
            element: (index, stated)
            for index, (element, key, stated) in enumerate(shaped)
            if key in ("kw", "irradiance") and stated
        }
        if not found:
            return self
        index, stated = zip(*(found.get(name, (-1, 1.0)) for name in self.element), strict=True)
        return replace(self, shaped_by=(np.array(index), np.array(stated)))

    def injection_kva(
        self,
        port_v: Floats,
        scale: float,
        load_factors: tuple[float, ...],
        kvar_factors: tuple[float, ...] = (),
        shaped: tuple[float, ...] = (),
    ) -> tuple[Complexes, Complexes]:
        """The injection at these voltage magnitudes, and its slope in kVA per volt."""
        nominal = self.nominal_kva * np.where(self.follows_scale, scale, 1.0)
        if load_factors:
            p_factor = np.append(load_factors, 1.0)[self.load_index]
            q_factor = np.append(kvar_factors or load_factors, 1.0)[self.load_index]
            nominal = nominal.real * p_factor + 1j * nominal.imag * q_factor
        if shaped and self.shaped_by:
            nominal = nominal * np.append(shaped, 1.0)[self.shaped_by[0]] / self.shaped_by[1]
        v_pu = np.maximum(port_v / self.base_v, 1e-6)
        p_share, p_slope = self._share(v_pu, self.p_exponent)
        q_share, q_slope = self._share(v_pu, self.q_exponent)
        return (
            np.asarray(nominal.real * p_share + 1j * nominal.imag * q_share),
            np.asarray((nominal.real * p_slope + 1j * nominal.imag * q_slope) / self.base_v),
        )

    def jumps_near(self, port_v: Floats, within_pu: float) -> list[int]:
        """The sides on which some load's power is about to jump: -1 at `v_min`, 1 at `v_max`."""
        jumps = (self.p_exponent != self.edge_exponent) | (self.q_exponent != self.edge_exponent)
        v_pu = port_v / self.base_v
        rooms_pu = {-1: (v_pu - self.v_min_pu)[jumps], 1: (self.v_max_pu - v_pu)[jumps]}
        return [side for side, room in rooms_pu.items() if ((room >= 0) & (room < within_pu)).any()]

    def _share(self, v_pu: Floats, exponent: Floats) -> tuple[Floats, Floats]:
        low, v_min, v_max = self.v_low_pu, self.v_min_pu, self.v_max_pu
        share = v_pu**exponent
        slope = exponent * share / v_pu
        outside = (v_pu <= v_min) | (v_pu > v_max)
        if not outside.any():
            return share, slope
        # Below v_min the current runs straight down to that of the nominal impedance at v_low.
        ramp = (v_min ** (self.edge_exponent - 1) - low) / np.maximum(v_min - low, 1e-9)
        ramp = np.where(v_pu <= low, 1.0, ramp)
        current = low + ramp * (v_pu - low)
        above = v_pu > v_max
        conductance = v_max ** (self.edge_exponent - 2)
        edge_share = np.where(above, conductance * v_pu**2, current * v_pu)
        edge_slope = np.where(above, 2 * conductance * v_pu, current + ramp * v_pu)
        return np.where(outside, edge_share, share), np.where(outside, edge_slope, slope)
