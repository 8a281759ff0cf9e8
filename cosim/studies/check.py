"""`cosim check`: what was understood of a scenario, in words."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from cosim.devices.base import Device
from cosim.grid.feeder import Feeder
from cosim.grid.limits import describe_limit
from cosim.grid.network import Network
from cosim.grid.opendss.curves import Series
from cosim.readers.tables import listing
from cosim.scenario.grid_description import describe_power_system
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.wording import counted

_SHOWN = 5
_SAMPLED_STEPS = 500
_DEFAULT_RATINGS = {"Line": "400 A", "Transformer": "1,000 kVA"}
_RATINGS = {"kw": "kW", "max_kw": "kW", "kwh": "kWh"}


def check(loaded: Scenario | System) -> Iterator[str]:
    """Lines of text. They come one by one, so that a power flow that fails hides none before it."""
    system = System.of(loaded)
    timeline, stated = system.timeline, system.farthest.settings
    yield f"{system.name}: {counted(timeline.steps, 'step')} of {timeline.step_minutes:g} minutes"
    yield from _block("time", [f"{timeline.start} to {timeline.time_of(timeline.steps)}"])
    operator = f"policy {stated.operator.policy}"
    if stated.operator.generators:
        operator += f"; {counted(len(stated.operator.generators), 'generator')}"
        operator += f", {counted(len(stated.operator.lines), 'line')}"
    yield from _block("operator", [operator, *describe_power_system(system)])
    if stated.market is None:
        yield from _block("market", ["none: flex and validate work, but run needs [market]"])
    for name, scenario in system.feeders.items():
        if isinstance(loaded, System):
            yield f"feeder {name}"
        feeder = scenario.open_feeder()
        yield from _block("feeder", [scenario.model.name, *describe_network(scenario.network)])
        yield from _block("controls", [_controls(scenario, feeder)])
        yield from _block("notes", [*scenario.model.notes, *scenario.network.notes])
        yield from _block("warnings", scenario.network.warnings)
        yield from _block("devices", _devices(scenario))
        yield from _block("controller", [_controller(scenario)])
        yield from _block("series", _series(scenario))
        yield from _block("simulators", (one.python for one in scenario.settings.simulators))
        if federate := scenario.parts.federate:
            yield from _block("helics", [federate.describe()])
        yield from _block("limits", _limits(scenario, feeder))


def describe_network(network: Network) -> Iterator[str]:
    buses = network.buses.values()
    yield (
        f"{counted(len(buses), 'bus')}, {counted(len(network.node_names), 'node')}, "
        f"{network.frequency_hz:g} Hz"
    )
    load_kva = sum(complex(load.kw, load.kvar) * load.multiplier for load in network.loads)
    yield (
        f"{counted(len(network.loads), 'load')}: {load_kva.real:,.1f} kW and "
        f"{load_kva.imag:,.1f} kvar as rated"
    )
    background = network.background
    fixed = np.setdiff1d(background.load_index[~background.follows_scale], -1)
    if fixed.size:
        names = listing([network.loads[index].name for index in fixed], _SHOWN)
        yield f"{counted(fixed.size, 'load')} that feeder.load cannot scale: {names}"
    levels = Counter(float(f"{bus.base_v * 3**0.5 / 1e3:.4g}") for bus in buses if bus.phases)
    shown = (f"{kv:g} kV ({counted(levels[kv], 'bus')})" for kv in sorted(levels, reverse=True))
    yield f"line-to-line bases: {', '.join(shown)}"
    for quality, members in {
        "not energized": [bus.name for bus in buses if not bus.phases],
        "without a ground": [bus.name for bus in buses if bus.phases and not bus.grounded],
        "with a neutral wire": [bus.name for bus in buses if bus.phases and bus.neutral],
    }.items():
        if members:
            yield f"{counted(len(members), 'bus')} {quality}: {listing(members, _SHOWN)}"
    if network.resources:
        counts = ", ".join(f"{count} {kind}" for kind, count in network.resources.items())
        yield f"in the background: {counts}"
    if high := [bus.name for bus in buses if bus.high_leg]:
        yield f"{counted(len(high), 'bus')} with a high leg: {listing(high, _SHOWN)}"


def _block(title: str, lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        yield f"  {title:<11}{line}"
        title = ""


def _controls(scenario: Scenario, feeder: Feeder) -> str:
    capacitors = sum(element.startswith("Capacitor.") for element, _ in feeder.settings)
    return (
        f"{counted(len(feeder.settings) - capacitors, 'regulator')}, "
        f"{counted(capacitors, 'capacitor')}; {scenario.settings.feeder.controls}"
    )


def _controller(scenario: Scenario) -> str:
    stated = scenario.settings.controller
    text = (
        f"{stated.method}, {stated.coordination}, {stated.solver}; plans "
        f"{counted(stated.horizon_steps, 'step')} and commits {stated.commit_steps}"
    )
    if (shrinks := scenario.reach - stated.horizon_steps + 1) < scenario.timeline.steps:
        text += f"; the horizon shrinks from step {max(shrinks, 0)}, as the series end"
    return text


def _devices(scenario: Scenario) -> Iterator[str]:
    if not scenario.fleet.devices:
        yield "none"
    for kind, devices in scenario.fleet.by_kind.items():
        totals = (
            f", {sum(values):,.6g} {unit}"
            for key, unit in _RATINGS.items()
            if (values := [getattr(device.spec, key, None) or 0 for device in devices])
            and any(values)
        )
        yield f"{len(devices):,} {kind}{''.join(totals)}"
        yield from (f"  {_place(device)}" for device in devices[:_SHOWN])
        if len(devices) > _SHOWN:
            yield f"  and {len(devices) - _SHOWN:,} more"


def _place(device: Device) -> str:
    return f"{device.name} at {', '.join(map(str, device.ports))}"


def _series(scenario: Scenario) -> Iterator[str]:
    for key, series in scenario.series.items():
        yield f"{key}: {series.description}"
    for name, series in list(scenario.sunshine.items())[:_SHOWN]:
        yield f"pv.available for {name}: {series.description}"
    if len(scenario.sunshine) > _SHOWN:
        yield f"pv.available: and {len(scenario.sunshine) - _SHOWN:,} more series"
    if not (profiles := scenario.load_profiles):
        return
    if profiles.shapes:
        names = {shape.name for shape in profiles.shapes.values()}
        yield (
            f"feeder.load_shapes: {counted(len(profiles.shapes), 'load')} on "
            f"{counted(len(names), profiles.mode + ' shape')}"
        )
    if profiles.followers:
        others = dict.fromkeys(follower.target.element for follower in profiles.followers)
        yield f"feeder.load_shapes: also {listing(others, _SHOWN)}"
    curves = [shape.p for shape in profiles.shapes.values()]
    if any(
        isinstance(c, Series) and not np.isclose(c.interval_h, scenario.timeline.step_h)
        for c in curves
    ):
        yield "feeder.load_shapes: a step takes the mean of a shape that has another interval"
    seen: Counter[str] = Counter()
    for key, _, series, loads in profiles.profiles:
        seen[key] += 1
        if seen[key] <= _SHOWN:
            named = listing([scenario.network.loads[index].name for index in loads], 3)
            yield f"{key} for {counted(len(loads), 'load')} ({named}): {series.description}"
    yield from (f"{key}: and {n - _SHOWN:,} more series" for key, n in seen.items() if n > _SHOWN)


def _telling_steps(scenario: Scenario) -> dict[int, str]:
    """The first step, and those of the most and least load; of a sample, if loads differ."""
    steps = np.arange(scenario.timeline.steps)
    load_kw = scenario.values("feeder.load", 0, len(steps))
    if scenario.load_profiles:
        steps = np.unique(np.linspace(0, steps[-1], _SAMPLED_STEPS).astype(int))
        totals = [scenario.network.load_kva(scenario.loading(int(s))).real.sum() for s in steps]
        load_kw = load_kw[steps] * totals
    if np.ptp(load_kw) == 0:
        return {0: ""}
    heavy, light = int(steps[load_kw.argmax()]), int(steps[load_kw.argmin()])
    return dict(sorted(({0: ""} | {light: ", light load", heavy: ", heavy load"}).items()))


def _limits(scenario: Scenario, feeder: Feeder) -> Iterator[str]:
    stated, limits, watch = scenario.settings.feeder, scenario.stated_limits(feeder), feeder.watch
    conductors = watch.lines.stop if stated.line_limits else 0
    yield (
        f"{stated.v_min_pu:g} to {stated.v_max_pu:g} pu on {counted(len(watch.ports), 'voltage')}; "
        f"ratings on {counted(conductors, 'conductor')}"
        + f" and {counted(len(scenario.network.windings), 'winding')}" * stated.transformer_limits
        + f"; unbalance up to {stated.max_unbalance:.1%}" * bool(stated.max_unbalance)
    )
    for kind in ("Line", "Transformer"):
        unrated = scenario.network.default_ratings
        if names := [name.partition(".")[2] for name in unrated if name.startswith(kind)]:
            yield (
                f"{counted(len(names), kind.lower())} with only OpenDSS's default rating of "
                f"{_DEFAULT_RATINGS[kind]}: {listing(names, _SHOWN)}"
            )
    any_broken = is_beyond_cap = False
    for step, label in _telling_steps(scenario).items():
        loading = scenario.loading(step)
        if step == 0 or stated.controls != "frozen":
            feeder.settle(loading)
        idle = feeder.solve(loading).reading
        yield (
            f"step {step}{label}, devices at zero: import {idle.import_kw:,.1f} kW, "
            f"{idle.voltage_pu.min():.4f} to {idle.voltage_pu.max():.4f} pu"
        )
        voltages = len(idle.voltage_pu)
        shown = [f"{pu:.4f} pu" for pu in idle.voltage_pu] * 2
        amps = np.abs(idle.phasors[: watch.windings.stop])
        shown += [f"{a:.0f} A of {r:g}" for a, r in zip(amps, watch.rating_a.round(1), strict=True)]
        shown += [f"{abs(unbalance):.2%}" for unbalance in idle.phasors[watch.buses]]
        excess = limits.excess_pu(idle)
        edges = [0, voltages, *(2 * voltages + np.array([0, watch.lines.stop, len(amps)]))]
        problems = (
            "above v_max_pu", "below v_min_pu", "over their rating",
            "windings over their rating", "above max_unbalance",
        )  # fmt: skip
        for first, stop, problem in zip(edges, [*edges[1:], len(shown)], problems, strict=True):
            if broken := int((excess[first:stop] > 0).sum()):
                any_broken, worst = True, first + int(excess[first:stop].argmax())
                place = describe_limit(watch, worst).place
                yield f"  already broken: {broken:,} {problem}; worst {place}, {shown[worst]}"
        least_kw, most_kw = scenario.import_range_kw(step)
        if not least_kw <= idle.import_kw <= most_kw:
            is_beyond_cap, key = True, "import" if idle.import_kw > most_kw else "export"
            yield f"  beyond max_{key}_kw: the devices must make up for that"
    if not any_broken:
        yield f"no {'other ' * is_beyond_cap}limit is broken at these steps"
    elif stated.limits == "no_worse":
        yield "no_worse: devices may not worsen a broken limit, which can narrow the interval"
    else:
        yield "strict: devices must mend these, or the step is marked as relaxed"
