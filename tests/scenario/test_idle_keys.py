"""A key that is set and can have no effect gets a warning that names it and the reason."""

import warnings

import pytest
from cases import battery, flexible_load, make_scenario

import cosim
from cosim.scenario.schema.settings import Settings
from cosim.section import Section

UNIT = {"name": "unit", "max_mw": 10, "cost_per_mwh": 20}
DISPATCH = {"operator.policy": "dispatch", "operator.demand_mw": 1, "operator.generators": [UNIT]}
LINE = {"name": "tie", "from_bus": "a", "to_bus": "b"}
PASSIVE = {"controller.method": "passive"}
TICKS = {"time.tick_seconds": 60}
SCHEDULES = {"operator.offers": "schedules"}
IDLE = {
    # key: a value, the reason that is given, and what else makes the key idle
    "weather.pv": (0.5, "no device reads it", {}),
    "weather.outdoor_c": (20, "no device reads it", {}),
    "market.reactive_price": (2, "reactive is false", {}),
    "market.reserve_minutes": (60, "no controller makes offers", PASSIVE),
    "market.baseline": ("passive", "no controller makes offers", PASSIVE),
    "forecast.load_error": (0.1, '"passive"', PASSIVE),
    "forecast.load": (1, '"passive"', PASSIVE),
    "forecast.pv_error": (0.1, "no device reads it", {}),
    "forecast.pv": (0.1, "no device reads it", {}),
    "forecast.price_error": (0.1, "your own", {"forecast.energy_price": 30}),
    "forecast.energy_price": (30, "no later step", {"controller.horizon_steps": 1}),
    "measurement.soc_error": (0.1, '"passive"', PASSIVE),
    "measurement.temperature_error_c": (0.1, "no device is a building", {}),
    "measurement.delay_steps": (1, "no device has a state", {"storage.0.count": 0}),
    "measurement.meter_error_kw": (5, "feedback is false", TICKS),
    "controller.feedback": (True, "tick_seconds is not set", {}),
    "controller.feedback_gain": (0.2, "feedback is false", TICKS),
    "controller.tracker": (print, "no command to track", TICKS | PASSIVE),
    "forecast.correlation_h": (3, "no error", {}),
    "controller.confidence": (0.9, "no error", {}),
    "controller.horizon_steps": (5, "horizon_hours", {"controller.horizon_hours": 3}),
    "controller.end_energy": ("valued", '"passive"', PASSIVE),
    "controller.end_energy_price": (30, '"free"', {}),
    "controller.series": ({"carbon": 1}, "code of yours", {}),
    "controller.extend": (print, '"passive"', PASSIVE),
    "controller.linear_model": ("jacobian", 'not "linear"', {}),
    "controller.reactive": (True, '"passive"', PASSIVE),
    "controller.offers": (False, '"passive"', PASSIVE),
    "controller.low_power_kvar": ("full", 'not "volt_var"', {}),
    "controller.network": (False, '"passive"', PASSIVE),
    "controller.solver": ("gurobi", '"passive"', PASSIVE),
    "controller.structured": (False, "Clarabel and central", {"controller.coordination": "admm"}),
    "controller.max_iterations": (9, '"central"', {}),
    "controller.tolerance": (0.01, '"central"', {}),
    "controller.facility_processes": (2, '"central"', {}),
    "controller.max_rounds": (2, '"passive"', PASSIVE),
    "controller.tracking_penalty": (2, '"passive"', PASSIVE),
    "controller.reactive_tie_break": (2, '"passive"', PASSIVE),
    "controller.evenness_tie_break": (2, '"passive"', PASSIVE),
    "operator.spread": (0.1, 'not "gaussian"', {"operator.policy": "base"}),
    "operator.parameters": ({"a": 1}, "not a function", {}),
    "operator.signal": (0.5, 'not "signal"', {}),
    "operator.signal_centre": ("middle", 'not "signal"', {}),
    "operator.offers": ("schedules", 'not "dispatch"', {}),
    "operator.max_rounds": (5, 'not "schedules"', DISPATCH),
    "operator.gap_tolerance": (0.1, 'not "schedules"', DISPATCH),
    "operator.activation_cost_per_mwh": (3, "schedules", DISPATCH | SCHEDULES),
    "operator.demand_mw": (1, 'not "dispatch"', {}),
    "operator.generators": ([UNIT], 'not "dispatch"', {}),
    "operator.lines": ([LINE], 'not "dispatch"', {"operator.demand_shares": {"a": 1}}),
    "operator.replaces_demand": (
        True, 'not "dispatch"', {"operator.lines": [LINE], "operator.demand_shares": {"a": 1}},
    ),
    "operator.events": (
        [{"generator": "unit", "start": "2023-07-17 09:00"}], 'not "dispatch"',
        {"operator.generators": [UNIT]},
    ),
    "operator.demand_shares": ({"a": 1}, "no lines", DISPATCH),
    "operator.bus": ("a", "no lines", DISPATCH),
    "operator.tap": (1.02, 'not "ac"', DISPATCH),
    "operator.lost_load_cost_per_mwh": (9, 'not "dispatch"', {}),
    "operator.surplus_cost_per_mwh": (9, 'not "dispatch"', {}),
    "operator.commitment": ("relaxed", 'not "dispatch"', {}),
    "operator.reserve_up_mw": (1, 'not "dispatch"', {}),
    "operator.reserve_down_mw": (1, 'not "dispatch"', {}),
    "operator.reserve_shortfall_cost_per_mwh": (9, "no reserve is required", DISPATCH),
    "operator.loads": ([{"bus": "system", "mw": 1}], 'not "dispatch"', {}),
    "operator.units": ([{"name": "*", "on": 1}], 'not "dispatch"', {"operator.generators": [UNIT]}),
    "feeder.transformer_limits": (True, "no transformer", {}),
    "feeder.controls": ("live", "no regulator", {}),
}  # fmt: skip
ALWAYS_COUNT = """time.start time.zone time.step_minutes time.steps feeder.master feeder.load
    feeder.source_pu feeder.v_min_pu feeder.v_max_pu feeder.voltage_across feeder.line_limits
    feeder.max_unbalance feeder.max_import_kw feeder.max_export_kw feeder.limits market.energy_price
    market.reg_up_price market.reg_down_price controller.method controller.horizon_hours
    controller.commit_steps operator.policy operator.case operator.refill_cost_per_mwh
    time.tick_seconds operator.copies"""
REFUSED_WHERE_IDLE = """feeder.load_shapes feeder.adopt operator.demand operator.power_flow
    controller.coordination feeder.line_amps feeder.transformer_kva"""
OF_ANOTHER_STUDY = "controller.reactive_losses"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    return make_scenario(folder, storage=[battery()], weather=None).path


def test_every_key_of_the_schema_is_accounted_for(path):
    settings: Settings = cosim.load_scenario(path).settings
    keys = {
        f"{name}.{key}"
        for name, section in settings
        if isinstance(section, Section)
        for key in type(section).model_fields
    }
    assert keys == {*IDLE, *f"{ALWAYS_COUNT} {REFUSED_WHERE_IDLE} {OF_ANOTHER_STUDY}".split()}


@pytest.mark.parametrize("key", IDLE)
def test_an_idle_key_is_named_with_the_reason(path, key):
    value, reason, others = IDLE[key]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cosim.load_scenario(path, others | {key: value})
    assert [w for w in caught if key in str(w.message) and reason in str(w.message)]


def test_copies_count_without_a_power_system(path):
    with warnings.catch_warnings(action="error", category=cosim.CosimWarning):
        cosim.load_scenario(path, {"operator.copies": 3})


def test_idle_keys_of_devices(tmp_path):
    with pytest.warns(cosim.CosimWarning, match='flexible_load.facility has no effect.*"central"'):
        make_scenario(tmp_path, flexible_load=[flexible_load(facility="farm")], weather=None)
    with pytest.warns(cosim.CosimWarning, match="storage.delay_s has no effect.*tick_seconds"):
        make_scenario(tmp_path, storage=[battery(delay_s=2)], weather=None)


@pytest.mark.parametrize("name", ["tiny", "paper", "td", "td_ac", "regulation"])
def test_a_bundled_scenario_and_its_saved_copy_raise_no_warning(name, tmp_path):
    from cosim.scenario.saving import save_scenario
    from cosim.scenario.system_files import save_system

    with warnings.catch_warnings():
        warnings.simplefilter("error", cosim.CosimWarning)
        scenario = cosim.load_scenario(name)
        (save_system if isinstance(scenario, cosim.System) else save_scenario)(scenario, tmp_path)
        assert cosim.load_scenario(tmp_path).digest == scenario.digest
