"""The network's limits at one step: equation (3), and those that a utility adds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.grid.watch import Reading, Watch

CURRENT_WEIGHT = 0.1
"""Puts currents on the scale of voltages: 1% over a rating counts as 0.001 pu."""
ALLOWANCE_PU = 1e-4
"""Room left to a quantity that sits on its limit, so that it cannot strangle the envelope."""
PROMISE_PU = 2e-4
"""A limit counts as broken beyond this: 0.0002 in pu or unbalance, or 0.2% of a current."""


@dataclass(frozen=True, eq=False)
class Limits:
    """Each limit has a number, which is its place in `excess_pu`.

    First come each voltage's upper limit and each voltage's lower one, then the limit on each
    phasor's magnitude, and last the most import and the most export. None is infinity.
    """

    v_min_pu: Floats
    v_max_pu: Floats
    phasor_max: Floats
    phasor_weight_pu: Floats
    """The excess that a phasor counts for when it is twice its limit."""
    pu_per_kw: float = 1.0
    """The excess that one kW of import beyond its range counts for."""
    import_range_kw: tuple[float, float] = (-np.inf, np.inf)
    unbalances: int = 0
    """How many of the phasors, the last ones, are unbalances with a limit."""

    @classmethod
    def stated(
        cls,
        watch: Watch,
        v_min_pu: float,
        v_max_pu: float,
        lines: bool = True,
        transformers: bool = True,
        max_unbalance: float = 0.0,
    ) -> "Limits":
        most = np.full(len(watch.phasor_names), np.inf)
        weight_pu = np.full(len(most), CURRENT_WEIGHT)
        for part, enforced in ((watch.lines, lines), (watch.windings, transformers)):
            if enforced:
                most[part] = watch.rating_a[part]
        if max_unbalance:
            most[watch.buses] = weight_pu[watch.buses] = max_unbalance
        low_pu, high_pu = np.outer([v_min_pu, v_max_pu], np.ones(len(watch.ports)))
        unbalances = len(most[watch.buses]) if max_unbalance else 0
        return cls(low_pu, high_pu, most, weight_pu, 1 / watch.nominal_kw, unbalances=unbalances)

    @property
    def phasors(self) -> slice:
        """The numbers of the phasors' limits."""
        first = 2 * len(self.v_max_pu)
        return slice(first, first + len(self.phasor_max))

    @property
    def imports(self) -> slice:
        """The numbers of the limits on the most import and the most export."""
        return slice(self.phasors.stop, self.phasors.stop + 2)

    @property
    def bounds(self) -> Floats:
        """The value of each limit, in its own unit."""
        least_kw, most_kw = self.import_range_kw
        return np.concatenate([self.v_max_pu, self.v_min_pu, self.phasor_max, [most_kw, -least_kw]])

    def excess_pu(self, reading: Reading) -> Floats:
        """How far each limit is exceeded; negative where it holds."""
        least_kw, most_kw = self.import_range_kw
        import_kw, per_kw = reading.import_kw, self.pu_per_kw
        return np.concatenate(
            [
                reading.voltage_pu - self.v_max_pu,
                self.v_min_pu - reading.voltage_pu,
                self.phasor_weight_pu * (np.abs(reading.phasors) / self.phasor_max - 1),
                np.array([per_kw * (import_kw - most_kw), per_kw * (least_kw - import_kw)]).T,
            ],
            axis=-1,
        )

    def widened(self, by_pu: Floats) -> "Limits":
        count, (least_kw, most_kw) = len(self.v_max_pu), self.import_range_kw
        more_kw, less_kw = by_pu[self.imports] / self.pu_per_kw
        most = self.phasor_max * (1 + by_pu[self.phasors] / self.phasor_weight_pu)
        # An unbalance's excess is a difference, so its weight follows its limit.
        currents = len(most) - self.unbalances
        return replace(
            self,
            v_min_pu=self.v_min_pu - by_pu[count : 2 * count],
            v_max_pu=self.v_max_pu + by_pu[:count],
            phasor_max=most,
            phasor_weight_pu=np.append(self.phasor_weight_pu[:currents], most[currents:]),
            import_range_kw=(least_kw - less_kw, most_kw + more_kw),
        )

    def admitting(self, reading: Reading) -> "Limits":
        """Each limit that `reading` breaks, moved to its value there."""
        return self.widened(np.maximum(self.excess_pu(reading), 0))

    def with_allowance(self, idle: Reading) -> "Limits":
        """Leave the allowance to each quantity that is that near its limit with devices at zero."""
        excess_pu = self.excess_pu(idle)
        on_limit = np.abs(excess_pu) <= ALLOWANCE_PU
        return self.widened(np.clip(excess_pu + ALLOWANCE_PU, 0, ALLOWANCE_PU) * on_limit)


class LimitName(NamedTuple):
    kind: str
    place: str
    """A port, a line's conductor, a winding, a bus, or the substation."""

    @property
    def unit(self) -> str:
        return _UNITS[self.kind]


_UNITS = {
    "v_max": "pu", "v_min": "pu", "current": "A", "transformer": "A", "unbalance": "share",
    "max_import": "kW", "max_export": "kW",
}  # fmt: skip


def describe_limit(watch: Watch, limit: int) -> LimitName:
    side, port = divmod(limit, len(watch.ports))
    if side < 2:
        return LimitName(("v_max", "v_min")[side], watch.voltage_names[port])
    phasor = limit - 2 * len(watch.ports)
    parts = {"current": watch.lines, "transformer": watch.windings, "unbalance": watch.buses}
    for kind, part in parts.items():
        if phasor < part.stop:
            return LimitName(kind, watch.phasor_names[phasor])
    return LimitName(("max_import", "max_export")[phasor - watch.buses.stop], "substation")
