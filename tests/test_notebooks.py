"""The notebooks run cleanly, and what their prose claims is true of their results."""

import os
from pathlib import Path
from textwrap import dedent

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
CELL_TIMEOUT_S = 600

# Each runs as a last cell of its notebook.
CLAIMS = {
    "01_closed_loop_by_hand": """
        assert len(by_hand) == 12 and difference_kw < 1e-3
        assert (by_hand["actual_kw"] - by_hand["command_kw"]).abs().max() < 0.5
        for falling in ("energy_cost", "reserve_income", "offered_mwh"):
            assert horizons[falling].is_monotonic_decreasing, horizons
        saved = horizons.loc[3] - horizons.loc[12]
        assert saved["reserve_income"] > saved["energy_cost"] / 2
        assert stored[1].iloc[3:].max() < 61 and stored[12].max() > 590
        assert models["delivered_share"].eq(1).tolist() == [True, True, False], models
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
    """,
    "03_linearization_error": """
        assert errors.loc[0].abs().max() < 1e-3
        assert errors["import_error_kw"].iloc[-1] < -10 and errors[farm].iloc[-1].min() > 1e-3
        load = validation.cases.query("experiment == 'load' and cause == 'linearizing'")
        error = load.assign(level=load["level"].round(2)).pivot(
            index="level", columns="model", values="voltage_error_pct"
        )
        assert error.loc[1.1].idxmin() == "jacobian" == error.loc[0].idxmax()
        assert comparison["delivered_share"].to_dict() == {"linear": 0, "ac": 1}
        assert misses["linear"].min() > 0 and misses["linear"].max() > 10
        assert misses["ac"].abs().max() < 0.5
        assert comparison["offered_mwh"]["ac"] > 0.95 * comparison["offered_mwh"]["linear"]
        assert comparison["max_voltage_excess_pu"]["linear"] == 0
    """,
    "04_transmission_study": """
        assert abs(parts.sum() - summary["flexibility_value"]) < 0.01
        assert parts["less lost load"] > 0.9 * parts.sum() > 0
        short = results.table("system")[["shortfall_mw", "passive_shortfall_mw"]].gt(1e-3).sum()
        assert 0 < short["shortfall_mw"] < short["passive_shortfall_mw"]
        assert sweep.complete and cases["delivered_share"].eq(1).all()
        value = cases.pivot(index=SIZE, columns=AVAILABLE, values="flexibility_value")
        per_kwh = (value[0].diff() / value.index.to_series().diff()).dropna()
        assert per_kwh.min() > 0 and per_kwh.is_monotonic_decreasing, value
        assert value[1].abs().max() < 0.1 * value[0].min(), value
    """,
    "05_paper_experiments": """
        assert mpa.summary["coordination"] == "admm" and not mpa.summary["statuses"]
        assert (mpa.summary["verified"], mpa.summary["infeasible"]) == (5000, 0)
        assert not mpa.summary["replay_within_limits"]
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
    """,
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def execute(notebook, folder, settings):
    # With no folder to search, "python3" is ipykernel in this interpreter, whatever is registered.
    kernel = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), ip="127.0.0.1"
    )
    client = NotebookClient(notebook, km=kernel, timeout=CELL_TIMEOUT_S)
    client.execute(cwd=str(folder), env=os.environ | {"IPYTHONDIR": str(settings)}, cleanup_kc=True)


def test_there_are_five_notebooks_without_outputs():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(CLAIMS)
    assert len(CLAIMS) == 5
    for name in CLAIMS:
        notebook = read(name)
        nbformat.validate(notebook)
        for cell in code_cells(notebook):
            assert not cell.outputs and cell.execution_count is None, f"clear the outputs of {name}"


@pytest.mark.notebooks
@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_runs_cleanly_and_its_claims_hold(name, tmp_path, tmp_path_factory):
    notebook = read(name)
    notebook.cells.append(nbformat.v4.new_code_cell(dedent(CLAIMS[name])))

    execute(notebook, tmp_path, tmp_path_factory.mktemp("ipython"))

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    stderr = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert not stderr
    assert any("application/vnd.plotly.v1+json" in output.get("data", {}) for output in outputs)
    assert not list(tmp_path.iterdir())
