"""Warns of each key that is set and can have no effect.

A key counts as set when it differs from its default, since a result folder spells out all keys.
"""

import warnings
from collections.abc import Iterator
from typing import Any

from cosim.devices.base import RESPONSE_KEYS
from cosim.devices.pv import reads_weather
from cosim.errors import CosimWarning
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.controller import OPTIMIZING
from cosim.scenario.schema.formats import defaults_of
from cosim.scenario.system import System

Rule = tuple[str, bool, str]
"""Some dotted keys, whether they are idle, and why."""

_NO_TICKS = "time.tick_seconds is not set"
_OF_THE_METHOD = """end_energy end_energy_price extend reactive confidence offers solver structured
    network max_rounds tracking_penalty reactive_tie_break evenness_tie_break"""
_OF_THE_GRID = """demand_mw demand_shares bus replaces_demand generators lines events
    lost_load_cost_per_mwh surplus_cost_per_mwh units loads commitment reserve_up_mw
    reserve_down_mw"""


def warn_of_idle_keys(system: System) -> None:
    by_reason: dict[str, dict[str, None]] = {}
    named: set[str] = set()
    for name, scenario in system.feeders.items():
        owner = f' of "{name}"' * (len(system.feeders) > 1)
        found = [
            (key + owner * (not key.startswith(("operator.", "market."))), reason)
            for keys, is_idle, reason in (*_operator_rules(system), *_feeder_rules(scenario))
            for key in keys.split()
            if is_idle and _is_set(scenario, key)
        ]
        for key, reason in (*found, *((k + owner, why) for k, why in _idle_device_keys(scenario))):
            if key not in named:
                named.add(key)
                by_reason.setdefault(reason, {})[key] = None
    for reason, keys in by_reason.items():
        verb = "has" if len(keys) == 1 else "have"
        message = f"{system.path.name}: {', '.join(keys)} {verb} no effect, because {reason}."
        warnings.warn(message, CosimWarning, stacklevel=4)


def _is_set(scenario: Scenario, key: str) -> bool:
    table, _, name = key.partition(".")
    if (section := getattr(scenario.settings, table)) is None:
        return False
    default = type(section).model_fields[name].get_default(call_default_factory=True)
    return bool(
        getattr(section, name) != defaults_of(scenario.settings.format, table).get(name, default)
    )


def _in(table: str, keys: str) -> str:
    return " ".join(f"{table}.{key}" for key in keys.split())


def _operator_rules(system: System) -> Iterator[Rule]:
    stated = system.farthest.settings.operator
    controllers = [feeder.settings.controller for feeder in system.feeders.values()]
    policy = f'operator.policy is "{stated.policy}"'
    yield "operator.spread", stated.policy != "gaussian", f'{policy}, not "gaussian"'
    yield (
        _in("operator", "signal signal_centre"),
        stated.policy != "signal",
        f'{policy}, not "signal"',
    )
    yield (
        "operator.parameters",
        not system.farthest.parts.policy,
        f"{policy}, not a function of yours",
    )
    yield (
        _in("operator", _OF_THE_GRID),
        not stated.has_grid,
        f'{policy}, not "dispatch", and no case or whole power system is given',
    )
    yield (
        "operator.reserve_shortfall_cost_per_mwh",
        not stated.requires_reserve,
        "no reserve is required",
    )
    exchanging = _in("operator", "max_rounds gap_tolerance")
    activation = "operator.activation_cost_per_mwh"
    alone = "operator.offers" * (len(system.feeders) == 1)  # a feeder's format is not the system's
    yield (
        f"{alone} {exchanging} {activation}",
        stated.policy != "dispatch",
        f'{policy}, not "dispatch"',
    )
    yield exchanging, not system.farthest.exchanges_schedules, 'operator.offers is not "schedules"'
    yield activation, stated.offers == "schedules", 'operator.offers is "schedules"'
    one_bus = not stated.lines and stated.case is None
    yield _in("operator", "bus demand_shares"), one_bus, "the operator has no lines and no case"
    yield "operator.tap", stated.power_flow != "ac", 'operator.power_flow is not "ac"'
    reactive = any(controller.reactive for controller in controllers)
    yield "market.reactive_price", not reactive, "controller.reactive is false"
    planning = any(one.method in OPTIMIZING or one.is_users for one in controllers)
    yield _in("market", "reserve_minutes baseline"), not planning, "no controller makes offers"


def _feeder_rules(scenario: Scenario) -> Iterator[Rule]:
    settings, fleet = scenario.settings, scenario.fleet
    stated, forecast = settings.controller, settings.forecast
    is_baseline = stated.method not in OPTIMIZING and not stated.is_users
    is_rule = is_baseline or bool((code := scenario.parts.controller) and not code.is_class)
    yield _in("controller", _OF_THE_METHOD), is_rule, f'controller.method is "{stated.method}"'
    of_offers = _in("controller", "reactive confidence tracking_penalty")
    is_optimum = 'controller.method is "optimum"'
    yield (
        of_offers,
        not scenario.makes_offers,
        is_optimum if scenario.plans_whole_run else "controller.offers is false",
    )
    yield "controller.end_energy_price", scenario.plans_whole_run, is_optimum
    yield "controller.linear_model", stated.method != "linear", 'controller.method is not "linear"'
    forecasting = _in(
        "forecast", "load_error pv_error price_error correlation_h load pv energy_price"
    )
    measuring = _in("measurement", "soc_error temperature_error_c delay_steps")
    is_unheeded = is_baseline or scenario.plans_whole_run
    yield f"{forecasting} {measuring}", is_unheeded, f'controller.method is "{stated.method}"'
    tracking = _in("controller", "feedback feedback_gain tracker") + " measurement.meter_error_kw"
    yield tracking, not scenario.timeline.ticks, _NO_TICKS
    has_no_command = is_rule or not scenario.makes_offers or not fleet.devices
    yield tracking, has_no_command, "the feeder makes no offer, and so has no command to track"
    yield _in("controller", "feedback feedback_gain"), bool(stated.tracker), "the tracker is yours"
    yield "controller.feedback_gain", not stated.feedback, "controller.feedback is false"
    is_unread = not (stated.feedback or stated.tracker)
    yield "measurement.meter_error_kw", is_unread, "controller.feedback is false"
    yield (
        "controller.tracking_penalty",
        bool(scenario.timeline.ticks),
        "each tick aims at its command",
    )
    distributing = _in("controller", "max_iterations tolerance facility_processes")
    yield distributing, stated.coordination == "central", 'controller.coordination is "central"'
    built_in = stated.coordination == "central" and stated.solver == "clarabel"
    yield "controller.low_power_kvar", stated.method != "volt_var", 'method is not "volt_var"'
    yield "controller.structured", not built_in, "it needs Clarabel and central coordination"
    yield "controller.end_energy_price", stated.end_energy == "free", 'end_energy is "free"'
    has_memory = any(fleet.as_modelled(kind).has_memory for kind in fleet.by_kind)
    yield "controller.end_energy_price", not has_memory, "no device stores energy"
    reads_all = stated.is_users or bool(stated.extend)
    yield "controller.series", not reads_all, "neither method nor extend is code of yours"
    has_none = settings.feeder.transformer_limits and not scenario.network.windings
    yield "feeder.transformer_limits", has_none, "the model has no transformer"
    if _is_set(scenario, "feeder.controls") and settings.feeder.controls != "off":
        is_fixed = not scenario.open_feeder().settings
        yield "feeder.controls", is_fixed, "the model has no regulator and no capacitor"
    read = {key for kind in fleet.by_kind for key in fleet.kinds[kind].weather}
    yield "forecast.pv_error", "pv" not in read and not stated.is_users, "no device reads it"
    read = {
        key
        for d in fleet.devices
        for key in fleet.kinds[d.kind].weather
        if reads_weather(d.spec, key)
    }
    for key, keys in (("pv", "forecast.pv"), ("outdoor_c", "")):
        yield f"weather.{key} {keys}", key not in read and not stated.is_users, "no device reads it"
    errs = bool(forecast.load_error or forecast.pv_error)
    yield "controller.confidence", not errs, "the forecasts of load and PV have no error"
    yield (
        "forecast.correlation_h",
        not (errs or forecast.price_error),
        "the forecasts have no error",
    )
    drawn = forecast.load_error and forecast.load is None
    drawn = drawn or (forecast.pv_error and forecast.pv is None)
    drawn = drawn or (forecast.price_error and forecast.energy_price is None)
    yield "forecast.correlation_h", not drawn, "the forecasts are your own"
    yield "forecast.price_error", forecast.energy_price is not None, "the forecast is your own"
    one_step = stated.horizon_steps == 1
    yield _in("forecast", "price_error energy_price"), one_step, "the horizon has no later step"
    states = {key for kind in fleet.by_kind for key in fleet.as_modelled(kind).initial_state()}
    yield "measurement.delay_steps", not states, "no device has a state"
    yield "measurement.soc_error", not states & {"soc", "energy_kwh"}, "no device has a charge"
    yield "measurement.temperature_error_c", "indoor_c" not in states, "no device is a building"


def _idle_device_keys(scenario: Scenario) -> Iterator[tuple[str, str]]:
    def differs(spec: Any, key: str) -> bool:
        return bool(getattr(spec, key) != type(spec).model_fields[key].default)

    is_central = scenario.settings.controller.coordination == "central"
    for kind, devices in scenario.fleet.by_kind.items():
        specs = [device.spec for device in devices]
        if is_central and any(spec.facility for spec in specs):
            yield f"{kind}.facility", 'controller.coordination is "central"'
        for key in () if scenario.timeline.ticks else RESPONSE_KEYS:
            if any(differs(spec, key) or key in spec.plant for spec in specs):
                yield f"{kind}.{key}", _NO_TICKS
        if kind == "ev" and not any(vars(spec.in_plant())["discharge_kw"] for spec in specs):
            for key in ("discharge_efficiency", "min_soc"):
                if any(differs(spec, key) for spec in specs):
                    yield f"ev.{key}", "no vehicle has a discharge_kw"
