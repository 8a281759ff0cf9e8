"""Turns the model's own PV systems and batteries into controlled devices."""

import hashlib
import warnings
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.devices import KINDS
from cosim.errors import CosimWarning, InputError, did_you_mean
from cosim.grid.network import Network
from cosim.grid.opendss.curves import Curve
from cosim.grid.opendss.model import FeederModel, without_elements
from cosim.grid.opendss.resources import ModelResources
from cosim.grid.opendss.shapes import ModelShapes
from cosim.readers.series import FileSeries
from cosim.readers.tables import listing
from cosim.scenario.entries import is_amendment, make_entry
from cosim.scenario.load_profiles import shape_hour
from cosim.scenario.placement import Entry, live_ports, spell_ports
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.settings import Settings
from cosim.section import as_list
from cosim.timeline import Timeline

_EITHER = {"passive_power_factor", "passive_kvar"}
_COMPARED_STEPS = 24
_SHARE_DECIMALS = 9
_NOTICED_SHARE = 2e-3  # of the adopted devices' ratings


class Adoption:
    """`model` has the adopted elements switched off, and `entries` take their place."""

    def __init__(
        self,
        model: FeederModel,
        network: Network,
        document: Mapping[str, Any],
        settings: Settings,
        timeline: Timeline,
    ) -> None:
        kinds, self._own = settings.feeder.adopt, ModelResources(model)
        resources = [resource for resource in self._own.resources if resource.kind in kinds]
        if not resources:
            raise InputError(f"{model.name} has no {' or '.join(kinds)} element. Remove this key.")
        steps = timeline.steps + settings.controller.horizon_steps - 1  # as far as any plan looks
        self._shaped = _shaped_properties(model, settings, timeline, steps)
        by_tick, self._fine = {}, dict[bytes, FileSeries]()
        if timeline.ticks and _pv_changes_within_steps(model, settings, timeline):
            by_tick = _shaped_properties(model, settings, timeline.of_ticks, steps * timeline.ticks)
        tables: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in kinds}
        left = []
        for element, kind, ports, ratings in resources:
            if not (live := live_ports(ports, network)) or ratings["kw"] <= 0:
                left.append(element)
                continue
            table: dict[str, Any] = {"name": element, "balanced": True, **ratings}
            tables[kind][element] = table = table | spell_ports(live, network)
            shaped = self._shaped.get(element, {})
            if kind == "pv" and ("irradiance" in shaped or settings.weather.pv is None):
                table["available"] = self._own.available_share(element, shaped).clip(0, 1).tolist()
                if element in by_tick:
                    table["available"] = self._at_ticks(element, by_tick[element], timeline)
        if left:
            message = f"feeder.adopt: left in the background, as dead or unrated: {listing(left)}."
            warnings.warn(message, CosimWarning, stacklevel=2)
        self.entries: list[Entry] = []
        for kind, by_element in tables.items():
            for index, table in enumerate(document.get(kind, [])):
                if is_amendment(table):
                    _amend(by_element, table, f"{kind}[{index}]")
            self.entries += [make_entry(name, kind, t, KINDS) for name, t in by_element.items()]
        self.entries.sort(key=lambda entry: list(KINDS).index(entry.kind))
        self.model = without_elements(model, [entry.key for entry in self.entries])

    def _at_ticks(self, element: str, shaped: dict[str, Floats], timeline: Timeline) -> FileSeries:
        """Its available share, as a series that equal devices have in common."""
        shares = self._own.available_share(element, shaped).clip(0, 1).round(_SHARE_DECIMALS)
        if (label := hashlib.sha256(shares.tobytes()).digest()) not in self._fine:
            seconds = pd.Index(timeline.tick_s * np.arange(len(shares)), name="second")
            stated = {"file": pd.Series(shares, seconds, name="share"), "start": 0}
            self._fine[label] = FileSeries.model_validate(stated)
        return self._fine[label]

    def compare_with_model(self, scenario: Scenario) -> None:
        """Warn if the adopted devices, left alone, do not do what the model's elements do."""
        steps = scenario.timeline.steps
        ours = {step: self._passive_kva(scenario, step) for step in _spread(steps)}
        worst: tuple[float, int, dict[str, complex]] = 0, 0, {}
        for step, kva in ours.items():
            theirs = self._own.injections_kva(
                {
                    (element, key): float(values[step])
                    for element, properties in self._shaped.items()
                    for key, values in properties.items()
                }
            )
            theirs = {name: theirs[name] for name in kva.keys() & theirs.keys()}
            if (apart := sum(abs(kva[name] - theirs[name]) for name in theirs)) > worst[0]:
                worst = apart, step, theirs
        apart, step, theirs = worst
        if apart > _NOTICED_SHARE * sum(vars(entry.spec)["kw"] for entry in self.entries):
            most = max(sorted(theirs), key=lambda name: abs(ours[step][name] - theirs[name]))
            warnings.warn(
                f"feeder.adopt: left alone, the adopted devices inject {_power(ours[step])} at "
                f"step {step}, and the model's own elements {_power(theirs)}. {most} differs "
                f"most, by {abs(ours[step][most] - theirs[most]):,.4g} kVA. "
                + _cause(scenario, most),
                CosimWarning,
                stacklevel=2,
            )

    def _passive_kva(self, scenario: Scenario, step: int) -> dict[str, complex]:
        adopted, now = {entry.key for entry in self.entries}, scenario.outlook(step, 1)
        found: dict[str, complex] = {}
        for name in {entry.kind for entry in self.entries}:
            kind = scenario.fleet.uncontrolled(name)
            state = kind.initial_state()
            done = kind.apply(
                state, kind.passive_kw(state, now), kind.passive_kvar(state, now), now
            )
            totals = kind.totals(done.p_kw) + 1j * kind.totals(done.q_kvar)
            found |= dict(zip((d.name for d in scenario.fleet.by_kind[name]), totals, strict=True))
        return {name: complex(kva) for name, kva in found.items() if name in adopted}


def _pv_changes_within_steps(model: FeederModel, settings: Settings, timeline: Timeline) -> bool:
    if (mode := settings.feeder.load_shapes) == "none":
        return False
    followers = ModelShapes(model, mode).followers
    curves = {curve for (name, *_), curve, _ in followers if name.startswith("PVSystem.")}
    hours = np.array(
        [shape_hour(timeline, mode, 0), *(getattr(c, "interval_h", np.nan) for c in curves)]
    )
    return bool((np.round(hours / timeline.step_h, _SHARE_DECIMALS) % 1 != 0).any())


def _shaped_properties(
    model: FeederModel, settings: Settings, timeline: Timeline, steps: int
) -> dict[str, dict[str, Floats]]:
    """By PVSystem, the properties that follow a shape."""
    mode, shaped = settings.feeder.load_shapes, dict[str, dict[str, Floats]]()
    if mode == "none":
        return shaped
    starts_h = [shape_hour(timeline, mode, step) for step in range(steps)]

    @cache
    def means(curve: Curve) -> Floats:
        return np.array([curve.over(hour, hour + timeline.step_h) for hour in starts_h])

    for (element, key, _), curve, gain in ModelShapes(model, mode).followers:
        if element.startswith("PVSystem."):
            shaped.setdefault(element, {})[key] = gain * means(curve)
    return shaped


def _amend(by_element: dict[str, dict[str, Any]], keys: Mapping[str, Any], place: str) -> None:
    for pattern in map(str, as_list(keys["name"])):
        spellings = {name: (name.lower(), name.lower().partition(".")[2]) for name in by_element}
        named = [name for name, forms in spellings.items() if pattern.lower() in forms]
        named = named or [
            name
            for name, forms in spellings.items()
            if any(fnmatchcase(form, pattern.lower()) for form in forms)
        ]
        if not named:
            short = [name.partition(".")[2] for name in by_element]
            hint = did_you_mean(pattern, short) or f" They are {listing(short, 5)}."
            raise InputError(
                f'{place} has no bus, and "{pattern}" is no adopted device.{hint} A device of its '
                "own needs a bus."
            )
        for name in named:
            if keys.keys() & _EITHER:
                by_element[name] = {k: v for k, v in by_element[name].items() if k not in _EITHER}
            by_element[name] |= {**keys, "name": name}


def _spread(steps: int) -> list[int]:
    """Steps all over the run, and at all times of day however long it is."""
    if steps <= _COMPARED_STEPS:
        return list(range(steps))
    golden = (5**0.5 - 1) / 2
    return sorted({int(steps * (n * golden % 1)) for n in range(_COMPARED_STEPS)})


def _power(kva: Mapping[str, complex]) -> str:
    total = sum(kva.values())
    return f"{round(total.real, 1) + 0:,.1f} kW and {round(total.imag, 1) + 0:,.1f} kvar"


def _cause(scenario: Scenario, name: str) -> str:
    (device,) = (device for device in scenario.fleet.devices if device.name == name)
    if device.kind == "storage":
        return "An adopted battery rests, without idling losses."
    if vars(device.spec)["available"] is None:
        return "It follows weather.pv. Without that key, it keeps the model's sunshine."
    return "Its keys are changed, or it has a control or a limit that is not adopted."
