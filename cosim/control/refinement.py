"""Moves planned trajectories until the whole interval holds in the controller's network model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, Look, StepGrid
from cosim.control.market import Market, economic, widest
from cosim.control.network_rows import Site, pick_violated
from cosim.control.row_generation import (
    PICKS_PER_ROUND,
    TOLERANCE_PU,
    Chosen,
    SiteModel,
    solve_on_network,
)
from cosim.control.segment import (
    FINE,
    SAMPLED,
    VERIFIED_PU,
    Stretch,
    doubtful_shares,
    peak_between,
    site_between,
    verified_stretch,
)
from cosim.control.task import Coordinator, Squares, Task

SOFT_ROUNDS = 2
TAP_CAUTION_PU = 1e-3  # each round; or mending one tap's peak would only uncover the next one's
REACTIVE_EASE = 0.25  # mend a limit with reactive power before giving up active power


@dataclass(frozen=True, eq=False)
class Promise:
    """Trajectories over the promised steps, from the lowest import to the highest."""

    kva: Complexes
    import_kw: Floats
    flags: list[set[str]]
    """For each step, what gave way."""
    grids: list[StepGrid]
    """For each step, with limits widened to admit the trajectories where they gave way."""
    chosen: Chosen
    binding: list[tuple[int, int, int]]
    """The trajectory, step and number of each imposed limit that is met with no room to spare."""

    def first(self, steps: int) -> "Promise":
        """The promise of its first steps."""
        return Promise(
            self.kva[:, :steps],
            self.import_kw[:, :steps],
            self.flags[:steps],
            self.grids[:steps],
            {site: numbers for site, numbers in self.chosen.items() if site.step < steps},
            [row for row in self.binding if row[1] < steps],
        )


def room_between(kva: Complexes, trajectories: int) -> Floats:
    """`Task.room_kw` that leaves a feasible future, given the planned trajectories.

    Any sequence of powers between the outer two is safe (Proposition 1). The base may lie outside
    them (Remark 5): one step towards it is safe too, but mixing it in over several steps is not.
    """
    options_kw = kva.real if kva.shape[1] == 1 else kva.real[[0, *[-1] * (len(kva) - 1)]]
    room_kw = np.repeat(options_kw[None], trajectories, axis=0)
    if trajectories == len(kva) == 3:
        room_kw[1] = kva.real
    return room_kw


def projection(task: Task, kva: Complexes) -> Task:
    """The task of staying as near `kva` as the constraints allow."""
    price = (task.unit_price,) * len(kva)
    near = Squares(price, tuple(REACTIVE_EASE * p for p in price), kva)
    return replace(task, device_costs=False, squares=(near,))


def order_only(task: Task) -> Market:
    """A market that keeps the trajectories in order and prices nothing."""
    return economic(task.steps, 0, 0, 0) if len(task.trajectories) == 3 else widest(task.steps, 0)


class Refiner:
    """Successive linearization: look in AC, impose what is violated, move as little as possible."""

    def __init__(self, grid_model: GridModel, coordinator: Coordinator, max_rounds: int) -> None:
        self._grid_model, self._coordinator, self._max_rounds = grid_model, coordinator, max_rounds

    def refine(
        self,
        task: Task,
        grids: Sequence[StepGrid],
        kva: Complexes,
        chosen: Chosen,
        soft: bool = False,
        opening: tuple[Task, Market] | None = None,
        ordering: Callable[[Task], Market] = order_only,
    ) -> Promise:
        """`opening` is a problem to solve first, on models taken at `kva`, whatever is violated."""
        chosen = {site: set(limits) for site, limits in chosen.items() if site.step < task.steps}
        flags: list[set[str]] = [set() for _ in grids]
        rounds, soft_rounds, gave_way = 0, 0, soft
        while True:
            looks = self._look(grids, kva, chosen)
            excess_pu = np.zeros(len(grids))
            for site, look in looks.items():
                excess_pu[site.step] = max(excess_pu[site.step], look.excess_pu)
            held = excess_pu.max() <= VERIFIED_PU
            gave_up = rounds >= self._max_rounds or soft_rounds >= SOFT_ROUNDS
            if opening is None and (held or gave_up):
                break
            caution_pu = (
                TAP_CAUTION_PU * (rounds + 1) * (len({k.settings for k in looks.values()}) > 1)
            )
            sites = self._sites(kva, looks, chosen, caution_pu * self._grid_model.is_live)
            problem = opening or (projection(task, kva), ordering(task))
            found = solve_on_network(self._coordinator, *problem, sites, chosen, soft)
            kva, gave_way, opening = found.solution.kva, found.gave_way, None
            chosen |= found.chosen
            rounds, soft_rounds = rounds + 1, soft_rounds + gave_way
            flags = status.of_solution(found.solution.comfort_relaxed, found.solution.converged)
        kva = kva.copy()
        for step in np.flatnonzero(excess_pu > VERIFIED_PU).tolist():
            stretch = verified_stretch(self._grid_model, grids[step], *kva[[0, -1], step])
            # Where no dispatch holds the limits, one point is no truer than the interval.
            if stretch.held or not gave_way or np.isinf(excess_pu[step]):
                flags[step].add(status.NARROWED)
                self._narrow(grids[step], kva[:, step], stretch)
        if any(status.NARROWED in step_flags for step_flags in flags):
            looks = self._look(grids, kva, {})
            if self._grid_model.is_live:  # between the verified points, PD finds another dispatch
                looks = {site: look for site, look in looks.items() if 1.0 in site.mix}
        return self._promise(grids, kva, looks, flags, chosen)

    def _look(self, grids: Sequence[StepGrid], kva: Complexes, chosen: Chosen) -> dict[Site, Look]:
        """Each trajectory, and in AC also the inside of the segment, where voltages bulge."""
        count, looks = len(kva), {}

        def look_at(site: Site) -> Look:
            if site not in looks:
                looks[site] = self._grid_model.look(grids[site.step], site.injection(kva))
            return looks[site]

        for step, grid in enumerate(grids):
            for trajectory in range(count):
                look_at(Site.on(trajectory, count, step))
            if self._grid_model.is_ac:
                sampled = [look_at(site_between(share, count, step)) for share in SAMPLED]
                samples, limits = [look.reading for look in sampled], sampled[0].limits
                # No polynomial follows the jumps that moving taps make.
                smooth = len({look.settings for look in sampled}) == 1
                share, peak_pu = peak_between(samples, limits)
                if smooth and peak_pu > VERIFIED_PU:
                    sampled.append(look_at(site_between(share, count, step)))
                if all(look.excess_pu <= VERIFIED_PU for look in sampled):
                    shares = doubtful_shares(samples, limits) if smooth else FINE.tolist()
                    looks |= self._worst_of(shares, grid, step, kva)
        for site in chosen:
            if chosen[site]:
                look_at(site)
        return looks

    def _worst_of(
        self, shares: Sequence[float], grid: StepGrid, step: int, kva: Complexes
    ) -> dict[Site, Look]:
        """Of the points that the samples cannot vouch for, the worst, if it breaks a limit."""
        worst, worst_pu = {}, VERIFIED_PU
        for share in shares:
            site = site_between(share, len(kva), step)
            look = self._grid_model.look(grid, site.injection(kva))
            if (excess_pu := look.excess_pu) > worst_pu:
                worst, worst_pu = {site: look}, excess_pu
        return worst

    def _sites(
        self, kva: Complexes, looks: dict[Site, Look], chosen: Chosen, caution_pu: float
    ) -> dict[Site, SiteModel]:
        """The models for the next solve. Adds the limits violated now to `chosen`.

        A voltage that is broken inside the segment is mended by `caution_pu` more than it needs.
        """
        sites = {}
        for site, (model, reading, limits, *_) in looks.items():
            picking, inside = limits, 1.0 not in site.mix
            if inside:  # what the ends cause goes when they are mended
                ends = [looks[Site.on(k, len(kva), site.step)] for k in (0, len(kva) - 1)]
                caused_pu = np.maximum([end.limits.excess_pu(end.reading) for end in ends], 0)
                picking = limits.widened(np.array([site.mix[0], site.mix[-1]]) @ caused_pu)
            known = chosen.setdefault(site, set())
            known.update(
                pick_violated(
                    model, picking, site.injection(kva), reading, known, TOLERANCE_PU,
                    PICKS_PER_ROUND,
                )
            )  # fmt: skip
            if inside and caution_pu:
                broken = limits.excess_pu(reading) > VERIFIED_PU
                broken[limits.phasors.start :] = False
                limits = limits.widened(-caution_pu * broken)
            if known or not inside:
                sites[site] = SiteModel(model, limits)
        return sites

    def _narrow(self, grid: StepGrid, kva: Complexes, stretch: Stretch) -> None:
        """Shrink one step's trajectories, in place, to the verified part of their segment."""
        shares = np.linspace(stretch.first, stretch.last, len(kva))[:, None]
        narrowed = kva[0] + shares * (kva[-1] - kva[0])
        if len(kva) == 3:
            base = self._grid_model.look(grid, kva[1])
            if base.excess_pu <= VERIFIED_PU:
                narrowed[1] = kva[1]
        kva[:] = narrowed

    def _promise(
        self,
        grids: Sequence[StepGrid],
        kva: Complexes,
        looks: dict[Site, Look],
        flags: list[set[str]],
        chosen: Chosen,
    ) -> Promise:
        beyond_pu: dict[int, Floats] = {}
        import_kw, binding = np.zeros(kva.shape[:2]), []
        for site, look in looks.items():
            excess_pu = look.limits.excess_pu(look.reading)
            if look.excess_pu > VERIFIED_PU:
                flags[site.step].add(status.NETWORK_RELAXED)
                beyond_pu[site.step] = np.maximum(beyond_pu.get(site.step, 0), excess_pu)
            if 1.0 in site.mix:
                trajectory = site.mix.index(1.0)
                import_kw[trajectory, site.step] = look.reading.import_kw
                tight = [n for n in sorted(chosen.get(site, ())) if excess_pu[n] > -VERIFIED_PU]
                binding += [(trajectory, site.step, number) for number in tight]
        widened = [
            grid.giving_way(beyond_pu[step]) if step in beyond_pu else grid
            for step, grid in enumerate(grids)
        ]
        return Promise(kva, import_kw, flags, widened, chosen, binding)
