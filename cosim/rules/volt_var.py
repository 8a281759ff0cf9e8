"""Inverters on the default volt-var and volt-watt curves of IEEE 1547-2018, category B."""

import numpy as np

from cosim.arrays import Complexes, Floats, sums_by
from cosim.errors import RunError
from cosim.grid.network import volts_across
from cosim.messages import Injections
from cosim.rules.situation import Situation

VOLT_VAR = (0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)
"""Voltages in pu, and the kvar injected at each, as a share of the inverter's kVA."""
VOLT_WATT = (1.06, 1.10), (1.0, 0.0)
"""Voltages in pu, and the most that may be injected at each, as a share of the rated kW."""
LEAST_POWER_FOR_KVAR, POWER_FOR_FULL_KVAR = 0.05, 0.2
"""Shares of a PV's rated kW. Between them, its range of kvar is in proportion to its power."""
RESTING_SHARE = 1e-6  # of a port's rating
NEARLY_RESTING_SHARE = 1e-2  # a regulator on the edge of its band leaves no exact rest
MAX_ROUNDS = 200


class VoltVar:
    """The curves act within seconds, so a step shows where they and the voltages come to rest.

    Each inverter reads the mean voltage of its own terminals. Reactive power has priority.
    """

    def __init__(self, situation: Situation) -> None:
        self._situation, fleet, network = (
            situation,
            situation.scenario.fleet,
            situation.scenario.network,
        )
        kinds = situation.kinds.values()
        self._kva = np.concatenate([kind.port_kva for kind in kinds])
        self._is_inverter = np.concatenate(
            [[k.free_reactive_power] * len(k.port_kva) for k in kinds]
        )
        reduced = situation.scenario.settings.controller.low_power_kvar == "reduced"
        self._needs_sun = reduced & np.concatenate(
            [["pv" in k.weather and not k.has_memory] * len(k.port_kva) for k in kinds]
        )
        self._rated_kw = np.concatenate(
            [k.per_port("kw") if hasattr(k.specs[0], "kw") else k.port_kva for k in kinds]
        )
        self._device = np.repeat(
            np.arange(len(fleet.devices)), [len(d.ports) for d in fleet.devices]
        )
        self._nodes = network.port_nodes(fleet.ports)
        base_v = np.array([network.buses[port.bus].base_v for port in fleet.ports])
        between_phases = np.array([1 <= port.return_node <= 3 for port in fleet.ports])
        # Two phases are a third of a turn apart, and the legs of a centre tap half a turn.
        ends = np.append(network.reference_volts, 0)[self._nodes]
        opposed = (ends[:, 0] * ends[:, 1].conj()).real < -0.9 * np.abs(ends.prod(axis=1))
        self._nominal_v = base_v * np.where(between_phases, np.where(opposed, 2, 3**0.5), 1)

    def __call__(self) -> Injections:
        situation = self._situation
        # The curve takes the place of any power factor that an inverter has when left alone.
        has_own_kvar = self._is_inverter & (
            situation.followed_kva(situation.left_alone()).imag != 0
        )
        free = Injections(self._rated_kw, np.zeros_like(self._kva), ~has_own_kvar)
        free_kva = kva = situation.followed_kva(free)
        share, best = 0.5, (np.inf, kva)
        for _ in range(MAX_ROUNDS):
            volts = situation.grid_model.evaluate(situation.grid, kva).model.point.volts
            change = self._on_curves(volts, free_kva) - kva
            residual = float(np.abs(change / self._kva).max())
            if residual < best[0]:
                best = residual, kva
            else:  # steep curves on a weak feeder overshoot
                share *= 0.7
            if residual < RESTING_SHARE:
                break
            kva = kva + share * change
        residual, kva = best
        if residual > NEARLY_RESTING_SHARE and not situation.grid_model.is_live:
            raise RunError(
                f"step {situation.feeder.step}: the inverters' curves and the voltages come to no "
                "rest. Look for an inverter that is far too large for its place."
            )
        curtailed = self._is_inverter & (kva.real < free_kva.real - RESTING_SHARE * self._kva)
        is_set = curtailed | has_own_kvar
        return Injections(kva.real * is_set, kva.imag * self._is_inverter, ~is_set)

    def _capable_share(self, available_kw: Floats) -> Floats:
        """Of each inverter's full range of kvar (IEEE 1547-2018, clause 5.2)."""
        power = available_kw / np.minimum(self._rated_kw, self._kva)
        is_on = power >= LEAST_POWER_FOR_KVAR - RESTING_SHARE
        return np.where(self._needs_sun, is_on * np.minimum(power / POWER_FOR_FULL_KVAR, 1), 1)

    def _on_curves(self, volts: Complexes, free_kva: Complexes) -> Complexes:
        port_pu = np.abs(volts_across(self._nodes, volts)) / self._nominal_v
        mean_pu: Floats = (sums_by(self._device, port_pu) / np.bincount(self._device))[self._device]
        most = max(VOLT_VAR[1]) * self._capable_share(free_kva.real)
        q_kvar = np.clip(np.interp(mean_pu, *VOLT_VAR), -most, most) * self._kva
        most_kw = np.minimum(
            np.interp(mean_pu, *VOLT_WATT) * self._rated_kw, np.sqrt(self._kva**2 - q_kvar**2)
        )
        return np.where(
            self._is_inverter, np.minimum(free_kva.real, most_kw) + 1j * q_kvar, free_kva
        )
