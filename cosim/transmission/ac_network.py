"""The AC network of one step, and Newton's method by PYPOWER, with generators' reactive limits."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from pypower.dSbus_dV import dSbus_dV
from pypower.idx_brch import BR_STATUS
from pypower.idx_bus import BUS_TYPE, PQ, VMAX, VMIN
from pypower.idx_gen import QG, QMAX, QMIN, VG
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Flags, Floats, Indices, sums_by
from cosim.transmission.power_system import PowerSystem, SystemConditions

_NEWTON = ppoption(VERBOSE=0, PF_TOL=1e-9, PF_MAX_IT=10)
_PAST_MVAR, _PAST_PU, _OFF_PU = 1e-5, 1e-8, 1e-6
_LOWEST_PU = 0.3  # below this, a solution is not one that a power system could be in
HOLDING, AT_MAX, AT_MIN = 0, 1, -1


class NoSolutionError(Exception):
    def __init__(self, problem: str, buses: Indices, limit: int = AT_MAX) -> None:
        """`limit` is the one that stands in the way."""
        super().__init__(problem)
        self.buses, self.limit = buses, limit


@dataclass(frozen=True, eq=False)
class AcState:
    voltage: Complexes
    limit: Indices
    """For each bus: whether its generators are HOLDING its voltage, or AT_MAX or AT_MIN."""
    latched: Flags
    """The buses that stay at their limit, because they would leave and reach it in a circle."""
    shift_pu: float
    """What is added to every generator's Vg."""


class AcNetwork:
    """Its sources of Mvar are the generators, and then both converters of each DC line.

    Generators at a bus of type 1 give their Qg. All other sources hold their voltage while their
    limits allow. Where a generator and a converter share a bus, the generator's Vg counts.
    """

    def __init__(self, system: PowerSystem, seen: SystemConditions) -> None:
        assert system.case
        self._system, case, links = system, system.case, system.dc_lines
        self._base_mva, branch = case.base_mva, case.branch.copy()
        branch[:, BR_STATUS] = seen.line_share[0] > 0
        self._ybus, self._y_from, self._y_to = makeYbus(case.base_mva, case.bus, branch)
        self._at = at = np.r_[system.generators.bus, links.ends.ravel()]
        running = np.r_[seen.running[0], seen.dc_line_share[0].repeat(2) > 0]
        low, high, set_pu, given_mvar = (
            np.r_[case.gen[:, column], of_converters.ravel()]
            for column, of_converters in (
                (QMIN, links.min_mvar),
                (QMAX, links.max_mvar),
                (VG, links.set_pu),
                (QG, 0 * links.set_pu),
            )
        )
        is_converter = np.arange(len(at)) >= len(case.gen)
        holds = running & (is_converter | (case.bus[at, BUS_TYPE] != PQ)) & (low < high)
        # Each unit rests at one output, and the units of a bus leave it by equal shares of room.
        self._rest_mvar = running * np.where(holds, 0, given_mvar).clip(low, high)
        self._room_mvar = holds * (np.array([low, high]) - self._rest_mvar)
        self._bus_rest_mvar = self.by_bus(self._rest_mvar)
        self._down_mvar, self._up_mvar = map(self.by_bus, self._room_mvar)
        self._controlled = self._down_mvar < self._up_mvar
        self._vg_pu = vg_pu = np.ones(system.bus_count)
        for setting in (holds & is_converter, holds & ~is_converter):
            vg_pu[at[setting]] = set_pu[setting]
        self._set_range_pu = (
            np.minimum(case.bus[:, VMIN], vg_pu),
            np.maximum(case.bus[:, VMAX], vg_pu),
        )
        # The caller spreads the slack, so any bus will do. A well connected one converges best.
        self._strength = abs(self._ybus.diagonal())

    def flat_state(self, angles: Floats, shift_pu: float) -> AcState:
        voltage = self._set_pu(shift_pu) * np.exp(1j * angles)
        return AcState(
            voltage, np.full(len(angles), HOLDING), np.zeros(len(angles), bool), shift_pu
        )

    def injections_mva(self, voltage: Complexes) -> Complexes:
        return np.asarray(voltage * np.conj(self._ybus @ voltage) * self._base_mva)

    def branch_mva(self, voltage: Complexes) -> Complexes:
        """Into each branch: a row for its from end, and one for its to end."""
        currents = np.array([self._y_from @ voltage, self._y_to @ voltage])
        return np.asarray(voltage[self._system.lines.ends.T] * currents.conj() * self._base_mva)

    def by_bus(self, of_sources: Floats) -> Floats:
        return sums_by(self._at, of_sources, self._system.bus_count)

    def source_mvar(self, state: AcState, other_mvar: Floats) -> Floats:
        extra_mvar, at = self._extra_mvar(state, other_mvar), self._at
        room_mvar = np.where(extra_mvar > 0, self._up_mvar, self._down_mvar)
        share = (extra_mvar / np.where(room_mvar == 0, np.inf, room_mvar)).clip(0, 1)
        own_mvar = np.where(extra_mvar[at] > 0, self._room_mvar[1], self._room_mvar[0])
        return np.asarray(self._rest_mvar + share[at] * own_mvar)

    def solve(self, start: AcState, given_mva: Complexes) -> tuple[AcState, float]:
        """With the limits as in `start`. Also the MW that the slack had to add.

        `given_mva` is each bus's injection, without its generators' Mvar.
        """
        holding = self._holding(start)
        if not holding.any():
            raise NoSolutionError("no generator in service holds a voltage", np.zeros(0, int))
        slack = int(np.argmax(holding * self._strength))
        pv, pq = np.setdiff1d(np.flatnonzero(holding), slack), np.flatnonzero(~holding)
        limited_mvar = np.choose(start.limit + 1, [self._down_mvar, 0, self._up_mvar])
        mva = given_mva + 1j * (self._bus_rest_mvar + limited_mvar)
        guess = start.voltage * np.where(
            holding, self._set_pu(start.shift_pu) / abs(start.voltage), 1
        )
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a singular matrix, as it diverges
            voltage, converged, _ = newtonpf(
                self._ybus, mva / self._base_mva, guess, np.array([slack]), pv, pq, _NEWTON
            )
        if not converged or abs(voltage).min() < _LOWEST_PU:
            raise NoSolutionError("it does not converge", self._weakest(start, guess, mva))
        added_mw = float((self.injections_mva(voltage) - mva)[slack].real)
        return replace(start, voltage=voltage), added_mw

    def switched(self, state: AcState, other_mvar: Floats, most: int) -> AcState | None:
        """With up to `most` buses moved to or from a reactive limit; None if none needs to be."""
        extra_mvar, holding = self._extra_mvar(state, other_mvar), self._holding(state)
        past_mvar = holding * np.maximum(extra_mvar - self._up_mvar, self._down_mvar - extra_mvar)
        # A generator at its maximum cannot leave the voltage above its set-point.
        past_pu = (abs(state.voltage) - self._set_pu(state.shift_pu)) * state.limit.astype(float)
        wrong = np.flatnonzero((past_mvar > _PAST_MVAR) | ((past_pu > _PAST_PU) & ~state.latched))
        if not len(wrong):
            return None
        urgency = np.where(holding, past_mvar, past_pu * self._strength * self._base_mva)
        wrong, limit = wrong[np.argsort(-urgency[wrong], kind="stable")[:most]], state.limit.copy()
        limit[wrong] = holding[wrong] * np.where(extra_mvar[wrong] > 0, AT_MAX, AT_MIN)
        if not (self._controlled & (limit == HOLDING)).any():
            self._keep_one_holding(limit, wrong, past_pu)
        return replace(state, limit=limit, latched=state.latched & (limit != HOLDING))

    def vg_shift_pu(self, state: AcState) -> float:
        """The largest move of a generator's Vg that this solution amounts to."""
        off_pu = abs(state.voltage) - self._vg_pu
        off_pu *= self._controlled & (state.limit * off_pu >= 0) & (abs(off_pu) > _OFF_PU)
        return float(off_pu[np.argmax(abs(off_pu))].round(6)) + 0.0

    def sensitivities(self, state: AcState, buses: Indices, slack_shares: Floats) -> Floats:
        """A column for each of `buses`: how each voltage moves, in pu, for one more Mvar drawn."""
        by_magnitude, by_angle = dSbus_dV(self._ybus, state.voltage)
        count, pq = len(state.voltage), np.flatnonzero(~self._holding(state))
        by_state = sparse.hstack([by_magnitude[:, pq], by_angle[:, 1:], -slack_shares[:, None]])
        jacobian = sparse.vstack([by_state.tocsr()[pq].imag, by_state.real], format="csc")
        drawn = np.vstack([pq[:, None] == buses, np.zeros((count, len(buses)))])
        moves = np.zeros((count, len(buses)))
        moves[pq] = splu(jacobian).solve(-drawn / self._base_mva)[: len(pq)]
        return moves

    def _keep_one_holding(self, limit: Indices, newly: Indices, past_pu: Floats) -> None:
        """Newton's method needs one voltage that is held."""
        if len(newly) > 1:
            limit[newly[-1]] = HOLDING
        elif len(opposite := np.flatnonzero(limit == -limit[newly[0]])):
            limit[opposite[np.argmax(past_pu[opposite])]] = HOLDING
        else:
            end = "upper" if limit[newly[0]] == AT_MAX else "lower"
            problem = f"all generators are at their {end} reactive limit"
            raise NoSolutionError(problem, np.flatnonzero(self._controlled), limit[newly[0]])

    def _weakest(self, start: AcState, guess: Complexes, mva: Complexes) -> Indices:
        """The buses whose voltage would move most to close the reactive mismatch at the start."""
        free = ~self._holding(start)
        missing = abs((self.injections_mva(guess) - mva).imag) / self._strength / self._base_mva
        return np.argsort(-(free * (missing + abs(1 - abs(guess)))), kind="stable")[:3]

    def _set_pu(self, shift_pu: float) -> Floats:
        return (self._vg_pu + shift_pu).clip(*self._set_range_pu)

    def _holding(self, state: AcState) -> Flags:
        return np.asarray(self._controlled & (state.limit == HOLDING))

    def _extra_mvar(self, state: AcState, other_mvar: Floats) -> Floats:
        return self.injections_mva(state.voltage).imag - other_mvar - self._bus_rest_mvar
