"""Each device's limits, equations (4) to (7), from its parameters alone.

Dispatches are injections in kVA, shaped (trajectories, steps, ports).
"""

from collections.abc import Callable, Iterator

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check

RATING_TOLERANCE = 1e-4
COMFORT_TOLERANCE_C = 0.01
BATCH_VALUES = 2_000_000


class Group:
    """The devices of one kind."""

    def __init__(self, scenario: Scenario, kind: str) -> None:
        self.scenario, self.kind = scenario, kind
        self.step_h = scenario.timeline.step_minutes / 60
        self._devices = scenario.fleet.by_kind[kind]
        self._port_counts = np.array([len(device.ports) for device in self._devices])

    def each(self, key: str, default: Floats | float = np.nan) -> Floats:
        stated = np.array([getattr(device.spec, key) for device in self._devices], dtype=float)
        return np.where(np.isnan(stated), default, stated)

    def is_each(self, key: str, word: str) -> Floats:
        return np.array([getattr(device.spec, key) == word for device in self._devices], float)

    def at_ports(self, values: Floats) -> Floats:
        return np.repeat(values, self._port_counts, axis=-1)

    def shared(self, totals: Floats) -> Floats:
        return self.at_ports(totals / self._port_counts)

    def total(self, at_ports: Floats) -> Floats:
        return np.add.reduceat(at_ports, self._port_counts.cumsum() - self._port_counts, axis=-1)

    def weather(self, key: str) -> Floats:
        return self.scenario.values(f"weather.{key}", 0, self.scenario.timeline.steps)

    def sunshine(self) -> Floats:
        """Steps by devices: each one's own series, or else the weather's."""
        shared, steps = self.weather("pv"), self.scenario.timeline.steps
        own = (vars(device.spec)["available"] for device in self._devices)
        return np.transpose([shared if each is None else np.resize(each, steps) for each in own])

    def check(self, limit: str, excess: Floats, rating: Floats) -> Check:
        worst = (excess / rating).max(axis=-1)
        return Check(f"{self.kind} {limit}", "share of rating", RATING_TOLERANCE, worst)


def device_checks(scenario: Scenario, kva: Complexes) -> Iterator[Check]:
    for kind, ports in scenario.fleet.port_slices.items():
        checks = _BY_KIND[kind] if is_known(scenario, kind) else _by_own_physics
        group = Group(scenario, kind)
        yield from checks(group, kva[..., ports])
        if group.each("balanced").any():
            yield _balance(group, kva[..., ports], scenario.fleet.as_modelled(kind).port_kva)


def batched_device_checks(
    scenario: Scenario, dispatch: Callable[[Indices], Complexes], count: int
) -> list[Check]:
    """The checks of `count` trajectories, of which only some are in memory at a time."""
    values = count * scenario.timeline.steps * len(scenario.fleet.ports)
    batches = np.array_split(np.arange(count), min(values // BATCH_VALUES + 1, count))
    found = (list(device_checks(scenario, dispatch(batch))) for batch in batches)
    return [
        parts[0]._replace(excess=np.concatenate([part.excess for part in parts]))
        for parts in zip(*found, strict=True)
    ]


def is_known(scenario: Scenario, kind: str) -> bool:
    """False for any other kind, and for a user's own class under the name of one of ours."""
    return kind in _BY_KIND and scenario.fleet.kinds[kind].__module__ == f"cosim.devices.{kind}"


def _outside(values: Floats, least: Floats | float, most: Floats) -> Floats:
    return np.maximum(least - values, values - most)


def _balance(group: Group, kva: Complexes, rating_kva: Floats) -> Check:
    p_kw, q_kvar = (part - group.shared(group.total(part)) for part in (kva.real, kva.imag))
    stray_kva = np.hypot(p_kw, q_kvar) * group.at_ports(group.each("balanced"))
    return group.check("balance", stray_kva, rating_kva)


def _circle(group: Group, kva: Complexes) -> Check:
    rating_kva = group.shared(group.each("kva", group.each("kw")))
    return group.check("apparent power", np.abs(kva) - rating_kva, rating_kva)


def _pv(group: Group, kva: Complexes) -> Iterator[Check]:
    rating_kw = group.shared(group.each("kw"))
    available_kw = group.shared(group.sunshine().clip(0, 1) * group.each("kw"))
    available_kw = np.minimum(available_kw, group.shared(group.each("limit_kw", np.inf)))
    yield group.check("power", _outside(kva.real, 0, available_kw), rating_kw)
    yield _circle(group, kva)


def _storage(group: Group, kva: Complexes) -> Iterator[Check]:
    rating_kw, capacity_kwh = group.shared(group.each("kw")), group.each("kwh")
    yield group.check("power", np.abs(kva.real) - rating_kw, rating_kw)
    yield _circle(group, kva)
    out_kw = group.total(kva.real)
    stored_kw = np.where(
        out_kw < 0,
        -out_kw * group.each("charge_efficiency"),
        -out_kw / group.each("discharge_efficiency"),
    )
    leak_per_h = -np.log(1 - group.each("self_discharge_per_hour"))
    start_kwh = group.each("initial_soc") * capacity_kwh
    energy_kwh = _integrate(start_kwh, stored_kw, leak_per_h, group.step_h)
    least_kwh, most_kwh = (group.each(key) * capacity_kwh for key in ("min_soc", "max_soc"))
    # One that starts outside its limits may stay there, but no move outwards may end there.
    overdrawn_kwh = np.minimum(least_kwh - energy_kwh, -stored_kw * group.step_h)
    overfilled_kwh = np.minimum(energy_kwh - most_kwh, stored_kw * group.step_h)
    outside_kwh = _outside(
        energy_kwh, np.minimum(least_kwh, start_kwh), np.maximum(most_kwh, start_kwh)
    )
    excess_kwh = np.maximum.reduce([outside_kwh, overdrawn_kwh, overfilled_kwh])
    yield group.check("energy", excess_kwh, capacity_kwh)
    if (final_kwh := group.each("final_soc", 0.0) * capacity_kwh).any():
        short_kwh = np.zeros_like(energy_kwh)
        short_kwh[:, -1] = final_kwh - energy_kwh[:, -1]
        yield group.check("final energy", short_kwh, capacity_kwh)


def _load(group: Group, kva: Complexes, min_kw: Floats, max_kw: Floats) -> Iterator[Check]:
    rating_kw, factor = group.shared(max_kw), group.at_ports(group.each("power_factor"))
    yield group.check("power", _outside(-kva.real, group.shared(min_kw), rating_kw), rating_kw)
    stray_kvar = kva.imag * factor - kva.real * np.sqrt(1 - factor**2)
    yield group.check("power factor", np.abs(stray_kvar), rating_kw)


def _flexible_load(group: Group, kva: Complexes) -> Iterator[Check]:
    yield from _load(group, kva, group.each("min_kw"), group.each("max_kw"))
    if group.each("daily_kwh").any():
        yield _daily_energy(group, -group.total(kva.real))


def _daily_energy(group: Group, drawn_kw: Floats) -> Check:
    """Each day's energy, judged at its last step. A step is of the day that it begins in.

    Before the period the load drew its energy evenly, and after it the load may draw its most.
    """
    daily_kwh, max_kw, step_h = group.each("daily_kwh"), group.each("max_kw"), group.step_h
    steps, time_of = drawn_kw.shape[1], group.scenario.timeline.time_of
    before, *days = (time_of(step).date() for step in range(-1, steps + int(25 / step_h) + 1))
    short_kwh = np.zeros_like(drawn_kw)
    for day in set(days[:steps]):
        first, count = days.index(day), days.count(day)
        owed_h = min(count * step_h, 24) if day == before else 24
        owed_kwh = np.minimum(daily_kwh * owed_h / 24, max_kw * count * step_h)
        stop = min(first + count, steps)
        later_kwh = max_kw * (first + count - stop) * step_h
        short_kwh[:, stop - 1] = owed_kwh - later_kwh - drawn_kw[:, first:stop].sum(axis=1) * step_h
    return group.check("daily energy", short_kwh, np.maximum(daily_kwh, max_kw * step_h))


def _hvac(group: Group, kva: Complexes) -> Iterator[Check]:
    yield from _load(group, kva, 0 * group.each("kw"), group.each("kw"))
    min_c, max_c = group.each("min_c"), group.each("max_c")
    start_c = group.each("initial_c", group.each("comfort_c", (min_c + max_c) / 2))
    heat_kw = -group.total(kva.real) * (2 * group.is_each("mode", "heating") - 1)
    leak_per_h = 1 / group.each("time_constant_h")
    from_outdoors = group.weather("outdoor_c")[:, None] * leak_per_h
    rise_c_per_h = from_outdoors + heat_kw / group.each("capacity_kwh_per_c")
    indoor_c = _integrate(start_c, rise_c_per_h, leak_per_h, group.step_h)
    worst_c = _outside(indoor_c, min_c, max_c).max(axis=-1)
    yield Check("hvac temperature", "degrees C", COMFORT_TOLERANCE_C, worst_c)


def _integrate(start: Floats, inflow_per_h: Floats, leak_per_h: Floats, step_h: float) -> Floats:
    """Solve dx/dt = inflow - leak * x exactly, and give x at the end of each step."""
    leak_per_h = np.maximum(leak_per_h, 1e-300)
    hours = -np.expm1(-leak_per_h * step_h) / leak_per_h
    ends, state = np.empty_like(inflow_per_h), start
    for step in range(ends.shape[1]):
        ends[:, step] = state = state + hours * (inflow_per_h[:, step] - leak_per_h * state)
    return ends


def _by_own_physics(group: Group, kva: Complexes) -> Iterator[Check]:
    """Hand the set-points to the kind's plant: they are feasible if it follows them in comfort."""
    physics = group.scenario.fleet.as_modelled(group.kind)
    weather = [group.scenario.outlook(step, 1) for step in range(kva.shape[1])]
    followed_kva, discomfort = np.empty_like(kva), np.zeros(kva.shape[:2])
    for trajectory, asked in enumerate(kva):
        state = physics.initial_state()
        for step, now in enumerate(weather):
            outcome = physics.apply(state, asked[step].real.copy(), asked[step].imag.copy(), now)
            followed_kva[trajectory, step] = outcome.p_kw + 1j * outcome.q_kvar
            state, discomfort[trajectory, step] = outcome.state, outcome.discomfort.max(initial=0)
    yield group.check("set-points followed", np.abs(followed_kva - kva), physics.port_kva)
    yield Check(f"{group.kind} comfort", "unit of its state", COMFORT_TOLERANCE_C, discomfort)


_BY_KIND: dict[str, Callable[[Group, Complexes], Iterator[Check]]] = {
    "pv": _pv,
    "storage": _storage,
    "hvac": _hvac,
    "flexible_load": _flexible_load,
}
