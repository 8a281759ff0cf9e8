"""`accounts.csv`, against closed forms and against the run's own totals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import battery, building, flexible_load, line_feeder, pv, run_case, run_quietly

import cosim

PARTS = ["benefit", "curtailed_mwh", "energy_saving", "device_saving", "firm_reserve_income"]
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
NO_RESERVE = {"reg_up_price": 0, "reg_down_price": 0}


def assert_adds_up(results):
    accounts = results.table("accounts")
    for name in [*PARTS, "missing_energy_cost"]:
        assert accounts[name].sum() == pytest.approx(results.summary[name], abs=1e-6), name
    assert accounts["device"].iloc[-1] == "losses"
    return accounts.set_index("device")


def test_each_device_has_its_own_energy_and_money(tmp_path):
    """At a price of -20 the PV stops, and then the battery sells at 100 what it bought."""
    results = run_case(
        tmp_path,
        market={"energy_price": [-20, 100], **NO_RESERVE},
        operator={"policy": "base", "refill_cost_per_mwh": 50},
        pv=[
            pv(name="stops", curtailment_cost_per_mwh=0),
            pv(name="dear", kw=50, curtailment_cost_per_mwh=0, generation_cost_per_mwh=300),
        ],
        storage=[battery(name="cell", initial_soc=0.25, wear_cost_per_mwh=0, **LOSSLESS)],
        controller={"evenness_tie_break": 0},
    )
    found = assert_adds_up(results)[["energy_mwh", "curtailed_mwh", "benefit"]]
    expected = {
        "stops": [0.08, 0.08, 0.08 * 20],
        "dear": [0, 0.08, 0.04 * 20 - 0.04 * 100 + 0.08 * 300],
        "cell": [0, 0, 0.1 * 20 + 0.1 * 100],
        "losses": [0, 0, 0],
    }
    pd.testing.assert_frame_equal(
        found, pd.DataFrame(expected, found.columns).T, check_names=False, atol=5e-3, rtol=0
    )
    assert set(results.plot_curtailment().data[0].text) == {"50.0%", "100.0%"}


@pytest.mark.parametrize(("baseline", "battery_price"), [("declared", 30), ("passive", 30 + 7)])
def test_reserve_is_shared_by_the_room_that_each_holds(tmp_path, baseline, battery_price):
    """PV at full output has room only down. A battery has it both ways, but not once its declared
    base charges at full power, as it does here for the dearer reserve."""
    results = run_case(
        tmp_path,
        time={"steps": 1},
        market={"reg_up_price": 30, "reg_down_price": 7, "baseline": baseline},
        controller={"end_energy": "valued"},
        operator={"policy": "base"},
        pv=[pv(name="sun")],
        storage=[battery(name=f"b{kw}", kw=kw, kwh=5000) for kw in (100, 50)],
    )
    income = assert_adds_up(results)["firm_reserve_income"]
    np.testing.assert_allclose(
        income, [0.08 * 7, 0.1 * battery_price, 0.05 * battery_price, 0], atol=0.01
    )


def test_on_a_lossy_feeder_the_last_row_is_the_change_of_losses(tmp_path):
    tables = {
        "time": {"steps": 3},
        "market": {"energy_price": [10, 90, 40, 40], "reactive_price": 2},
        "pv": [pv(count=2)],
        "storage": [battery(), battery(kwh=50)],
        "hvac": [building(), building(kw=30)],
        "flexible_load": [flexible_load(), flexible_load(daily_kwh=400)],
    }
    dss, corners = line_feeder(r_ohm=2, x_ohm=1), {"policy": "corners"}
    results = run_case(
        tmp_path / "a", dss, controller={"reactive": True}, operator=corners, **tables
    )
    with pytest.warns(cosim.CosimWarning, match="no effect"):
        passive = run_case(tmp_path / "b", dss, controller={"method": "passive"}, **tables)
    accounts = assert_adds_up(results)
    assert len(accounts) == 9 and accounts["benefit"].abs().min() > 1e-3
    saved_kw = passive.steps["losses_kw"] - results.steps["losses_kw"]
    expected = saved_kw @ results.steps["energy_price"] / 1e3
    assert accounts.loc["losses", "benefit"] == pytest.approx(expected, abs=1e-4)
    assert accounts.loc["losses", "energy_mwh"] == pytest.approx(-results.summary["losses_mwh"])
    injected_mwh = results.setpoints.groupby("device")["p_kw"].sum() / 1e3
    np.testing.assert_allclose(accounts["energy_mwh"][injected_mwh.index], injected_mwh)
    assert not assert_adds_up(passive)["benefit"].drop("losses").any()


def test_a_cost_that_a_kind_does_not_split_is_put_on_no_device(tmp_path):
    source = (Path(__file__).parents[2] / "docs/examples/water_heater.py").read_text("utf-8")
    costly = source.replace("Outcome(p_kw, q_kvar,", "Outcome(p_kw, q_kvar, float(p_kw @ p_kw),")
    (tmp_path / "heater.py").write_text(costly, encoding="utf-8")
    example = Path(__file__).parents[2] / "docs/examples/water_heater.toml"
    (kind,) = cosim.load_scenario(example).kinds.items()
    keys = {f"kinds.{kind[0]}": f"{tmp_path / 'heater.py'}:{kind[1].name}", "time.steps": 2}
    keys |= {f"{kind[0]}.0.count": 2, "operator.policy": "upper"}
    results = run_quietly(cosim.load_scenario(example, keys), tmp_path / "out")
    accounts = assert_adds_up(results)
    assert abs(accounts.loc["shared", "device_saving"]) > 1
    assert not accounts.query("kind == @kind[0]")["device_saving"].any()


def test_a_feeder_without_devices_has_its_losses(tmp_path):
    accounts = assert_adds_up(run_case(tmp_path, line_feeder(r_ohm=2)))
    assert len(accounts) == 1 and accounts["energy_mwh"].iloc[0] < -0.01


@pytest.mark.slow
def test_a_system_counts_every_copy_and_its_report_says_who_gains(tmp_path):
    keys = {"time.steps": 3, "feeders.homes.copies": 3, "operator.events": []}
    results = cosim.run(cosim.load_scenario("td", keys), tmp_path, progress=False)
    accounts = assert_adds_up(results)
    assert "shared" not in accounts.index and len(accounts.loc["losses"]) == 3
    assert "Who gains" in (tmp_path / "report.html").read_text(encoding="utf-8")
