"""What can be checked of a scenario only once its series are read."""

import numpy as np
from pypower.idx_brch import RATE_A

from cosim.errors import InputError
from cosim.grid.models.lindistflow import require_suited
from cosim.scenario.case import MatpowerCase
from cosim.scenario.events import check_events
from cosim.scenario.federate_checks import check_federate
from cosim.scenario.grid_warnings import warn_of_grid
from cosim.scenario.idle_keys import warn_of_idle_keys
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import name_problem
from cosim.scenario.system import System
from cosim.scenario.tick_checks import check_ticks
from cosim.scenario.validation import blaming

_ROUNDING = 1e-6
_MAX_DEMAND = 20

MAX_OPTIMUM_PORT_STEPS, MAX_OPTIMUM_NODE_STEPS = 100_000, 1_000_000


def check_scenario(scenario: Scenario | System) -> None:
    system = System.of(scenario)
    _check_operator(system.farthest)
    for feeder in system.feeders.values():
        _check_import_range(feeder)
        _check_connection(feeder)
        _check_optimum(feeder)
        _check_linear_model(feeder)
        check_ticks(feeder)
        check_federate(feeder, in_system=isinstance(scenario, System))
    _check_one_planner(system)
    warn_of_idle_keys(system)


def _check_optimum(scenario: Scenario) -> None:
    if not scenario.plans_whole_run:
        return
    settings, steps = scenario.settings, scenario.timeline.steps
    sizes = {
        "device ports": (len(scenario.fleet.ports), MAX_OPTIMUM_PORT_STEPS),
        "nodes": (len(scenario.network.node_names), MAX_OPTIMUM_NODE_STEPS),
    }
    for what, (count, most) in sizes.items():
        if count * steps > most:
            raise InputError(
                f'time.steps: "optimum" solves all {steps:,} steps of {count:,} {what} as one '
                f"problem, up to a product of {most:,}. Lower it to {most // count:,} at most."
            )
    if settings.helics or any(simulator.feeds for simulator in settings.simulators):
        other = "[helics]" if settings.helics else "[[simulators]]"
        raise InputError(
            f'controller.method: "optimum" cannot foresee what {other} will send. Use "ac".'
        )


def _check_one_planner(system: System) -> None:
    others = [name for name, feeder in system.feeders.items() if not feeder.plans_whole_run]
    if system.farthest.settings.operator.policy == "dispatch" and 0 < len(others) < len(
        system.feeders
    ):
        raise InputError(
            f'controller.method of "{others[0]}": under "dispatch", "optimum" is one planner for '
            "all feeders. Give it to all, as with --set controller.method=optimum."
        )


def _check_import_range(scenario: Scenario) -> None:
    keys = ("feeder.max_import_kw", "feeder.max_export_kw")
    if all(key in scenario.series for key in keys):
        import_kw, export_kw = (scenario.values(key, 0, scenario.reach) for key in keys)
        for step in np.flatnonzero(import_kw < -export_kw)[:1]:
            raise InputError(
                f"feeder.max_export_kw: {export_kw[step]:g} at step {step} leaves no import up to "
                f"max_import_kw ({import_kw[step]:g}). Give both as positive numbers."
            )


def _check_linear_model(scenario: Scenario) -> None:
    stated = scenario.settings.controller
    if (stated.method, stated.linear_model) == ("linear", "lindistflow"):
        with blaming(f'controller.linear_model of "{scenario.name}"'):
            require_suited(scenario.open_feeder())


def _check_operator(scenario: Scenario) -> None:
    stated = scenario.settings.operator
    signal = scenario.values("operator.signal", 0, scenario.timeline.steps)
    for step in np.flatnonzero(np.abs(signal) > 1 + _ROUNDING)[:1]:
        raise InputError(
            f"operator.signal: {signal[step]:g} at step {step} is outside -1..1. Set its `scale`."
        )
    if case := scenario.parts.case:
        _check_case(scenario, case)
    if stated.has_grid:
        if stated.lines and (problem := name_problem(stated.bus, stated.buses)):
            raise InputError(f"operator.bus: {problem}")
        check_events(stated.events, scenario.timeline)
        for key in ("operator.reserve_up_mw", "operator.reserve_down_mw"):
            required_mw = scenario.values(key, 0, scenario.reach)
            for step in np.flatnonzero(required_mw < 0)[:1]:
                raise InputError(f"{key}: {required_mw[step]:g} at step {step} is below 0.")
        warn_of_grid(scenario)


def _check_case(scenario: Scenario, case: MatpowerCase) -> None:
    stated = scenario.settings.operator
    with blaming("operator.bus"):
        case.buses.index(stated.bus)
    demand = scenario.values("operator.demand", 0, scenario.reach)
    for step in np.flatnonzero((demand < 0) | (demand > _MAX_DEMAND))[:1]:
        raise InputError(
            f"operator.demand: {demand[step]:g} at step {step} is outside 0..{_MAX_DEMAND}. It "
            "multiplies the case's loads; set the series' `scale`."
        )
    for index, event in enumerate(stated.events):
        key = f"operator.events[{index}]"
        if event.line is None:
            with blaming(f"{key}.generator"):
                case.generator_index(event.generator)
            continue
        if event.line in case.dc_lines.names:
            continue
        with blaming(f"{key}.line"):
            rating = case.branch[case.lines.index(event.line), RATE_A]
        if event.available and not rating:
            raise InputError(f"{key}.available: needs a rateA on the branch. Add one to the case.")


def _check_connection(scenario: Scenario) -> None:
    stated = scenario.settings.operator
    fed = any("source_pu" in simulator.feeds for simulator in scenario.settings.simulators)
    if stated.power_flow == "ac" and (fed or "feeder.source_pu" in scenario.series):
        raise InputError(
            f'feeder.source_pu of "{scenario.name}": with power_flow = "ac", its transmission bus '
            "sets that voltage. Remove it, and use `tap` to raise or lower the voltage."
        )
    if scenario.exchanges_schedules:
        code, coordination = scenario.parts.controller, scenario.settings.controller.coordination
        remedy = 'Set operator.offers = "interval".'
        if coordination != "central":
            raise InputError(
                f'controller.coordination of "{scenario.name}": "{coordination}" keeps the costs '
                f"of devices from the aggregator, so it cannot price a schedule. {remedy}"
            )
        if code and code.is_class:
            raise InputError(
                f'controller.method of "{scenario.name}": a class of your own offers intervals, '
                f"not schedules. {remedy}"
            )
