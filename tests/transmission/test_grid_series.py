"""Series for units and loads, commitment, DC lines and reserve, through the operator alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import battery, make_scenario
from matpower_cases import case_text, dc_tables, mismatch_mva, scenario_on, settled
from pypower.api import case9
from pytest import approx

import cosim
from cosim.messages import Offer
from cosim.scenario.saving import save_scenario
from cosim.studies.check import check
from cosim.transmission.ac_grid import AcGrid


def unit(name, max_mw, cost_per_mwh, **keys):
    return {"name": name, "max_mw": max_mw, "cost_per_mwh": cost_per_mwh} | keys


def typed(folder, demand_mw, *generators, **operator):
    return make_scenario(
        folder,
        storage=[battery()],
        time={"steps": len(demand_mw), "step_minutes": 60},
        controller={"horizon_steps": 3},
        operator={"policy": "dispatch", "demand_mw": demand_mw, "generators": generators}
        | operator,
    )


def stepped(scenario, interval_kw=(0, 0, 0), miss_kw=0):
    """Each table of the whole run, with an operator that is resumed at every step."""
    memory, parts = None, {}
    for step in range(scenario.timeline.steps):
        operator = cosim.Operator(scenario, memory)
        kw = operator.command(Offer(step, *np.array(interval_kw, float)[:, None])).import_kw[0]
        meter = {"actual_kw": kw + miss_kw, "passive_kw": interval_kw[1]}
        report = operator.close_step(step, {"case": meter})
        memory = report.memory
        for name, columns in report.tables.items():
            parts.setdefault(name, []).append(pd.DataFrame(columns))
    return {name: pd.concat(frames).to_dict("list") for name, frames in parts.items()}


def test_wind_is_curtailed_and_emissions_are_counted_by_fuel(tmp_path):
    units = [
        {"name": "w*", "available_mw": [2, 9], "fuel": "wind"},
        {"name": "coal", "co2_t_per_mwh": 0.9},
    ]
    wind = unit("wind", 10, 0, min_mw=8, ramp_mw_per_hour=1)
    tables = stepped(typed(tmp_path, [6, 6], wind, unit("coal", 9, 30, min_mw=1), units=units))
    assert tables["system"]["grid_curtailed_mw"] == approx([0, 4])
    assert tables["system"]["passive_co2_t"] == approx([3.6, 0.9])
    assert tables["system"]["price"] == approx([30, 0])
    assert tables["fuels"]["fuel"][:2] == ["other", "wind"]
    assert tables["fuels"]["output_mw"] == approx([4, 2, 1, 5])


@pytest.mark.parametrize(("forecast", "slow_mw", "shed_mw"), [([0, 5], 0, 3), ([0, 0], 3, 0)])
def test_only_later_steps_go_by_the_forecast(tmp_path, forecast, slow_mw, shed_mw):
    units = [{"name": "wind", "available_mw": [5, 0], "forecast_mw": forecast}]
    slow = unit("slow", 9, 30, ramp_mw_per_hour=2)
    tables = stepped(typed(tmp_path, [5, 5], unit("wind", 5, 0), slow, units=units))
    assert tables["generators"]["output_mw"][:2] == approx([5 - slow_mw, slow_mw])
    assert tables["system"]["shortfall_mw"] == approx([0, shed_mw])


def test_a_ramp_holds_only_between_steps_in_which_a_unit_is_on(tmp_path):
    slow = unit("slow", 9, 10, min_mw=1, ramp_mw_per_hour=1)
    units = [{"name": "slow", "on": [0, 1, 1, 0]}]
    tables = stepped(typed(tmp_path, [4, 6, 9, 4], slow, unit("dear", 9, 50), units=units))
    assert tables["generators"]["output_mw"][::2] == approx([0, 6, 7, 0])
    assert tables["generators"]["on"][::2] == [0, 1, 1, 0]


def test_a_relaxed_unit_pays_its_share_of_its_constant_cost(tmp_path):
    case = case9()
    case["gencost"][:, 4:] = [[0, 10, 2500], [0, 15, 3000], [0, 90, 0]]
    tables = dc_tables(scenario_on(tmp_path, case, commitment="relaxed"))
    # At full output a MWh costs 10 + 2500 / 250 from the first, and 15 + 3000 / 300 from the next.
    assert tables["generators"]["on"][:2] == approx([1, 65 / 300], abs=1e-5)
    assert tables["system"]["system_cost"] == approx([250 * 20 + 65 * 25])
    assert tables["system"]["price"] == approx([25])


def test_reserve_is_priced_at_what_holding_it_gives_up(tmp_path):
    # The dear unit can ramp 2 MW in ten minutes, so the cheap one must leave the rest free.
    units = unit("cheap", 10, 20), unit("dear", 10, 50, ramp_mw_per_hour=12)
    system = stepped(typed(tmp_path, [12] * 3, *units, reserve_up_mw=[1, 5, 9]))["system"]
    assert system["reserve_up_price"] == approx([0, 30, 1000])
    assert system["reserve_shortfall_mw"] == approx([0, 0, 1])
    assert system["system_cost"] == approx([300, 390, 480 + 1000])


def test_reserve_that_is_cheap_to_miss_is_missed(tmp_path):
    units = unit("cheap", 10, 20), unit("dear", 10, 50, ramp_mw_per_hour=12)
    scenario = typed(tmp_path, [12], *units, reserve_up_mw=5, reserve_shortfall_cost_per_mwh=7)
    system = stepped(scenario)["system"]
    assert system["reserve_up_price"] + system["system_cost"] == approx([7, 300 + 3 * 7])


def test_reserve_down_keeps_a_unit_above_its_minimum_and_wind_holds_none(tmp_path):
    keys = {"reserve_down_mw": 2, "units": [{"name": "wind", "available_mw": 9}]}
    scenario = typed(tmp_path, [6], unit("wind", 9, 0), unit("gas", 9, 40, min_mw=1), **keys)
    tables = stepped(scenario)
    assert tables["generators"]["output_mw"] == approx([3, 3])
    assert tables["system"]["reserve_down_price"] == approx([40])


@pytest.mark.parametrize(("miss_kw", "held_mw"), [(0, 0.5), (30, 0)])
def test_an_interval_is_reserve_if_its_command_is_delivered(tmp_path, miss_kw, held_mw):
    scenario = typed(tmp_path, [9], unit("only", 10, 20), reserve_up_mw=3, policy="base")
    system = stepped(scenario, (-500, 0, 100), miss_kw)["system"]
    assert system["feeders_reserve_up_mw"] == [held_mw]
    assert system["reserve_shortfall_mw"] == approx([2 - held_mw + miss_kw / 1e3])
    assert system["reserve_value"] == approx([1000 * held_mw])


def test_a_feeder_cannot_give_one_kw_as_energy_and_as_reserve(tmp_path):
    units = unit("cheap", 5, 20), unit("dear", 5, 200, ramp_mw_per_hour=6)
    scenario = typed(tmp_path, [6, 1], *units, reserve_up_mw=[1.3, 0])
    system = stepped(scenario, (-500, 0, 0))["system"]
    assert system["feeders_reserve_up_mw"][0] - system["feeders_mw"][0] == approx(0.5)
    assert system["reserve_shortfall_mw"] == [0, 0]


def test_loads_by_area_and_by_bus_come_from_one_file_and_travel(tmp_path):
    case = case9()
    case["bus"][8, 6] = 2
    (tmp_path / "load.csv").write_text("time,1,2\n2023-07-17 09:00,95,50\n2023-07-17 10:00,95,50\n")
    loads = [
        {"area": [1, 2], "mw": {"file": "load.csv", "column": "{name}"}},
        {"bus": 4, "mw": 7},
    ]
    units = [{"name": "gen[23]", "on": 1, "co2_t_per_mwh": 1}]
    scenario = scenario_on(tmp_path, case, loads=loads, units=units, power_flow="ac")
    tables = settled(cosim.Operator(scenario), AcGrid(scenario), 0)
    assert tables["prices"]["demand_mw"] == approx([0, 0, 0, 7, 45, 0, 50, 0, 50])
    assert tables["grid"]["net_mvar"][4::2] == approx([-15, -17.5, -20])
    (tmp_path / "load.csv").unlink()
    (out := tmp_path / "out").mkdir()
    save_scenario(scenario, out)
    other = scenario_on(tmp_path, case, loads=loads[1:], units=units, power_flow="ac")
    assert cosim.load_scenario(out / "scenario.toml").digest == scenario.digest != other.digest


DC_LINE = "mpc.dcline = [1 9 1 0 0 0 0 1 1.01 {} 60 0 0 -99 99 2 0.05];"


def with_dc_line(least_mw=0):
    case = case9()
    case["branch"][0, 5] = 100
    case["gencost"][:, 4:] = [[0, 10, 0], [0, 50, 0], [0, 60, 0]]
    return case, case_text(case, DC_LINE.format(least_mw))


def test_a_dc_line_relieves_a_branch_at_the_cost_of_its_losses(tmp_path):
    trip = {"line": "dc1-9", "start": "2023-07-17 10:00"}
    scenario = scenario_on(tmp_path, with_dc_line()[1], steps=4, events=[trip])
    before, after = dc_tables(scenario), dc_tables(scenario, 3)
    assert (before["flows"]["line"][-1], before["flows"]["flow_mw"][-1]) == ("dc1-9", approx(60))
    assert before["system"]["losses_mw"] == approx([5])
    assert before["generators"]["output_mw"] == approx([160, 150, 10])
    assert after["generators"]["output_mw"] == approx([100, 205, 10])


def test_in_ac_a_dc_line_moves_its_power_and_holds_its_voltage(tmp_path):
    case, text = with_dc_line()
    scenario = scenario_on(tmp_path, text, power_flow="ac")
    tables = settled(cosim.Operator(scenario), AcGrid(scenario), 0)
    grid, system = tables["grid"], {key: column[0] for key, column in tables["system"].items()}
    assert mismatch_mva(case, grid) < 1e-4
    assert (grid["net_mw"][8], grid["v_pu"][8]) == approx((55 - 125, 1.01))
    assert system["generation_mw"] == approx(315 + system["feeders_mw"] + system["losses_mw"])


def test_ramps_per_minute_are_recognized_and_checked(tmp_path):
    case = case9()
    case["gen"][:, 16:20], case["gen"][2, 7] = 2, 0
    with pytest.warns(cosim.CosimWarning, match="read as MW per minute"):
        scenario = scenario_on(tmp_path, case, units=[{"name": "gen2", "on": 0}])
    text = "\n".join(check(scenario))
    assert "2 units, from ramp_30 as MW per minute: from 120 MW an hour" in text
    assert "in the case: 1 unit: gen3" in text and "whole run, by `on`: 1 unit: gen2" in text
    case["gen"][:, 17:19] = 20, 60
    assert scenario_on(tmp_path, case).parts.case.ramp_mw_per_hour.tolist() == [120, 120]


def test_many_warnings_of_one_kind_are_one(tmp_path):
    rows = [f"2023-07-17 {hour:02}:00,{mw},{mw},{mw}" for hour, mw in enumerate([9, "", 9, 9], 8)]
    (tmp_path / "wind.csv").write_text("\n".join(["time,gen1,gen2,gen3", *rows]))
    units = [{"name": "*", "available_mw": {"file": "wind.csv", "column": "{name}"}}]
    events = [{"generator": "gen1", "start": "2020-01-01", "end": "2020-01-02"}] * 50
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario_on(tmp_path, case9(), units=units, events=events)
    gaps, outside = (str(one.message) for one in caught)
    assert "2 other columns" in gaps and "49 more lie outside" in outside


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"units": [{"name": "*_WIND_*", "on": 1}]}, r"units\[0\].name: no generator is named"),
        ({"units": [{"name": "gen1", "on": 0.5}]}, "of gen1: 0.5 at step 0 is neither 0 nor 1"),
        ({"units": [{"name": "gen1", "available_mw": -4}]}, "-4 at step 0 is outside"),
        ({"units": [{"name": "gen1", "forecast_mw": 4}]}, "no available_mw to forecast"),
        ({"units": [{"name": "gen1"}]}, "nothing is said"),
        ({"loads": [{"area": 7, "mw": 1}]}, 'no area is named "7"'),
        ({"loads": [{"mw": 1}]}, "either areas or buses"),
        ({"reserve_up_mw": [1, -1]}, "reserve_up_mw: -1 at step 1"),
        ({"reserve_up_mw": {"file": "rts_gmlc:wind.csv"}}, "RTS-GMLC has no series"),
    ],
)
def test_a_wrong_table_is_explained(tmp_path, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        scenario_on(tmp_path, case9(), **keys)


def test_a_lossy_dc_line_may_not_flow_backward(tmp_path):
    with pytest.raises(cosim.InputError, match="dc1-9: with loss1 it would gain power"):
        scenario_on(tmp_path, with_dc_line(-60)[1])
