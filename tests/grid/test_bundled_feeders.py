"""The bundled feeders, checked in plain OpenDSS."""

import tomllib
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

from cosim.scenarios.make_paper_feeder import SEED, feeder_script

BUNDLED = files("cosim.scenarios")


def open_bundled(name):
    scenario = tomllib.loads((BUNDLED / f"{name}.toml").read_text(encoding="utf-8"))
    engine = dss.NewContext()
    engine((BUNDLED / scenario["feeder"]["master"]).read_text(encoding="utf-8"))
    return scenario, engine


def load_scales(scenario):
    load = scenario["feeder"]["load"]
    return load if isinstance(load, list) else pd.read_csv(BUNDLED / load["file"])[load["column"]]


def solve_voltages_pu(engine, load_scale):
    engine.Solution.LoadMult(load_scale)
    engine.Solution.Solve()
    assert engine.Solution.Converged()
    return np.array(engine.Circuit.AllBusMagPu())


def worst_line_loading(engine):
    return max(max(engine.CktElement.CurrentsMagAng()[::2]) / x.NormAmps() for x in engine.Lines)


def inject(engine, name, like_load, kw):
    """Add a constant-power source at unity power factor on the terminals of a load."""
    engine.Loads.Name(like_load)
    engine(
        f"New Generator.{name} bus1={engine.CktElement.BusNames()[0]} kv={engine.Loads.kV()}"
        f" phases={engine.Loads.Phases()} conn={'delta' if engine.Loads.IsDelta() else 'wye'}"
        f" kw={kw} kvar=0 vminpu=0.5 vmaxpu=1.5"
    )


def test_the_seed_reproduces_the_paper_feeder():
    committed = (BUNDLED / "feeders/paper.dss").read_text(encoding="utf-8")
    assert feeder_script() == committed
    assert feeder_script(SEED + 1).splitlines()[2:] != committed.splitlines()[2:]


def test_the_paper_feeder_has_the_papers_scale():
    _, engine = open_bundled("paper")
    assert (engine.Circuit.NumBuses(), engine.Circuit.NumNodes()) == (126, 366)
    assert engine.Vsources.BasekV() == 12
    assert {line.Phases() for line in engine.Lines} == {1, 2, 3}
    connections = {(load.Phases(), load.IsDelta()) for load in engine.Loads}
    assert connections == {(1, False), (1, True), (3, False), (3, True)}


@pytest.mark.parametrize("name", ["tiny", "paper"])
def test_the_idle_feeder_is_within_its_limits_all_day(name):
    scenario, engine = open_bundled(name)
    for load_scale in load_scales(scenario):
        voltages_pu = solve_voltages_pu(engine, load_scale)
        assert scenario["feeder"]["v_min_pu"] < voltages_pu.min()
        assert voltages_pu.max() < scenario["feeder"]["v_max_pu"]
        assert worst_line_loading(engine) < 1


@pytest.mark.parametrize("name", ["tiny", "paper"])
def test_every_bus_has_its_own_place_on_the_map(name):
    _, engine = open_bundled(name)
    places = set()
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        assert engine.Bus.Coorddefined()
        places.add((engine.Bus.X(), engine.Bus.Y()))
    assert len(places) == engine.Circuit.NumBuses()


def test_tiny_series_reach_the_end_of_the_last_horizon():
    scenario, _ = open_bundled("tiny")
    series = [scenario["feeder"]["load"], *scenario["weather"].values()]
    lengths = {len(values) for values in [*series, *scenario["market"].values()]}
    assert lengths == {scenario["time"]["steps"] + scenario["controller"]["horizon_steps"] - 1}


def test_full_export_breaks_the_voltage_limit_of_tiny():
    scenario, engine = open_bundled("tiny")
    noon = 4
    load_scale = load_scales(scenario)[noon]
    solve_voltages_pu(engine, load_scale)
    engine("Set ControlMode=off")
    pv_kw = scenario["pv"][0]["kw"] * scenario["weather"]["pv"][noon]
    inject(engine, "export", "dairy", pv_kw + scenario["storage"][0]["kw"])
    assert solve_voltages_pu(engine, load_scale).max() > scenario["feeder"]["v_max_pu"] + 0.01


@pytest.mark.parametrize("placement_seed", range(3))
def test_full_export_breaks_voltage_and_line_limits_of_paper(placement_seed):
    scenario, engine = open_bundled("paper")
    (pv,), (storage,) = scenario["pv"], scenario["storage"]
    noon_sun, noon_load = 0.9, 0.82
    fleet_kw = [noon_sun * pv["kw"]] * pv["count"] + [storage["kw"]] * storage["count"]
    rng = np.random.default_rng(placement_seed)
    loads = rng.choice(engine.Loads.AllNames(), len(fleet_kw), replace=False)
    for load, kw in zip(loads.tolist(), fleet_kw, strict=True):
        inject(engine, load, load, kw)
    assert solve_voltages_pu(engine, noon_load).max() > scenario["feeder"]["v_max_pu"] + 0.01
    assert worst_line_loading(engine) > 1
