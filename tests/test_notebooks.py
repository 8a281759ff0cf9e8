"""The notebooks run cleanly, and what their prose claims is true of their results."""

import base64
import importlib.util
import re
from pathlib import Path
from textwrap import dedent

import nbformat
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
MOST_BYTES = 250_000
LOCAL_PATH = re.compile(r"/(tmp|home|root|work|Users|var)/|\b[A-Z]:\\|site-packages")

_spec = importlib.util.spec_from_file_location("refresh", FOLDER / "refresh.py")
refresh = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(refresh)

# Each runs as a last cell of its notebook.
CLAIMS = {
    "01_closed_loop_by_hand": """
        assert len(by_hand) == 12 and difference_kw < 1e-3
        assert (by_hand["actual_kw"] - by_hand["command_kw"]).abs().max() < 0.5
        parts = results.summary
        assert abs(np.dot([1, 1, 1, -1], [parts[p] for p in PARTS[:4]]) - parts["benefit"]) < 1e-6
        assert parts["energy_saving"] < 0 < parts["benefit"] and parts["missing_energy_cost"] < 0
        assert battery_kwh(free[1])[2:].max() < 61 and shares["free"][1] < 0
        assert np.abs(battery_kwh(free[17]) - battery_kwh(optimum)).max() < 10
        assert battery_kwh(optimum).max() > 590 and battery_kwh(optimum)[-1] < 100
        assert shares["free"].is_monotonic_increasing and shares.loc[17].between(0.98, 1.002).all()
        assert (shares["valued"] - shares["free"])[[1, 4]].min() > 0.2, shares
        assert battery_kwh(valued[1]).max() < 400 and battery_kwh(valued[4])[6] < 400
        assert 26.5 < indoor_c["open loop"].max() < 27.5 and indoor_c["closed loop"].max() < 25.3
        right, half, weak = models["delivered_share"]
        assert right == 1 > half > 0.5 > weak, models
        small = by_model["half the capacity"]
        assert (battery_kwh(small)[~small.steps["delivered"]] > 299.99).all()
        exact, noisy, delayed = map(missed_kwh, by_sensor.values())
        assert max(exact, predicted_missed_kwh) < 0.5 and 10 < noisy < delayed
        assert 10 < too_much["actual_kw"] - offer.upper_kw[0] < 500
        assert share_of_optimum(told)[1] > shares["free"][4] + 0.1
    """,
    "02_why_the_box_is_safe": """
        assert sum(map(deliverable, corners(own_ranges))) == 2
        for box in (largest, from_cosim):
            assert abs(area_kwh(box) - 250) < 0.1  # the sun's 150 kWh and the battery's 100
            assert all(map(deliverable, corners(box)))
        safe, unsafe = plans
        assert PRICES @ np.diff(boxes[unsafe] - boxes[safe], axis=0)[0] > 1
        assert final_kwh[safe].between(-0.01, BATTERY_KWH + 0.01).all()
        assert final_kwh[unsafe].min() < -10 and final_kwh[unsafe].max() > BATTERY_KWH + 10
        assert all(map(deliverable, corners(boxes[unsafe])))
        assert unavoidable[safe] < 0.01 and abs(unavoidable[unsafe] - 100) < 0.01
        assert (whole.summary["verified"], whole.summary["infeasible"]) == (1000, 0)
        for table in (first_pays, battery_alone):
            assert table["miss_kw"].max() < 0.01 and np.ptp(table["earns"]) < 0.01
    """,
    "03_linearization_error": """
        assert errors.loc[0].abs().max() < 1e-3
        assert errors["import_error_kw"].iloc[-1] < -10 and errors[farm].iloc[-1].min() > 1e-3
        load = validation.cases.query("experiment == 'load' and cause == 'linearizing'")
        error = load.assign(level=load["level"].round(2)).pivot(
            index="level", columns="model", values="voltage_error_pct"
        )
        assert error.loc[1.1].idxmin() == "jacobian" == error.loc[0].idxmax()
        assert comparison["delivered_share"].to_dict() == {"linear": 1 / 12, "ac": 1}
        assert misses["linear"].min() > 0 and misses["linear"].max() > 10
        assert misses["ac"].abs().max() < 0.5
        assert comparison["offered_mwh"]["ac"] > 0.95 * comparison["offered_mwh"]["linear"]
        assert comparison["max_voltage_excess_pu"]["linear"] == 0
        assert np.allclose(cost.loc["my_lindistflow"], cost.loc["lindistflow"], 2e-3), cost
        assert cost["voltage_excess_pu"].gt(2e-4).tolist() == list(cost.index == "too_low")
        assert cost["missed_commands"].drop("ac").min() > 6 and cost["missed_commands"]["ac"] == 0
        assert cost["benefit"].idxmax() == "ac" and cost["benefit"].max() < 0
    """,
    "04_transmission_study": """
        grid = results.table("system")
        outage = grid["time"].dt.hour.isin([18, 19]).to_numpy()
        assert outage.sum() == 4 and ((village["passive_v_pu"] < 0.95) == outage).all()
        assert village["v_pu"][outage].between(0.95, 0.955).all()
        assert (grid["feeders_mw"] < grid["passive_feeders_mw"])[outage].all()
        called = (homes["base_kvar"] - homes["command_kvar"]).abs()
        assert called[~outage].max() < 0.01 and called[outage].max() > 10
        assert (called < 0.2 * (homes["base_kvar"] - homes["lower_kvar"])).all()
        assert lowest_pu.is_monotonic_increasing and lowest_pu.iloc[1] < 0.95 < lowest_pu.iloc[2]
        assert (voltages.iloc[:, 1] - 1.03 * voltages.iloc[:, 0]).abs().max() < 2e-4
        assert 0.035 < homes["source_pu"].iloc[5] - homes["source_pu"].iloc[6] < 0.045
        assert sweep.complete and cases["delivered_share"].eq(1).all()
        assert cases["passive_grid_voltage_steps"].gt(0).tolist() == [False, True, True]
        assert cases["grid_voltage_steps"].eq(0).all()
        assert hardest.summary["copies"]["homes"] == 20
        assert outage.nonzero()[0].tolist() == [6, 7, 8, 9] and called_kvar < 0.01
        assert 1.7 < circuit["loading"][6] / circuit["loading"][5] < 2.5, circuit
        assert (circuit["passive_loading"] - circuit["loading"])[outage].between(0.01, 0.1).all()
        assert circuit["passive_loading"].max() < 0.8 and calm.summary["grid_voltage_steps"] == 0
    """,
    "05_paper_experiments": """
        assert mpa.summary["coordination"] == "admm" and not mpa.summary["statuses"]
        assert (mpa.summary["verified"], mpa.summary["infeasible"]) == (5000, 0)
        assert not mpa.summary["replay_within_limits"]
        assert float(mpa.describe().split("import off by ")[1].split("%")[0]) > 1
        storage = mpa.kinds.query("kind == 'storage'")
        assert storage["upper_p_kw"].max() < 0 < storage["lower_p_kw"].min()
        assert (mpa.kinds["upper_p_kw"] <= mpa.kinds["lower_p_kw"] + 0.1).all()
        assert loop.summary["delivered_share"] == first_steps.summary["delivered_share"] == 1
        assert loop.summary["offered_mwh"] > mpa.flexibility_mwh
        central, distributed = side_by_side["central"], side_by_side["distributed"]
        apart_kw = (distributed - central).abs().max(axis="columns")
        assert (apart_kw < 0.02 * (central["upper_kw"] - central["lower_kw"])).all(), apart_kw
        planned = loop.table("kinds").set_index(["step", "kind"])
        applied_kw = loop.setpoints.groupby(["step", "kind"])["p_kw"].sum()
        assert (applied_kw - planned["lower_kw"]).max() > 10
        for figure in ("mpa_mwh", "epa_offered_mwh"):
            assert (solvers[figure] / solvers[figure]["central"] - 1).abs().max() < 0.01, solvers
        assert solvers["mpa_iterations"]["admm"] < solvers["mpa_iterations"]["pcpm"]
        assert 1 < misses["linear"].max() < 5 and misses["ac"].max() < 0.1, misses
        usual, more_energy, more_power = areas_mwh
        assert more_energy > 1.2 * usual and more_power < 1.01 * usual
    """,
    "06_write_your_own_mpc": """
        by_rule, ours, theirs, best_possible = scores["benefit"]
        assert 1.8 < ours / by_rule < 2.2 and abs(theirs / ours - 1) < 0.01, scores
        assert 0.99 < ours / best_possible < 1.001 and scores["exceeded_steps"].eq(0).all()
        for run, cycles in ((rule, 1), (perfect, 2)):
            stored_kwh = run.states["energy_kwh"]
            assert abs(stored_kwh.diff().clip(upper=0).sum() + 540 * cycles) < 1
        assert 0.9 * ours < benefits[0.1].min() and benefits.max() < ours, benefits
        assert benefits[0.5].min() < by_rule < benefits[0.5].mean() < 0.8 * ours
        assert 0.95 * ours < contest["true prices"]["agent"] < ours, contest
        assert abs(play(policy_of(weights)) - contest["true prices"]["agent"]) < 1e-6
        assert contest["wrong forecasts"].max() < min(0.8 * ours, calmed), contest
        assert np.ptp(contest["wrong forecasts"]) < benefits[0.5].std(), contest
        assert calmed > (ours + benefits[0.5].mean()) / 2
        assert on_flat["our MPC"] > 1.1 * on_flat["agent"]
        assert with_contract["benefit"].is_monotonic_decreasing
        assert with_contract["peak_import_kw"].gt(CONTRACT_KW).tolist() == [True, True, False]
    """,
    "07_what_flexibility_is_worth": """
        for run in [*trip.values(), *fleets.values(), *by_line.values(), warned]:
            assert run.summary["delivered_share"] == 1 and set(run.summary["statuses"]) == {"ok"}
        for offers, run in trip.items():
            assert abs(table["value"][offers] - value(run)) < 0.01
            assert table["lost load"]["passive"] - table["lost load"][offers] > 0.9 * value(run)
        assert 1.25 < table["value"]["schedules"] / table["value"]["interval"] < 1.4, table
        saved = table["total"]["passive"] - costs(optimum)["total"]
        assert 0.97 < table["value"]["schedules"] / saved < 1, saved
        assert 0.01 < value(ordinary) / value(trip["schedules"]) < 0.05
        system = ordinary.table("system")
        assert round(system["passive_price"].iloc[-1]) == REFILL_PRICE
        assert abs(system["passive_price"].median() - 60) < 2
        prices = ordinary.table("prices").pivot(index="step", columns="bus", values="price")
        assert (prices["city"] - prices["coast"]).max() > 50
        per_kw = (by_size["schedules"].diff() / by_size.index.to_series().diff()).dropna()
        assert per_kw.min() > 0 and per_kw.is_monotonic_decreasing, by_size
        assert by_size["interval"].idxmax() == 1200, by_size
        for offers, burns_gas in (("interval", True), ("schedules", False)):
            gas = fleets[3600, offers].table("generators").query("generator == 'gas' and step < 2")
            assert (gas["output_mw"].max() > 0.5) == burns_gas, gas
        assert 0 < table["total"]["schedules"] - costs(warned)["total"] < 30
        short = warned.table("system")["shortfall_mw"] > 0.001
        assert short.any() and (battery_kw[short] - [400, 250]).abs().max().max() < 1
        assert lines["value"].is_monotonic_decreasing
        assert lines["passive_cost"][10] < lines["passive_cost"][5.5] - lines["value"][5.5]
        assert 0.17 < share_of_trips < 0.23 and 365 / 2 * share_of_trips > 30
        assert lines["value_at_60"][10] < 0 < lines["value"][10]
        assert lines["missing_mwh"].between(0.7, 1.3).all()
    """,
    "08_renewables_and_reserve": """
        worth = table["flexibility_value"]
        assert abs(worth["passive"]) < 0.1 and worth["schedules"] > 0.995 * worth["optimum"]
        assert 0.8 < table["reserve_value"]["schedules"] / worth["schedules"] < 0.9
        assert 0.95 < worth["price takers"] / worth["optimum"] < 0.99
        assert abs(worth["intervals"] / worth["price takers"] - 1) < 0.005
        assert worth.idxmax() == "blind" and table["max_line_loading"]["blind"] > 1.2
        assert table["worsened_steps"].gt(0).tolist() == [False] * 5 + [True]
        assert 300 < table["grid_curtailed_mwh"]["passive"] - table["grid_curtailed_mwh"]["optimum"]
        assert table["co2_t"].max() / table["co2_t"].min() < 1.005
        assert prices["schedules"].mean() < 0.8 * prices["passive"].mean()
    """,
}


def read(name):
    return refresh.read(FOLDER / f"{name}.ipynb")


def showing(notebook, kind):
    """What each output of this kind holds."""
    bundles = (output.get("data", {}) for output in refresh.outputs_of(notebook))
    return [bundle[kind] for bundle in bundles if kind in bundle]


def test_every_notebook_has_claims_and_is_listed():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(CLAIMS)
    listed = re.findall(r"\]\((\w+)\.ipynb\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert listed == list(CLAIMS)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_is_stored_with_clean_output_and_small_pictures(name):
    notebook, path = read(name), FOLDER / f"{name}.ipynb"
    remedy = f"run: python notebooks/refresh.py notebooks/{path.name}"
    nbformat.validate(notebook)

    counts = [cell.execution_count for cell in refresh.code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)), remedy
    assert notebook.metadata == refresh.METADATA, remedy
    assert not showing(notebook, refresh.PLOTLY), remedy
    pictures = showing(notebook, "image/png")
    assert pictures and all(base64.b64decode(one).startswith(b"\x89PNG") for one in pictures)
    outputs = refresh.outputs_of(notebook)
    assert all(output.output_type != "error" for output in outputs)
    assert not refresh.warnings_of(notebook)
    texts = [*showing(notebook, "text/plain"), *(output.get("text", "") for output in outputs)]
    assert not LOCAL_PATH.search("\n".join(texts))
    assert path.stat().st_size < MOST_BYTES


@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_links_only_to_files_that_exist(name):
    prose = "\n".join(cell.source for cell in read(name).cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\((?!https:)([^)#]+)", prose)
    assert [target for target in targets if not (FOLDER / target).exists()] == []


@pytest.mark.notebooks
@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_runs_cleanly_and_its_claims_hold(name, tmp_path, request):
    if name == "08_renewables_and_reserve":  # it needs published data
        request.getfixturevalue("shared")
    notebook = read(name)
    stored_pictures = len(showing(notebook, "image/png"))
    notebook.cells.append(nbformat.v4.new_code_cell(dedent(CLAIMS[name])))

    refresh.execute(notebook, tmp_path)

    assert not refresh.warnings_of(notebook)
    assert len(showing(notebook, refresh.PLOTLY)) == stored_pictures
    assert not list(tmp_path.iterdir())


@pytest.mark.notebooks
def test_refreshing_stores_a_picture_and_refuses_a_warning(tmp_path):
    path = tmp_path / "lesson.ipynb"

    def write(code):
        nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), path)

    write("import warnings; warnings.warn('stale')")
    with pytest.raises(SystemExit, match="stale"):
        refresh.refresh(path)
    assert not refresh.outputs_of(refresh.read(path))

    write("import plotly.express as px; px.line(y=[1, 3, 2])")
    refresh.refresh(path)
    (output,) = refresh.outputs_of(refresh.read(path))
    assert list(output.data) == ["image/png"]
