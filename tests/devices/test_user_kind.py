"""The water heater of docs/device-kinds.md. Its sweep is in tests/studies/sweep."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import run_quietly

import cosim

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = DOCS / "examples/water_heater.toml"


@pytest.mark.parametrize(("policy", "commit_steps"), [("corners", 1), ("uniform", 3)])
def test_the_tank_stays_within_its_limits_and_commands_are_met(tmp_path, policy, commit_steps):
    overrides = {"operator.policy": policy, "controller.commit_steps": commit_steps}
    results = run_quietly(cosim.load_scenario(EXAMPLE, overrides), tmp_path)
    heat_kwh = 10 + np.cumsum(0.5 * (-results.setpoints["p_kw"].to_numpy() - 6))
    assert results.states["heat_kwh"].to_numpy() == pytest.approx(heat_kwh)
    assert heat_kwh.min() > -1e-3 and heat_kwh.max() < 20 + 1e-9
    assert set(results.steps["status"]) == {"ok"}
    assert results.summary["offered_mwh"] > 0.02


def test_a_draw_beyond_the_element_is_reported(tmp_path):
    scenario = cosim.load_scenario(EXAMPLE, {"water_heater.0.draw_kw": 30, "time.steps": 3})
    assert "comfort_broken" in run_quietly(scenario, tmp_path).steps["status"].iloc[-1]


def test_its_keys_are_checked_like_any_others():
    with pytest.raises(cosim.InputError, match=r'water_heater\[0\].tank_kw: .*mean "tank_kwh"'):
        cosim.load_scenario(EXAMPLE, {"water_heater.0.tank_kw": 5})


def test_the_result_folder_keeps_the_code_and_notices_a_change(tmp_path):
    code = Path(shutil.copy(EXAMPLE.with_suffix(".py"), tmp_path))
    overrides = {"kinds.water_heater": f"{code}:WaterHeaters", "time.steps": 2}
    first = run_quietly(cosim.load_scenario(EXAMPLE, overrides), tmp_path / "first")
    code.write_text(code.read_text().replace('"tank_kwh") / 2', '"tank_kwh") / 4'))
    with pytest.raises(cosim.InputError, match="cannot resume"):
        cosim.run(cosim.load_scenario(EXAMPLE, overrides), first.folder, resume=True)
    code.unlink()
    assert run_quietly(first.folder / "scenario.toml", None).states.equals(first.states)


def test_a_variable_may_be_declared_nonneg(tmp_path):
    source = EXAMPLE.with_suffix(".py").read_text(encoding="utf-8")
    declared = source.replace(
        "cp.Variable(power.total_kw.shape)\n", "cp.Variable(power.total_kw.shape, nonneg=True)\n"
    )
    assert declared != source
    (tmp_path / "declared.py").write_text(declared, encoding="utf-8")
    overrides = {"time.steps": 3, "kinds.water_heater": f"{tmp_path}/declared.py:WaterHeaters"}
    ours, plain = (
        run_quietly(cosim.load_scenario(EXAMPLE, changes), None).steps
        for changes in (overrides, {"time.steps": 3})
    )
    assert ours.upper_kw.tolist() == pytest.approx(plain.upper_kw.tolist(), abs=0.01)
