"""A menu of schedules over the whole period, any mix of which keeps every limit.

Each is the cheapest dispatch at some trial prices. The devices' limits are convex, and so are the
network's on one linear model, so they hold for every mix. In AC each schedule is then mended, and
mixes are probed where they are likeliest to break a limit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import Look
from cosim.control.period_dispatch import Dispatch, Dispatcher
from cosim.control.period_model import PeriodModel, Reach
from cosim.control.period_prices import trial_prices
from cosim.control.segment import VERIFIED_PU
from cosim.control.task import Coordinator
from cosim.grid.linear import along
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario

FEW_PROBES, MORE_PROBES = 24, 200  # at each step; more only if one of the few is near a limit
NEAR_PU = 5e-3
TIGHTENINGS, SHRINKINGS = 3, 12
SHRINK = 0.7  # of each schedule's distance from rest, at a step that tightening does not mend
CAUTION = 1.5  # a limit that a mix breaks is tightened by this many times the excess


class Menu:
    """Arrays begin with the axes (schedules, steps). `fill` and then `secure` complete them."""

    def __init__(
        self, scenario: Scenario, period: PeriodModel, coordinator: Coordinator, count: int
    ) -> None:
        self._scenario, self._period = scenario, period
        rounds, shape = scenario.settings.controller.max_rounds, (count, len(period.grids))
        self._dispatcher = Dispatcher(period, coordinator, period.grids, rounds, for_mixing=True)
        self._promised = list(self._dispatcher.grids)
        self.kva: Complexes = np.zeros((*shape, len(scenario.fleet.ports)), complex)
        self.import_kw: Floats = np.zeros(shape)
        self.flags = [set(flags) for flags in self._dispatcher.resting.flags]
        self.mix_error_kw: Floats = np.zeros(shape[1])
        """At each step, how far a mix's import can lie from the mix of the imports."""
        self.reach = Reach()
        self._excess_pu, self._nearest_limit = np.zeros(shape), np.zeros(shape, int)

    def fill(self) -> Iterator[int]:
        """Find the schedules one by one. The first is that with the least power."""
        count, steps = self.import_kw.shape
        scenario, dispatcher = self._scenario, self._dispatcher
        self._keep(0, dispatcher.resting)
        yield 0
        if count > 1:
            prices = trial_prices(
                count - 1, steps, scenario.timeline.step_h, scenario.settings.seed
            )
            for number, price in enumerate(prices, start=1):
                self._keep(number, dispatcher.mended(dispatcher.cheapest(price)))
                yield number

    def secure(self) -> None:
        """Tighten the limits that mixes break, then shrink those steps, and flag what is left."""
        broken = self._probe(0) if self._period.is_ac else {}
        for attempt in range(TIGHTENINGS + SHRINKINGS):
            if not broken:
                break
            (self._tighten if attempt < TIGHTENINGS else self._shrink)(broken)
            broken = self._probe(attempt + 1)
        unmended = np.flatnonzero(self._excess_pu.max(axis=0) > VERIFIED_PU).tolist()
        for step in (*broken, *unmended):
            self.flags[step].add(status.NETWORK_RELAXED)

    def _keep(self, number: int, dispatch: Dispatch) -> None:
        self.kva[number] = dispatch.kva
        for step, look in enumerate(dispatch.looks):
            excess_pu = self._promised[step].limits.excess_pu(look.reading)
            self._excess_pu[number, step] = excess_pu.max() if look.solved else np.inf
            self._nearest_limit[number, step] = excess_pu.argmax()
            self.import_kw[number, step] = look.reading.import_kw
            self.flags[step] |= dispatch.flags[step]
            self.reach.include(step, look.reading)

    def _probe(self, attempt: int) -> dict[int, Floats]:
        """For each step at which a mix breaks a limit, the worst excess over each limit."""
        random, broken = stream(self._scenario.settings.seed, "probes", attempt), {}
        for step, grid in enumerate(self._promised):
            for count in (FEW_PROBES, FEW_PROBES + MORE_PROBES):
                mixes = self._likeliest_mixes(step, count, random)
                looks = [self._period.look(grid, kva) for kva in mixes]
                if max(look.excess_pu for look in looks) < -NEAR_PU:
                    break
            self.mix_error_kw[step] = self._mix_error_kw(step, mixes, looks)
            if max(look.excess_pu for look in looks) > VERIFIED_PU:
                broken[step] = np.max([grid.limits.excess_pu(k.reading) for k in looks], axis=0)
        return broken

    def _likeliest_mixes(self, step: int, count: int, random: np.random.Generator) -> Complexes:
        """A limit can bulge only between schedules that lie near it and far from each other."""
        kva, nearest = self.kva[:, step], self._nearest_limit[:, step]
        tightest = np.argsort(-self._excess_pu[:, step], kind="stable")[: max(len(kva) // 2, 8)]
        groups = [tightest[nearest[tightest] == limit] for limit in np.unique(nearest[tightest])]
        groups = [*(group for group in groups if len(group) > 1), tightest, np.arange(len(kva))]
        ends = kva[[self.import_kw[:, step].argmin(), self.import_kw[:, step].argmax()]]
        mixes = [ends.mean(axis=0), kva[tightest[0]]]
        for probe in range(count):
            group = kva[groups[probe // 3 % len(groups)]]
            first, second, third = group[random.integers(len(group), size=3)]
            farthest = group[np.linalg.norm(group - first, axis=1).argmax()]
            other = (farthest, second, (farthest + third) / 2)[probe % 3]
            mixes.append(first + random.uniform(0.2, 0.8) * (other - first))
        return np.array(mixes)

    def _mix_error_kw(self, step: int, mixes: Complexes, looks: list[Look]) -> float:
        """The import is a plane plus a remainder. Only the remainder's range can make an error."""
        kva = np.concatenate([self.kva[:, step], mixes])
        import_kw = np.append(self.import_kw[:, step], [k.reading.import_kw for k in looks])
        return float(np.ptp(import_kw - along(looks[0].model.import_gradient, kva)))

    def _tighten(self, broken: dict[int, Floats]) -> None:
        dispatcher, moving = self._dispatcher, set()
        for step, excess_pu in broken.items():
            grid = dispatcher.grids[step]
            room_pu = -grid.limits.excess_pu(dispatcher.resting.looks[step].reading)
            by_pu = np.maximum(np.minimum(CAUTION * excess_pu, room_pu / 2), 0)
            grid = dispatcher.grids[step] = replace(grid, limits=grid.limits.widened(-by_pu))
            looks = (self._period.look(grid, kva) for kva in self.kva[:, step])
            moving |= {number for number, look in enumerate(looks) if look.excess_pu > VERIFIED_PU}
        for number in sorted(moving):
            self._keep(number, dispatcher.mended(dispatcher.of(self.kva[number])))

    def _shrink(self, broken: dict[int, Floats]) -> None:
        dispatcher, steps = self._dispatcher, list(broken)
        resting_kva, self.reach = dispatcher.resting.kva[steps], Reach()
        self._keep(0, dispatcher.resting)
        for number, kva in enumerate(self.kva[1:].copy(), start=1):
            kva[steps] = resting_kva + SHRINK * (kva[steps] - resting_kva)
            self._keep(number, dispatcher.mended(dispatcher.nearest(kva)))
        for step in steps:
            self.flags[step].add(status.NARROWED)
