"""The charts show what the tables hold."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cosim
from cosim.report.bus_layout import BusLayout
from cosim.report.style import Clock, add_band, new_figure
from cosim.report.thinning import extremes
from cosim.store import chunks

CHARTS = (
    "interval", "import", "horizon", "kinds", "states", "voltages", "profile", "reactive", "taps",
    "errors", "map", "inputs",
)  # fmt: skip


def values(figure, name):
    """The y of each trace of that name."""
    return [np.asarray(trace.y, float) for trace in figure.data if trace.name == name]


def test_the_interval_chart_holds_each_step_to_its_end(tiny):
    figure, steps = tiny.plot_interval(), tiny.steps
    for name, column in (("Base", "base"), ("Command", "command"), ("Delivered", "actual")):
        assert_allclose(values(figure, name)[0][:-1], steps[f"{column}_kw"])
    assert_allclose(
        np.array(values(figure, "Offered interval")).T[:-1], steps[["lower_kw", "upper_kw"]]
    )
    assert list(figure.data[0].x[[0, -1]]) == ["2023-07-10 10:00", "2023-07-10 14:00"]
    assert not values(figure, "Missed")


def test_missed_commands_are_marked(linear):
    missed = linear.steps.query("~delivered")
    assert len(missed)
    assert_allclose(
        values(linear.plot_interval(), "Missed")[0], missed.eval("actual_kw - command_kw")
    )


def test_the_horizon_shows_the_plan_that_covers_a_step(linear):
    figure, plan = linear.plot_horizon(step=3), linear.plans.query("step == 2")
    assert_allclose(values(figure, "Planned interval")[0][:-1], plan["upper_kw"], atol=1e-3)
    assert_allclose(values(figure, "Delivered")[0][:-1], linear.steps["actual_kw"])
    promised = figure.layout.shapes[0]
    assert (promised.x0, promised.x1) == ("2023-07-17 11:00", "2023-07-17 13:00")
    assert figure.data[0].x0 == promised.x0
    assert len(figure.layout.sliders[0].steps) == 2
    with pytest.raises(cosim.InputError, match="from 0 to 3"):
        linear.plot_horizon(step=4)


def test_power_by_kind_sums_the_set_points(tiny):
    applied = tiny.setpoints.pivot_table("p_kw", "step", "kind", "sum", sort=False)
    shown = np.array(values(tiny.plot_kinds(), "Applied"))[:, :-1]
    assert_allclose(shown.T, applied[["pv", "storage", "hvac", "flexible_load"]], atol=1e-9)


def test_states_lie_between_their_limits(tiny):
    figure = tiny.plot_states()
    assert_allclose(figure.data[0].y, 100 * tiny.states["energy_kwh"].dropna() / 600)
    assert figure.data[0].x[0] == "2023-07-10 10:30"
    assert_allclose(values(figure, "office")[0], tiny.states["indoor_c"].dropna())
    assert sorted(y[0] for y in values(figure, "Limits")) == [10, 21, 25, 100]


def test_devices_with_different_limits_are_each_scaled_to_their_own(linear):
    rows = linear.states.merge(linear.table("devices")).query("kind == 'storage'")
    share = rows.eval("100 * (energy_kwh / kwh - min_soc) / (max_soc - min_soc)")
    figure, by_step = linear.plot_states(), share.groupby(rows["step"])
    assert_allclose(values(figure, "Devices"), [by_step.min(), by_step.max()])
    assert_allclose(values(figure, "Mean")[0], by_step.mean())
    assert "% of its range" in figure.layout.yaxis.title.text


def test_a_kind_of_the_users_own_gets_its_panels(tiny, altered):
    def renamed(table):
        return table.replace({"kind": {"hvac": "water_heater"}}).rename(
            columns={"indoor_c": "tank_c"}
        )

    results = altered(tiny, devices=renamed, kinds=renamed, setpoints=renamed, states=renamed)
    assert results.plot_kinds().layout.yaxis3.title.text == "Water heater (kW)"
    figure = results.plot_states()
    assert figure.layout.yaxis2.title.text == "Water heater<br>tank (\u00b0C)"
    assert_allclose(values(figure, "office")[0], tiny.states["indoor_c"].dropna())


def test_errors_and_loadings_do_not_depend_on_the_chunks(linear, altered, monkeypatch):
    results = altered(linear)
    linear.nodes.to_parquet(results.folder / "nodes.parquet", row_group_size=5)
    linear.lines.to_parquet(results.folder / "lines.parquet", row_group_size=2)
    monkeypatch.setattr(chunks, "ROW_GROUP_ROWS", 1)
    monkeypatch.setattr(chunks, "_PARTS_HELD", 2)
    nodes, lines = linear.nodes, linear.lines
    error_pu = nodes.eval("abs(linear_pu - voltage_pu)").groupby(nodes["step"]).max()
    percent = lines.eval("100 * current_a / rating_a").groupby(lines["step"]).max()
    assert error_pu.max() > 1e-4
    assert_allclose(values(results.plot_errors(), "Linear model")[1][:-1], error_pu, rtol=1e-3)
    assert_allclose(values(results.plot_voltages(), "Most loaded line")[0][:-1], percent, 1e-6)


def test_under_ac_the_linear_error_stands_beside_the_corrected_one(tiny):
    figure, steps = tiny.plot_errors(), tiny.steps
    linear_kw, corrected_kw = (
        values(figure, n)[0][:-1] for n in ("Linear model", "Corrected in AC")
    )
    assert_allclose(linear_kw, steps["linear_kw"] - steps["actual_kw"])
    assert np.abs(corrected_kw).max() < 0.01 < np.abs(linear_kw).max()


def test_the_map_colours_buses_and_marks_binding_limits(tiny, altered):
    binding = pd.DataFrame(
        {"step": [1, 2], "feeder": "tiny", "trajectory": "lower", "limit": ["v_max", "current"]}
    ).assign(place=["farm.2.0", "head_town.1"])
    figure = altered(tiny, binding=binding).plot_map()
    marks, buses, xy = figure.data[1], figure.data[-1], tiny.table("buses").set_index("bus")
    highest = tiny.nodes.groupby(tiny.nodes["node"].str.split(".").str[0])["voltage_pu"].max()
    assert_allclose(buses.marker.color, highest[list(buses.text)], atol=6e-5)
    assert_allclose(buses.x, xy["x"][list(buses.text)])
    assert_allclose(marks.x, [xy["x"]["farm"], xy["x"][["head", "town"]].mean()])
    lit = [position.args[0]["marker.color"][0] for position in figure.layout.sliders[0].steps]
    assert lit[:5] == [[0, 1], [1, 1], [0, 0], [1, 0], [0, 1]]


def test_a_tree_gives_every_bus_its_own_place_despite_loops_and_islands():
    buses = pd.DataFrame({"bus": list("sabcdez"), "x": np.nan, "y": np.nan})
    branches = pd.DataFrame({"from_bus": list("sbacce"), "to_bus": list("aacded")})
    xy = BusLayout.of(buses, branches).xy
    assert xy["x"].tolist() == [0, 1, 2, 2, 3, 3, 0]
    assert not xy.duplicated().any()


def test_a_bus_without_coordinates_stands_on_its_neighbour():
    buses = pd.DataFrame({"bus": list("sabc"), "x": [0, 5, None, None], "y": [0, 7, None, None]})
    layout = BusLayout.of(buses, pd.DataFrame({"from_bus": list("sab"), "to_bus": list("abc")}))
    assert layout.xy.loc["c"].tolist() == [5, 7]


def test_convergence_shows_the_slowest_solve(tiny, altered):
    solves = [
        pd.DataFrame({"iteration": np.arange(1, count + 1), "objective": float(count)}).assign(
            step=step, feeder="tiny", problem=problem, solve=solve
        )
        for step, problem, solve, count in [(0, "EPA", 0, 4), (1, "EPA", 0, 9), (1, "PD", 1, 3)]
    ]
    table = pd.concat(solves).assign(gap=0.1, primal_residual=0.01, dual_residual=np.nan)
    results = altered(tiny, convergence=table)
    assert values(results.plot_convergence(), "Objective")[0].tolist() == [9] * 9
    assert values(results.plot_convergence(problem="PD"), "Objective")[0].tolist() == [3] * 3
    with pytest.raises(cosim.InputError, match="no distributed solver ran"):
        tiny.plot_convergence()


def test_several_feeders_are_summed_or_named(td):
    total_kw = td.steps.groupby("step")["actual_kw"].sum()
    assert_allclose(values(td.plot_interval(), "Delivered")[0][:-1], total_kw)
    name, rows = list(td.steps.groupby("feeder"))[-1]
    figure = td.plot_voltages(name)
    assert_allclose(values(figure, "All nodes")[1][:-1], rows["v_max_pu"])
    assert name in list(figure.select_xaxes())[-1].title.text
    with pytest.raises(cosim.InputError, match="no feeder"):
        td.plot_map("nowhere")


@pytest.mark.parametrize("name", CHARTS)
def test_each_chart_is_a_documented_method_with_units_on_its_axes(tiny, name):
    method = getattr(tiny, f"plot_{name}")
    assert name in tiny.plot_names and f"plot_{name}" in dir(tiny) and method.__doc__
    figure = method()
    axes = [*figure.select_yaxes(), list(figure.select_xaxes())[-1]]
    assert all(re.search(r"\(.+\)$", axis.title.text) for axis in axes)


@pytest.mark.parametrize("count", [11, 12, 999, 10_001])
def test_thinning_keeps_the_extremes(count):
    series = np.random.default_rng(count).normal(size=count)
    series[3] = np.nan
    kept = extremes(series, 10)
    assert len(kept) <= 10 and (np.diff(kept) > 0).all()
    assert {0, np.nanargmin(series), np.nanargmax(series), count - 1} <= set(kept)


def test_a_thinned_band_covers_every_step():
    lower = np.random.default_rng(0).normal(size=1003)
    figure = new_figure("Step (count)", "Import (kW)")
    add_band(figure, np.arange(1004), lower, lower + 1, "Band", limit=50)
    low, high = figure.data
    shown = np.searchsorted(low.x, np.arange(1003), side="right") - 1
    assert len(low.x) <= 51 and low.x[-1] == 1003
    assert (low.y[shown] <= lower).all() and (high.y[shown] >= lower + 1).all()


def test_a_clock_change_does_not_fold_the_time_axis():
    starts = pd.Series(pd.date_range("2023-11-05", periods=4, freq="h", tz="America/Chicago"))
    clock = Clock.of(starts, 60)
    assert [edge[-5:] for edge in clock.edges] == ["00:00", "01:00", "02:00", "03:00", "04:00"]
    assert clock.title == "Time (UTC-05:00)"


def test_reading_results_does_not_load_plotly(tiny):
    code = "import sys, cosim; r = cosim.load_results(sys.argv[1]); r.steps, dir(r), r.plot_names"
    check = "; sys.exit('plotly' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code + check, tiny.folder]).returncode == 0
