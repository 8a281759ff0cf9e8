"""Every key of a scenario changes some result. A new key fails here until it has a case."""

import re
from pathlib import Path

import numpy as np
import pytest
from cases import (
    battery,
    building,
    flexible_load,
    line_feeder,
    make_scenario,
    pv,
    run_case,
    step_by_hand,
)

from cosim.devices import KINDS
from cosim.scenario.schema.settings import Settings
from cosim.section import Section

TESTS = Path(__file__).resolve().parents[1]
ELSEWHERE = {
    "regulation": """time.tick_seconds controller.feedback controller.feedback_gain
        controller.tracker measurement.meter_error_kw response_s delay_s""",
    "scenario/test_ratings.py": "feeder.line_amps feeder.transformer_kva",
    "plant/test_what_is_not_known.py": """forecast.price_error forecast.energy_price
        measurement.soc_error measurement.temperature_error_c measurement.delay_steps""",
    "transmission/test_grid_series.py": """operator.commitment operator.reserve_up_mw
        operator.reserve_down_mw operator.units operator.loads""",
    "world/test_helics.py": "helics.config helics.wait_seconds helics.reply_seconds",
    "devices/test_own_sunshine.py": "available limit_kw passive_power_factor passive_kvar",
    "rules/test_baselines.py": "controller.low_power_kvar",
    "scenario/test_bad_input.py": "format",
    "devices/test_balance.py": "balanced",
    "grid/test_linear.py": "phases",
    "control/test_modes.py": "feeder.controls",
    "control/test_utility_limits.py": """feeder.transformer_limits feeder.max_unbalance
        feeder.max_import_kw feeder.max_export_kw""",
    "control/test_reserves.py": """market.reserve_minutes market.baseline final_soc
        controller.horizon_hours controller.end_energy controller.end_energy_price""",
    "store/test_money.py": "preferred_kw deviation_cost_per_mwh daily_kwh",
    "studies/validate/test_closed_loop.py": "controller.linear_model",
    "control/test_economic.py": "controller.offers",
    "control/test_extension.py": "controller.extend controller.series",
    "control/test_reactive.py": "controller.reactive market.reactive_price",
    "studies/flex": "controller.reactive_losses",
    "devices/test_ev.py": "ev",
    "solver/test_structured.py": "controller.structured",
    "devices/test_user_kind.py": "kinds",
    "scenario/test_own_loads.py": "feeder.load_shapes feeder.adopt loads",
    "scenario/test_own_kinds.py": "fleet",
    "solver": "controller.solver",
    "distributed": """facility controller.coordination controller.max_iterations
        controller.tolerance controller.facility_processes""",
    "transmission": """simulators operator.parameters operator.signal operator.signal_centre
        operator.demand_mw operator.demand_shares operator.bus operator.lost_load_cost_per_mwh
        operator.surplus_cost_per_mwh operator.activation_cost_per_mwh
        operator.refill_cost_per_mwh operator.generators operator.lines operator.events
        operator.case operator.demand operator.power_flow operator.copies operator.tap
        operator.replaces_demand operator.offers operator.max_rounds operator.gap_tolerance
        operator.reserve_shortfall_cost_per_mwh controller.network""",
}
"""Keys whose features have tests of their own, by the file or folder that holds those."""

DEVICES = {
    "pv": pv(kw=300, generation_cost_per_mwh=41),
    "storage": battery(kwh=120, wear_cost_per_mwh=40),
    "hvac": building(comfort_c=23, discomfort_cost_per_c2=30),
    "flexible_load": flexible_load(),
}
SECOND_LOAD = "New Line.bc bus1=b bus2=c\nNew Load.farm bus1=c kv=4.16 kw=20"
SAGGING = {"dss": line_feeder(r_ohm=3, x_ohm=1)}
CURVED = {"dss": line_feeder(r_ohm=2), "flexible_load.max_kw": 900}
AT_UPPER = {"operator.policy": "upper"}
WRONG_LOAD = {"forecast.load_error": 0.02}

CHANGES = {
    # key: its new value, and what else the scenario needs for the key to matter
    "seed": (1, {}),
    "time.step_minutes": (20, {}),
    "time.steps": (2, {}),
    "feeder.master": ("other/feeder.dss", {}),
    "feeder.load": (0.8, {}),
    "feeder.source_pu": (1.02, {}),
    "feeder.v_min_pu": (0.995, AT_UPPER),
    "feeder.v_max_pu": (1.0002, {"feeder.load": 0, "operator.policy": "lower"}),
    "feeder.voltage_across": ("phases", AT_UPPER | {"storage.bus": "b.1"}),
    "feeder.line_limits": (False, {"dss": line_feeder(amps=45)}),
    "feeder.limits": ("strict", SAGGING),
    "weather.pv": (0.5, {"pv.kw": 300}),
    "weather.outdoor_c": (35, {"hvac.kw": 50}),
    "market.energy_price": (10, {}),
    "market.reg_up_price": (40, {}),
    "market.reg_down_price": (40, {"storage.kwh": 1000}),
    "forecast.load_error": (0.02, {}),
    "forecast.pv_error": (0.1, {"pv.kw": 300}),
    "forecast.correlation_h": (10, WRONG_LOAD | {"time.steps": 2}),
    "forecast.load": (0.9, {}),
    "forecast.pv": (0.5, {"pv.kw": 300}),
    "controller.method": ("linear", CURVED),
    "controller.horizon_steps": (1, {}),
    "controller.commit_steps": (2, {"time.steps": 2}),
    "controller.confidence": (0.7, WRONG_LOAD),
    "controller.max_rounds": (0, CURVED),
    "controller.tracking_penalty": (100, {}),
    "controller.reactive_tie_break": (1, SAGGING),
    "controller.evenness_tie_break": (1, {"market.reg_down_price": [12, 10]}),
    "operator.policy": ("upper", {}),
    "operator.spread": (0.05, {"storage.kwh": 1000}),
    "pv.kw": (200, {}),
    "pv.kva": (150, {}),
    "pv.generation_cost_per_mwh": (50, {}),
    "pv.curtailment_cost_per_mwh": (1, {}),
    "storage.kw": (30, {}),
    "storage.kva": (20, {}),
    "storage.kwh": (400, {}),
    "storage.initial_soc": (0.2, {}),
    "storage.min_soc": (0.4, {}),
    "storage.max_soc": (0.6, {}),
    "storage.charge_efficiency": (0.8, {}),
    "storage.discharge_efficiency": (0.8, {}),
    "storage.self_discharge_per_hour": (0.1, {}),
    "storage.wear_cost_per_mwh": (200, {}),
    "hvac.kw": (20, {}),
    "hvac.power_factor": (0.8, {}),
    "hvac.mode": ("heating", {}),
    "hvac.time_constant_h": (10, {}),
    "hvac.capacity_kwh_per_c": (5, {}),
    "hvac.min_c": (22.5, {}),
    "hvac.max_c": (23.5, {}),
    "hvac.comfort_c": (22, {"hvac.initial_c": 23}),
    "hvac.initial_c": (24, {}),
    "hvac.discomfort_cost_per_c2": (300, {}),
    "flexible_load.min_kw": (0, {}),
    "flexible_load.max_kw": (80, {}),
    "flexible_load.power_factor": (0.8, {}),
}
for kind, rating in {"pv": "kw", "storage": "kw", "hvac": "kw", "flexible_load": "max_kw"}.items():
    CHANGES |= {
        f"{kind}.bus": ("b.1", {}),
        f"{kind}.conn": ("delta", {f"{kind}.bus": "b.1.2"}),
        f"{kind}.count": (2, {}),
        f"{kind}.plant": ({rating: 11}, {"operator.policy": "lower" if kind == "pv" else "upper"}),
    }
LABELS = ["name", "time.start", "time.zone", *(f"{kind}.name" for kind in DEVICES)]


def scenario_keys():
    for name, field in Settings.model_fields.items():
        options = [field.annotation, *getattr(field.annotation, "__args__", ())]
        is_list = getattr(field.annotation, "__origin__", None) is list
        tables = [o for o in options if isinstance(o, type) and issubclass(o, Section)]
        if tables and not is_list:
            yield from (f"{name}.{key}" for key in tables[0].model_fields)
        else:
            yield name
    for name, kind in KINDS.items():
        yield from (f"{name}.{key}" for key in kind.spec.model_fields)


def test_every_key_has_a_case():
    elsewhere = set(" ".join(ELSEWHERE.values()).split())
    missing = [
        key
        for key in scenario_keys()
        if key not in {*CHANGES, *LABELS, *elsewhere}
        and not (key.split(".")[0] in KINDS and elsewhere & set(key.split(".")))
    ]
    assert not missing


@pytest.mark.parametrize("place", ELSEWHERE)
def test_keys_left_to_other_tests_are_named_there(place):
    files = [TESTS / place] if place.endswith(".py") else (TESTS / place).glob("*.py")
    words = set(re.findall(r"\w+", " ".join(file.read_text(encoding="utf-8") for file in files)))
    assert not [key for key in ELSEWHERE[place].split() if key.split(".")[-1] not in words]


def outcome(folder, kind, settings):
    """Every number of a short run with one device of `kind`, and these dotted keys set."""
    tables = {"dss": line_feeder(0.5, 0.5, extra=SECOND_LOAD), kind: [dict(DEVICES[kind])]}
    tables["time"] = {"steps": 1}
    for key, value in settings.items():
        table, _, name = key.partition(".")
        if table in DEVICES:
            tables.setdefault(table, [dict(DEVICES[table])])[0][name] = value
        elif name:
            tables.setdefault(table, {})[name] = value
        else:
            tables[key] = value
    steps, kva = step_by_hand(make_scenario(folder, **tables))
    columns = ["lower_kw", "base_kw", "upper_kw", "actual_kw", "device_cost"]
    voltages = 1e3 * steps[["v_min_pu", "v_max_pu"]].to_numpy()
    setpoints = [kva.imag.sum(), np.abs(kva).max()]
    return np.concatenate([steps[columns].sum(), voltages.sum(axis=0), setpoints])


@pytest.fixture(scope="module")
def unchanged(tmp_path_factory):
    known = {}

    def unchanged(kind, settings):
        if (key := repr((kind, settings))) not in known:
            known[key] = outcome(tmp_path_factory.mktemp("unchanged"), kind, settings)
        return known[key]

    return unchanged


@pytest.mark.parametrize("key", CHANGES)
def test_key_changes_a_number(tmp_path, unchanged, key):
    value, needs = CHANGES[key]
    kind = next((k for k in DEVICES if key.startswith(f"{k}.")), "storage")
    if key == "feeder.master":
        make_scenario(tmp_path / "other")
    changed = outcome(tmp_path, kind, needs | {key: value})
    assert np.abs(changed - unchanged(kind, needs)).max() > 0.1


def test_labels_reach_the_results(tmp_path):
    results = run_case(
        tmp_path,
        name="north",
        time={"start": "2023-03-12 01:00", "zone": "America/Chicago"},
        **{kind: [device | {"name": f"my_{kind}"}] for kind, device in DEVICES.items()},
    )
    assert set(results.steps.feeder) == {"north"}
    assert [time.hour for time in results.steps.time] == [1, 3]  # the clocks go forward
    assert set(results.setpoints.device) == {f"my_{kind}" for kind in DEVICES}
