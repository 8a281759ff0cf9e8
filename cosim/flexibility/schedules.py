"""A menu of schedules over the whole period, any mix of which keeps every limit.

Each is the cheapest dispatch at some trial prices. The devices' limits are convex, and so are the
network's on one linear model, so they hold for every mix. In AC each schedule is then mended, and
mixes are probed where they are likeliest to break a limit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.flexibility.dispatch import Dispatcher, PeriodDispatch
from cosim.flexibility.trial_prices import trial_prices
from cosim.grid.linear import along
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.coupling import Coordinator
from cosim.optimize.grid_model import VERIFIED_PU, PowerFlowCheck
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.period import PeriodModel, Reach
from cosim.optimize.regions import Checks, Region, Shrinking
from cosim.problems.user_terms import UserTerms
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario

FEW_PROBES, MORE_PROBES = 24, 200  # at each step; more only if one of the few is near a limit
NEAR_PU = 5e-3
TIGHTENINGS, SHRINKINGS = 3, 12
LEAST_SHARE = 0.7  # of each schedule's distance from rest, in one shrinking
OVERSHOOT = 1.5  # a limit that a mix breaks is tightened by this many times the excess


class Menu(Region):
    """Arrays begin with the axes (schedules, steps). `fill` and then `secure` complete them."""

    def __init__(
        self,
        scenario: Scenario,
        period: PeriodModel,
        coordinator: Coordinator,
        count: int,
        user_terms: Sequence[UserTerms],
    ) -> None:
        self._scenario, shape = scenario, (count, len(period.grids))
        self._corrector = Corrector(coordinator, scenario.settings.controller.max_rounds)
        # Losses that kvar cause grow with their square, so a mix would not have its share of them.
        self._dispatcher = Dispatcher(
            period, self._corrector, period.grids, period.inverters, user_terms, for_mixing=True
        )
        super().__init__(period, list(self._dispatcher.grids))
        self.kva: Complexes = np.zeros((*shape, len(scenario.fleet.ports)), complex)
        self.import_kw: Floats = np.zeros(shape)
        self.flags = [set(flags) for flags in self._dispatcher.resting.checked.flags]
        self.mix_error_kw: Floats = np.zeros(shape[1])
        """At each step, how far a mix's import can lie from the mix of the imports."""
        self.reach, self._attempt = Reach(), 0
        self._excess_pu, self._nearest_limit = np.zeros(shape), np.zeros(shape, int)

    def fill(self) -> Iterator[int]:
        """Find the schedules one by one. The first is that with the least power."""
        count, steps = self.import_kw.shape
        settings, dispatcher = self._scenario.settings, self._dispatcher
        self._keep(0, dispatcher.resting)
        yield 0
        if count > 1:
            prices = trial_prices(count - 1, steps, settings.step_h, settings.seed)
            for number, price in enumerate(prices, start=1):
                self._keep(number, dispatcher.mended(dispatcher.cheapest(price)))
                yield number

    def secure(self) -> None:
        """Tighten the limits that mixes break, then shrink those steps, and flag what is left."""
        broken = self._broken() if self.grid_model.is_ac else {}
        while broken and self._attempt < TIGHTENINGS + SHRINKINGS:
            self._tighten(broken) if self._attempt < TIGHTENINGS else self._shrink()
            self._attempt += 1
            broken = self._broken()
        unmended = np.flatnonzero(self._excess_pu.max(axis=0) > VERIFIED_PU).tolist()
        for step in (*broken, *unmended):
            self.flags[step].add(status.NETWORK_RELAXED)

    def check_step(self, kva: Complexes, step: int) -> Checks:
        """The worst of its probes."""
        shares, checks = self._probes(kva, step)
        worst = int(np.argmax([check.excess_pu for check in checks]))
        return {CheckPoint(step, tuple(shares[worst])): checks[worst]}

    def shrinking(self, kva: Complexes, step: int) -> Shrinking:
        """Part of the way towards rest, since the schedules move again when they are mended."""
        resting_kva = self._dispatcher.resting.kva[step]
        anchor_kva = resting_kva + LEAST_SHARE * (kva[:, step] - resting_kva)
        return Shrinking(kva[:, step].copy(), anchor_kva, self)

    def _keep(self, number: int, dispatch: PeriodDispatch) -> None:
        self.kva[number] = dispatch.kva
        for step, check in enumerate(dispatch.checks):
            excess_pu = self.grids[step].limits.excess_pu(check.reading)
            self._excess_pu[number, step] = excess_pu.max() if check.solved else np.inf
            self._nearest_limit[number, step] = excess_pu.argmax()
            self.import_kw[number, step] = check.reading.import_kw
            self.flags[step] |= dispatch.checked.flags[step]
            self.reach.include(step, check.reading)

    def _broken(self) -> dict[int, Floats]:
        """For each step at which a mix breaks a limit, the worst excess over each limit."""
        broken = {}
        for step, grid in enumerate(self.grids):
            shares, checks = self._probes(self.kva, step)
            self.mix_error_kw[step] = self._mix_error_kw(step, shares @ self.kva[:, step], checks)
            if not all(check.holds for check in checks):
                broken[step] = np.max([grid.limits.excess_pu(k.reading) for k in checks], axis=0)
        return broken

    def _probes(self, kva: Complexes, step: int) -> tuple[Floats, list[PowerFlowCheck]]:
        random = stream(self._scenario.settings.seed, f"probes {self._attempt}", step)
        for count in (FEW_PROBES, FEW_PROBES + MORE_PROBES):
            shares = self._likeliest_mixes(step, count, random)
            checks = [self.grid_model.evaluate(self.grids[step], x) for x in shares @ kva[:, step]]
            if max(check.excess_pu for check in checks) < -NEAR_PU:
                break
        return shares, checks

    def _likeliest_mixes(self, step: int, count: int, random: np.random.Generator) -> Floats:
        """A limit can bulge only between schedules that lie near it and far from each other."""
        kva, nearest, import_kw = self.kva[:, step], self._nearest_limit[:, step], self.import_kw
        tightest = np.argsort(-self._excess_pu[:, step], kind="stable")[: max(len(kva) // 2, 8)]
        groups = [tightest[nearest[tightest] == limit] for limit in np.unique(nearest[tightest])]
        groups = [*(group for group in groups if len(group) > 1), tightest, np.arange(len(kva))]
        shares = np.zeros((count + 2, len(kva)))
        np.add.at(shares[-1], [import_kw[:, step].argmin(), import_kw[:, step].argmax()], 0.5)
        shares[-2, tightest[0]] = 1
        for probe, row in enumerate(shares[:count]):
            group = groups[probe // 3 % len(groups)]
            first, second, third = group[random.integers(len(group), size=3)]
            farthest = group[np.linalg.norm(kva[group] - kva[first], axis=1).argmax()]
            others = ([farthest], [second], [farthest, third])[probe % 3]
            row[first] = random.uniform(0.2, 0.8)
            np.add.at(row, others, (1 - row[first]) / len(others))
        return shares

    def _mix_error_kw(self, step: int, mixes: Complexes, checks: list[PowerFlowCheck]) -> float:
        """The import is a plane plus a remainder. Only the remainder's range can make an error."""
        kva = np.concatenate([self.kva[:, step], mixes])
        import_kw = np.append(self.import_kw[:, step], [k.reading.import_kw for k in checks])
        return float(np.ptp(import_kw - along(checks[-1].model.import_gradient, kva)))

    def _tighten(self, broken: dict[int, Floats]) -> None:
        dispatcher, moving = self._dispatcher, set()
        for step, excess_pu in broken.items():
            grid = dispatcher.grids[step]
            room_pu = -grid.limits.excess_pu(dispatcher.resting.checks[step].reading)
            by_pu = np.maximum(np.minimum(OVERSHOOT * excess_pu, room_pu / 2), 0)
            grid = dispatcher.grids[step] = replace(grid, limits=grid.limits.widened(-by_pu))
            checks = (self.grid_model.evaluate(grid, kva) for kva in self.kva[:, step])
            moving |= {number for number, check in enumerate(checks) if not check.holds}
        for number in sorted(moving):
            self._keep(number, dispatcher.mended(dispatcher.of(self.kva[number])))

    def _shrink(self) -> None:
        """A schedule that has shrunk at some steps must then keep its devices' limits again."""
        dispatcher, self.reach = self._dispatcher, Reach()
        shrunk = self._corrector.shrunk(self, Checked.of(self, self.kva))
        self._keep(0, dispatcher.resting)
        for number, kva in enumerate(shrunk.kva[1:], start=1):
            self._keep(number, dispatcher.mended(dispatcher.nearest(kva)))
        self.flags = [old | new for old, new in zip(self.flags, shrunk.flags, strict=True)]
