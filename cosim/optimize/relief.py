"""The relief of an asset or a voltage limit: how large it is, and what must be relieved with it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.grid.feeder import Feeder
from cosim.grid.limits import LimitName, Limits, describe_limit
from cosim.grid.linear import LinearModel, along
from cosim.grid.watch import Reading
from cosim.optimize.duals import PricedLimit
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.row_generation import LinearOptimum, PointModel
from cosim.scenario.resolved import Scenario

RELIEF_SHARE, RELIEF_PU, RELIEF_KW = 0.01, 0.001, 1.0
FAR_PU = 2 * RELIEF_PU  # with more room in AC, a limit is not where its dual was taken
LEAST_DUAL = 1e-3  # of a typical price; a limit with room is left about a tenth of that
# Shares of the penalty. The cheapest thing that gives way without a status costs half of it.
PENALIZED_DUAL, PENALIZED_DUAL_IF_RELAXED = 0.45, 0.1
NEAR_PU, NEAR_PHASOR_PU = 0.003, 0.01  # 1% of a large asset can be a tenth of a small one
PROBES, PROBE_KW = 10, 1e-4
SAME_DIRECTION = 0.05  # an asset's own gradients that differ by less count as one
OFF_LINE = 0.15  # the share of a gradient that may point elsewhere, for elements in series
HINDERING_SHARE = 0.95  # a neighbour that lets more of a relief through is not named
GAVE_WAY = "limits gave way in the plan, or nearly did"
NO_SLOPES = "the plan's slopes could not be solved for"
AGREED = 'operator.offers = "schedules" leaves the base to the operator'
_NODES_IN_NAME = {"v_max": 2, "v_min": 2, "current": 1, "transformer": 2}
_BY_ONE_KEY = {kind: LimitName(kind, "") for kind in ("v_max", "v_min", "unbalance")}
_PROBED = ("voltage_pu", "phasors", "import_kw")
_CAPS = ("max_import", "max_export")


class Usable(NamedTuple):
    share: float
    """Of an asset's relief, even if the others are relieved too."""
    others: set[LimitName]
    """The assets that would stop it."""


class Reliefs:
    """Of one feeder. An asset is a line, a transformer, a bus's voltage, or a cap on the import."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._watch, stated = feeder.watch, scenario.stated_limits(feeder)
        self._stated, self._phasors, self._caps = stated.bounds, stated.phasors, stated.imports
        self._names: dict[int, LimitName] = {}
        self._near_pu = np.full(len(self._stated), NEAR_PU)
        self._near_pu[self._phasors], self._near_pu[self._caps] = NEAR_PHASOR_PU, np.inf
        fleet, steps = scenario.fleet, scenario.timeline.steps
        series = (scenario.series.get(f"feeder.{cap}_kw") for cap in _CAPS)
        self._cap_is_zero = [bool(one and not one.values[:steps].all()) for one in series]
        # A balanced device's ports move as one, and only an inverter's kvar is free.
        is_own = [not (n and d.spec.balanced) for d in fleet.devices for n in range(len(d.ports))]
        p, q = np.random.default_rng(0).normal(0, PROBE_KW, (2, PROBES + 1, sum(is_own)))[
            ..., np.cumsum(is_own) - 1
        ]
        self._probes_kva = p + 1j * q * fleet.free_reactive
        self._probes_kva[0] = 0

    def asset(self, number: int) -> LimitName:
        if number not in self._names:
            kind, place = describe_limit(self._watch, number)
            self._names[number] = LimitName(kind, place.rsplit(".", _NODES_IN_NAME.get(kind, 0))[0])
        return self._names[number]

    def key_of(self, number: int) -> LimitName:
        """Its asset. But one key sets a voltage limit for all buses, so those count as one."""
        asset = self.asset(number)
        return _BY_ONE_KEY.get(asset.kind, asset)

    def size(self, kind: str) -> tuple[float, str]:
        """The relief and its unit. A share of a cap of zero would be no relief."""
        if kind in _CAPS and self._cap_is_zero[_CAPS.index(kind)]:
            return RELIEF_KW, "kW"
        return (RELIEF_PU, "pu") if kind in _BY_ONE_KEY else (RELIEF_SHARE, "share")

    def of_stated(self, limits: Limits, number: int) -> tuple[float, bool]:
        """How far, in pu, relief of the stated limit moves one that may have been widened.

        And whether that widening takes most of it.
        """
        kind, stated = self.asset(number).kind, float(self._stated[number])
        relief, unit = self.size(kind)
        if kind in _CAPS:
            cap_kw = limits.import_range_kw[kind == "max_import"]
            return limits.pu_per_kw * relief * (abs(cap_kw) if unit == "share" else 1), False
        relief *= stated if unit == "share" else 1
        phasor, pu_per_unit = number - self._phasors.start, 1.0
        if phasor >= 0:
            widened = limits.phasor_max[phasor] - stated
            pu_per_unit = limits.phasor_weight_pu[phasor] / limits.phasor_max[phasor]
        elif kind == "v_max":
            widened = limits.v_max_pu[number] - stated
        else:
            widened = stated - limits.v_min_pu[number - len(limits.v_max_pu)]
        return float(max(relief - widened, 0) * pu_per_unit), bool(widened > relief / 2)

    def by_asset(self, numbers: Iterable[int]) -> dict[LimitName, list[int]]:
        grouped = defaultdict(list)
        for number in numbers:
            grouped[self.asset(number)].append(number)
        return grouped

    def usable(
        self,
        limits: Limits,
        reading: Reading,
        probed: Callable[[], Reading],
        priced: Collection[int],
    ) -> dict[LimitName, Usable]:
        """For each asset with `priced` limits at one point.

        Of elements in series, any one may carry the dual, and only one may have had a row. So
        this looks at every limit that is near. One is in series if every probe moves it as it
        moves the asset's own.
        """
        excess_pu, assets = limits.excess_pu(reading), self.by_asset(priced)
        is_near = excess_pu > -self._near_pu
        is_near[list(priced)] = True
        near, found = np.flatnonzero(is_near), {asset: Usable(1.0, set()) for asset in assets}
        is_one = self.key_of(near[0]) == self.key_of(near[-1])  # a key's numbers are in one run
        if is_one and np.array_equal(limits.bounds[near], self._stated[near]):
            return found
        swings, rooms_pu = _swings(limits, reading, probed(), near), np.maximum(-excess_pu[near], 0)
        for asset, own in assets.items():
            of_own = swings[:, near.searchsorted(own)]
            mix = _nearest_mix(of_own, swings)
            follows = ((swings - of_own @ mix) ** 2).sum(0) < OFF_LINE**2 * (swings**2).sum(0)
            moves_pu = np.array([self.of_stated(limits, n)[0] for n in own]) @ mix
            for k in np.flatnonzero(follows & (rooms_pu < HINDERING_SHARE * moves_pu)):
                share, others = found[asset]
                if self.asset(number := int(near[k])) != asset:
                    allowed = (rooms_pu[k] + self.of_stated(limits, number)[0]) / moves_pu[k]
                    found[asset] = Usable(min(share, allowed), others)
                if self.key_of(number) != self.key_of(own[0]):
                    others.add(self.asset(number))
        return found

    def probed(self, model: LinearModel) -> Reading:
        """What each of a few small, random moves of the devices adds to a reading.

        They stand for the gradients of all limits, each of which would cost a solve.
        """
        unmoved, *moved = model.predict(model.point.kva + self._probes_kva)
        return Reading(
            *(np.array([getattr(r, n) for r in moved]) - getattr(unmoved, n) for n in _PROBED)
        )

    def steepness(self, gradient: Complexes) -> float:
        """Along what can be set."""
        return float(np.linalg.norm(along(gradient, self._probes_kva)))


def _nearest_mix(columns: Floats, targets: Floats) -> Floats:
    """By least squares, which for one column needs no factors."""
    if columns.shape[1] == 1:
        return np.asarray(columns.T @ targets / max(float((columns**2).sum()), 1e-300))
    return np.asarray(np.linalg.lstsq(columns, targets, SAME_DIRECTION)[0])


def _swings(limits: Limits, reading: Reading, probed: Reading, numbers: Indices) -> Floats:
    """How each probe moves the excess of these limits, whose numbers are sorted."""
    span, count = limits.phasors, len(limits.v_max_pu)
    first, stop = numbers.searchsorted((span.start, span.stop))
    voltages, phasors, imports = numbers[:first], numbers[first:stop] - span.start, numbers[stop:]
    outward = np.exp(-1j * np.angle(reading.phasors[phasors]))
    pu_per_unit = limits.phasor_weight_pu[phasors] / limits.phasor_max[phasors]
    parts = (
        probed.voltage_pu[:, voltages % count] * np.where(voltages < count, 1, -1),
        (probed.phasors[:, phasors] * outward).real * pu_per_unit,
        np.outer(probed.import_kw, np.where(imports == span.stop, 1, -1) * limits.pu_per_kw),
    )
    return np.hstack(parts)


class ReliefRows:
    """One step's rows of `reliefs.csv`: for each asset, what its relief changes."""

    def __init__(self, reliefs: Reliefs, figures: tuple[str, ...]) -> None:
        self._reliefs, self._figures = reliefs, figures
        self._sums: defaultdict[LimitName, Floats] = defaultdict(lambda: np.zeros(len(figures)))
        self._others: defaultdict[LimitName, set[LimitName]] = defaultdict(set)
        self._widened: set[LimitName] = set()
        self._probed: Reading | None = None
        self._usable: dict[Hashable, dict[LimitName, Usable]] = {}
        self._revisions: defaultdict[LimitName, float] = defaultdict(float)
        self.is_rough = False
        """Whether the step, in AC, lies far from the solve that has the duals."""

    def add(self, number: int, limits: Limits, per_pu: Floats) -> None:
        """`per_pu` has each figure's slope in one limit."""
        relief_pu, is_widened = self._reliefs.of_stated(limits, number)
        self._sums[asset := self._reliefs.asset(number)] += per_pu * relief_pu
        if is_widened:
            self._widened.add(asset)

    def add_later(
        self, priced: Sequence[PricedLimit], models: Mapping[CheckPoint, PointModel], slopes: Floats
    ) -> None:
        """The limits of later steps, with a row of this step's slopes for each."""
        reliefs, places = self._reliefs, dict[LimitName, int]()
        assets = [places.setdefault(reliefs.asset(one.number), len(places)) for one in priced]
        reliefs_pu = np.zeros((len(places), len(priced)))
        reliefs_pu[assets, range(len(priced))] = [
            reliefs.of_stated(models[one.point].limits, one.number)[0] for one in priced
        ]
        for asset, total in zip(places, reliefs_pu @ slopes, strict=True):
            self._sums[asset] += total

    def add_at(self, at: PointModel, reading: Reading, per_pu: Mapping[int, Floats]) -> None:
        """All the limits that have a price at one point, as far as their neighbours allow."""

        def probed() -> Reading:
            self._probed = self._probed or self._reliefs.probed(at.model)
            return self._probed

        # Elements in series have the same room wherever the same limits bind in one direction.
        phasors = (n - at.limits.phasors.start for n in per_pu)
        ways = (0 <= k < len(reading.phasors) and reading.phasors[k].real > 0 for k in phasors)
        if (key := frozenset(zip(per_pu, ways, strict=True))) not in self._usable:
            self._usable[key] = self._reliefs.usable(at.limits, reading, probed, per_pu)
        usable = self._usable[key]
        for number, slopes in per_pu.items():
            share, others = usable[asset := self._reliefs.asset(number)]
            self.add(number, at.limits, share * slopes)
            self._others[asset] |= others

    def add_corrected(self, at: PointModel, reading: Reading, number: int, per_pu: Floats) -> None:
        """A limit without a dual. If its asset has one elsewhere, its neighbours are known."""
        if self._reliefs.asset(number) in self._others:
            self.add(number, at.limits, per_pu)
        else:
            self.add_at(at, reading, {number: per_pu})

    def add_revision(self, number: int, limits: Limits, per_pu: float) -> None:
        """By how much a limit's dual differs from what earlier plans expected."""
        relief_pu, _ = self._reliefs.of_stated(limits, number)
        self._revisions[self._reliefs.asset(number)] += per_pu * relief_pu

    @property
    def are_finite(self) -> bool:
        return bool(np.isfinite(list(self._sums.values())).all())

    def table(self, binding: Iterable[int], reason: str = "") -> dict[str, list[Any]]:
        """With a `reason`, the figures are unknown."""
        reason = reason or NO_SLOPES * (not self.are_finite)
        bound = self._reliefs.by_asset(binding)
        assets = list(dict.fromkeys([*bound, *self._sums, *self._revisions]))
        sizes = [self._reliefs.size(asset.kind) for asset in assets]
        others = (sorted(map(" ".join, self._others[asset])) for asset in assets)
        return {
            "limit": [asset.kind for asset in assets],
            "place": [asset.place for asset in assets],
            "binds": [int(asset in bound) for asset in assets],
            "relief": [relief for relief, _ in sizes],
            "unit": [unit for _, unit in sizes],
            **{
                name: [None if reason else float(f"{self._sums[a][k]:.6g}") for a in assets]
                for k, name in enumerate(self._figures)
            },
            "revised": [float(f"{self._revisions[asset]:.3g}") for asset in assets],
            "rough": [int(self.is_rough)] * len(assets),
            "widened": [int(asset in self._widened) for asset in assets],
            "together_with": ["; ".join(names) for names in others],
            "reason": [reason] * len(assets),
        }


def by_point(limits: Iterable[PricedLimit], slopes: Floats) -> dict[CheckPoint, dict[int, Floats]]:
    """Each limit's row of slopes, by its point and its number."""
    grouped: defaultdict[CheckPoint, dict[int, Floats]] = defaultdict(dict)
    for limit, own in zip(limits, slopes, strict=True):
        grouped[limit.point][limit.number] = own
    return grouped


def why_no_duals(scenario: Scenario, found: LinearOptimum) -> str:
    """Empty if the solve has them."""
    stated = scenario.settings.controller
    if stated.coordination != "central":
        return f'controller.coordination = "{stated.coordination}" gives no duals'
    if stated.solver != "clarabel":
        return f'controller.solver = "{stated.solver}" gives no duals'
    return "" if found.solution.duals else NO_SLOPES


def priced_limits(found: LinearOptimum, problem: Problem) -> list[PricedLimit] | None:
    """None if a dual holds the penalty of something that gave way, which is not money."""
    solution = found.solution
    assert solution.duals
    priced = solution.duals.priced(LEAST_DUAL * problem.unit_price)
    relaxed = solution.comfort_relaxed.any() or any(link.relaxed.any() for link in solution.links)
    relaxed |= found.gave_way
    most = problem.penalty * (PENALIZED_DUAL_IF_RELAXED if relaxed else PENALIZED_DUAL)
    # Limits are also priced where a solver only failed with hard ones. Then none need be broken.
    is_broken = found.gave_way and any(
        at.limits.excess_pu(found.readings[point]).max() > at.tolerance_pu
        for point, at in found.models.items()
        if point in found.readings
    )
    return None if is_broken or any(limit.per_kw > most for limit in priced) else priced
