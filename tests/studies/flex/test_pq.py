"""P-Q regions against circles, and along their edges against plain OpenDSS."""

import math

import numpy as np
import pytest
from cases import LOAD_KW, battery, building, flexible_load, line_feeder, pv

METHODS = pytest.mark.parametrize("method", ["linear", "ac"])
PQ = {"pq": True, "verify": 60}
ONE = {"steps": 1}


def corners(results, step=0):
    rows = results.pq[results.pq["step"] == step]
    return (rows["p_kw"] + 1j * rows["q_kvar"]).to_numpy()


def area(points):
    return (points.conj() * np.roll(points, -1)).imag.sum() / 2


@METHODS
@pytest.mark.parametrize(
    ("devices", "share"), [({"storage": [battery(kwh=900)]}, 1), ({"pv": [pv()]}, 0.5)]
)
def test_one_inverter_covers_its_circle_and_never_leaves_it(flex, method, devices, share):
    results = flex(method=method, options=PQ, time=ONE, weather={"pv": 1}, **devices)
    points = corners(results) - LOAD_KW
    assert np.abs(points).max() <= 100.01
    assert 0.98 <= area(points) / (share * math.pi * 100**2) <= 1
    assert set(results.pq["limit"]) == {"devices"}
    assert results.summary["pq"]["infeasible"] == 0


@METHODS
def test_each_edge_names_what_binds_on_it(flex, method):
    tables = {"storage": [battery(kw=200, kwh=900)], "feeder": {"max_export_kw": -150}}
    results = flex(line_feeder(amps=55), method, PQ, time=ONE, **tables)
    points, rating_kva = corners(results), math.sqrt(3) * 4.16 * 55
    slack = {
        "current": rating_kva - np.abs(points),
        "devices": 200 - np.abs(points - LOAD_KW),
        "max_export": points.real - 150,
    }
    assert set(results.pq["limit"]) == set(slack)
    for vertex, limit in enumerate(results.pq["limit"]):
        assert slack[limit][[vertex, (vertex + 1) % len(points)]].max() < 2
    assert min(values.min() for values in slack.values()) > -0.3


def test_a_hollow_edge_is_followed_in_plain_opendss(flex, solved):
    # With no sun, losses alone bend the inverter's line of kvar into a bow that has no inside.
    tables = {"pv": [pv(kw=600)], "weather": {"pv": [0, 0.9]}, "feeder": {"v_max_pu": 1.02}}
    results = flex(line_feeder(r_ohm=1.5, x_ohm=1), options=PQ, **tables)
    assert abs(area(corners(results))) < 0.05 * np.ptp(corners(results).real) * 600
    assert results.summary["pq"]["infeasible"] == 0 and not results.summary["pq"]["statuses"]
    points, setpoints = corners(results, 1), results.table("pq_setpoints").query("step == 1")
    turns = (np.roll(points, -1) - points) / (points - np.roll(points, 1))
    assert turns.imag.min() < 0 < area(points)
    for vertex in range(0, len(points), 2):
        ends = [vertex, (vertex + 1) % len(points)]
        rows = setpoints[setpoints["vertex"].isin(ends)]
        dss = solved(rows.groupby("port")[["p_kw", "q_kvar"]].mean().reset_index())
        start, end = points[ends]
        off = (-complex(*dss.Circuit.TotalPower()) - start) / (end - start)
        assert abs(off.imag * abs(end - start)) < 1.5
        voltage_pu = dss.Circuit.AllBusMagPu()
        assert min(voltage_pu) > 0.95 - 2e-4 and max(voltage_pu) < 1.02 + 2e-4


def test_each_step_starts_from_the_states_of_uncontrolled_devices(flex):
    storage = [battery(kwh=80, self_discharge_per_hour=0.5)]
    results = flex(options={"pq": True}, time={"steps": 3}, storage=storage)
    # An hour at constant power drains the energy E at the rate E ln 2.
    least_kw = [LOAD_KW - 40 * 0.5**step * math.log(2) for step in range(3)]
    np.testing.assert_allclose(results.pq.groupby("step")["p_kw"].min(), least_kw, atol=0.05)


@METHODS
@pytest.mark.parametrize(("min_kw", "expected"), [(10, [10, 40]), (40, [40])])
def test_a_region_may_be_a_line_or_a_point(flex, method, min_kw, expected):
    loads = [flexible_load(min_kw=min_kw, power_factor=0.8)]
    results = flex(method=method, options=PQ, time=ONE, flexible_load=loads)
    np.testing.assert_allclose(
        corners(results) - LOAD_KW, np.multiply(expected, 1 + 0.75j), atol=0.02
    )
    assert results.summary["pq"]["infeasible"] == 0 and results.plot_pq().data


def test_a_building_that_cannot_keep_its_comfort_is_flagged(flex):
    results = flex(options={"pq": True}, time=ONE, hvac=[building(kw=1, initial_c=25)])
    assert set(results.pq["status"]) == {"comfort_relaxed"}
