"""The voltage profile, the loadings, and what the verdict makes of ratings."""

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, line_feeder, pv, run_case, run_quietly
from numpy.testing import assert_allclose

import cosim
from cosim.grid.opendss.distances import read_distances
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import read_model
from cosim.report.run import overview, page
from cosim.store import chunks

TRANSFORMER = line_feeder(
    extra="New Transformer.t phases=3 buses=[b c] kvs=[4.16 4.16] kvas=[100 100] xhl=0.1 %rs=[0 0]"
)
ONE_STEP = {"time": {"steps": 1}, "controller": {"horizon_steps": 1}}
UPPER = {"operator": {"policy": "upper"}}


def distances(tmp_path, *lines):
    script = ["New Circuit.c bus1=s basekv=12", "New Linecode.per_mile r1=0.3 x1=0.6 units=mi"]
    script += [f"New Line.l{k} {line}" for k, line in enumerate(lines)]
    script += ["Open Line.l0 1"] * ("tie" in lines[0]) + ["Set VoltageBases=[12]", "CalcV"]
    (tmp_path / "m.dss").write_text("\n".join(script).replace("tie", ""))
    model = read_model(tmp_path / "m.dss")
    places, unit = read_distances(model, read_network(model))
    return {bus: place.distance for bus, place in places.items()}, unit


def test_distances_add_any_units_and_pass_no_open_switch(tmp_path):
    found, unit = distances(
        tmp_path,
        "bus1=s bus2=d switch=yes tie",
        "bus1=s bus2=a length=500 units=m",
        "bus1=b bus2=a linecode=per_mile length=2",
        "bus1=b bus2=c switch=yes",
        "bus1=c bus2=d length=1 units=kft",
    )
    assert unit == "km"
    assert found == pytest.approx({"s": 0, "a": 0.5, "b": 3.718688, "c": 3.718688, "d": 4.023488})


def test_lengths_without_a_unit_are_not_called_kilometres(tmp_path):
    first, second = "bus1=s bus2=a length=2", "bus1=a bus2=b length=3"
    assert distances(tmp_path, first, second) == ({"s": 0, "a": 2, "b": 5}, "unstated")
    mixed = distances(tmp_path, first, f"{second} units=km")
    assert mixed == ({"s": 0, "a": 1, "b": 2}, "branches")


def test_distances_are_those_of_an_energy_meter(ieee_cases, plain_opendss):
    master = ieee_cases / "34Bus/ieee34Mod1.dss"
    dss = plain_opendss(master)
    dss("New EnergyMeter.m Transformer.SubXF 1\nSolve")
    expected = dict(zip(dss.Circuit.AllBusNames(), dss.Circuit.AllBusDistances(), strict=True))
    model = read_model(master)
    places, _ = read_distances(model, read_network(model))
    assert {bus: place.distance for bus, place in places.items()} == pytest.approx(expected)


def points(figure, name):
    trace = next(trace for trace in figure.data if trace.name == name)
    return {node: (x, y) for node, x, y in zip(trace.text, trace.x, trace.y, strict=True) if node}


def test_the_profile_puts_each_phase_at_its_distance(tiny):
    figure = tiny.plot_profile(step=3)
    voltage_pu = tiny.nodes.query("step == 3").set_index("node")["voltage_pu"]
    shown = points(figure, "Phase 3")
    km = {"source.3.0": 0, "head.3.0": 0, "town.3.0": 1.2, "farm.3.0": 2.5, "well.3.0": 1.7}
    assert shown.keys() == km.keys() and "well.3.0" not in points(figure, "Phase 1")
    assert_allclose([shown[node] for node in km], [(km[n], voltage_pu[n]) for n in km], atol=1e-5)
    slider = tiny.plot_profile().layout.sliders[0]
    assert slider.steps[slider.active].label.startswith(f"Step {tiny.steps['v_max_pu'].argmax()},")


def test_the_legs_of_a_service_are_not_called_phases(tmp_path):
    service = """New Transformer.t phases=1 windings=3 buses=[b.3 c.1.0 c.0.2] kvs=[2.4 .12 .12]
New Line.drop phases=2 bus1=c.1.2 bus2=d.1.2"""
    dss = line_feeder(r_ohm=0.1, extra=service).replace("[4.16]", "[4.16 0.208]")
    figure = run_case(tmp_path, dss, pv=[pv()], **ONE_STEP).plot_profile()
    assert set(points(figure, "Secondaries")) == {"c.1.0", "c.2.0", "d.1.0", "d.2.0"}
    assert set(points(figure, "Phase 1")) == {"a.1.0", "b.1.0"}
    assert "states no unit" in figure.layout.xaxis.title.text


def test_each_element_is_listed_at_its_peak_whatever_the_chunks(tiny, altered, monkeypatch):
    results = altered(tiny)
    tiny.lines.to_parquet(results.folder / "lines.parquet", row_group_size=5)
    monkeypatch.setattr(chunks, "ROW_GROUP_ROWS", 1)
    lines = tiny.lines.eval("loading = current_a / rating_a").sort_values("loading")
    worst = lines.groupby(lines["line"].str[:-2]).last()
    peaks = results._digest.peak_loadings.set_index("name")
    assert_allclose(peaks.loc[worst.index, ["loading", "step"]], worst[["loading", "step"]])
    assert peaks.loc["regulator", "loading"] == pytest.approx(
        tiny.summary["max_transformer_loading"]
    )
    figure = results.plot_loadings(count=1)
    assert list(figure.layout.yaxis.ticktext) == [worst["loading"].idxmax(), "regulator"]
    assert figure.data[0].x[0] == pytest.approx(100 * worst["loading"].max())


def test_taps_reactive_power_losses_and_the_twin_are_drawn_as_recorded(tiny, altered):
    drawn = {t.name: t.y[:-1] for t in tiny.plot_reactive().data}
    columns = tiny.steps[["passive_kvar", "actual_kvar", "losses_kw"]]
    assert_allclose([drawn[name] for name in ("Passive", "Actual", "Losses")], columns.T)
    assert_allclose(tiny.plot_import().data[0].y[:-1], tiny.steps["passive_kw"])
    settings = [f"wdg=2 tap={tap}" for tap in [1.0] * 3 + [1.0125] * 5]
    line = altered(tiny, controls=tiny.controls.assign(setting=settings)).plot_taps().data[0]
    assert [time[-5:] for time in line.x] == ["10:00", "11:30", "14:00"]
    assert list(line.y) == [1.0, 1.0125, 1.0125]


def tiles(results):
    return {tile.label: tile for tile in overview(results).headlines}


def test_a_transformer_that_format_1_overloads_makes_the_verdict_red(tmp_path):
    storage = [battery(bus="c", kw=400, kwh=4000)]
    results = run_case(tmp_path, TRANSFORMER, storage=storage, **ONE_STEP, **UPPER)
    verdict, shown = overview(results).verdict, tiles(results)
    assert results.steps["within_limits"].all() and verdict.level == "bad"
    assert "not enforced" in verdict.text and "winding t." in verdict.findings[0].text
    assert float(shown["Most loaded line or transformer"].value) == pytest.approx(400 / 1.1, 3e-3)
    assert shown["Steps beyond a feeder limit or rating"].value == "1"
    assert "limits broken" in shown["Benefit over passive devices"].detail


def test_a_line_that_was_overloaded_before_is_never_within_limits(tmp_path):
    dss = line_feeder(amps=LOAD_KW / 4.16 / 3**0.5 / 1.48)
    results = run_case(tmp_path, dss, format=2, storage=[battery()], **ONE_STEP, **UPPER)
    verdict, tile = (
        overview(results).verdict,
        tiles(results)["Steps beyond a feeder limit or rating"],
    )
    assert verdict.level == "warning" and "no limit" not in verdict.text
    assert (tile.value, tile.level) == ("1", "warning") and "nothing worse" in tile.detail
    assert not [f for f in verdict.findings if f.level == "good" and "limit" in f.text]


def test_the_map_marks_transformers_unbalance_and_the_connection(tiny, altered):
    limits = {"transformer": "regulator.1.1", "unbalance": "town", "max_import": "substation"}
    rows = {"step": 0, "feeder": "tiny", "trajectory": "upper", "limit": list(limits)}
    binding = pd.DataFrame(rows | {"place": list(limits.values())})
    assert_allclose(altered(tiny, binding=binding).plot_map().data[1].x, [-75, 1200, -150])


@pytest.mark.parametrize("devices", [{}, {"pv": [pv()]}], ids=["no device", "passive"])
def test_a_run_that_offers_nothing_is_not_praised_for_delivering(tmp_path, devices):
    results = run_case(tmp_path, controller={"method": "passive"}, **devices)
    content = page(results)
    words = [content.verdict.text, *(f.text for f in content.verdict.findings), *tiles(results)]
    assert "Nothing was offered" in content.verdict.text and "delivered" not in " ".join(words)
    charts = {getattr(item, "name", "") for part in content.sections for item in part.items}
    assert {"import", "profile"} <= charts and not {"interval", "horizon"} & charts


def test_tiles_and_sums_count_every_copy_and_only_real_commands():
    changes = {"time.steps": 1, "controller.horizon_steps": 2, "operator.events": []}
    changes |= {"feeders.homes.copies": 3, "feeders.farm.controller.method": "passive"}
    results = run_quietly(cosim.load_scenario("td", changes), None)
    steps, shown = results.steps, tiles(results)
    copies = np.where(steps["feeder"] == "homes", 3, 1)
    down = shown["Offered down (more import)"]
    expected_kw = copies @ steps.eval("upper_kw - baseline_kw")
    assert float(down.value.replace(",", "")) == pytest.approx(expected_kw, rel=5e-3)
    assert "5 feeders together" in down.detail and shown["Commands delivered"].unit == "of 2"
    assert results.plot_import().data[1].y[0] == pytest.approx(copies @ steps["actual_kw"])
    assert results.plot_import("homes").data[1].y[0] == steps["actual_kw"][copies == 3].item()
    tables = (item.rows for item in page(results).sections[0].items if hasattr(item, "rows"))
    by_feeder = next(rows for rows in tables if "Benefit" in rows)
    assert copies @ by_feeder["Benefit"] == pytest.approx(results.summary["benefit"], abs=1e-3)
