"""OpenDSS's load model 4 jumps at its default vminpu and vmaxpu, which are the default limits."""

import numpy as np
import opendssdirect
import pytest
from cases import battery, line_feeder, make_scenario, run_case

from cosim.grid.network import Loading

JUMPING = line_feeder(
    r_ohm=1, extra="New Load.cvr bus1=b kv=4.16 kw=400 kvar=0 model=4 cvrwatts=1 cvrvars=2"
)


def solved_after(before_kw, setpoint_kw):
    """The import and voltage in plain OpenDSS, reached from another injection."""
    dss = opendssdirect.NewContext()
    dss(f"{JUMPING}\nNew Generator.g bus1=b kv=4.16 kw=0 kvar=0 vminpu=0.3 vmaxpu=3")
    dss("Set tolerance=1e-8 maxiterations=200")
    for kw in (before_kw, setpoint_kw):
        dss(f"Edit Generator.g kw={kw} kvar=0\nSolve")
    return -dss.Circuit.TotalPower()[0], dss.Circuit.AllBusMagPu()[-1]


def test_the_second_solution_above_vmaxpu_is_found(tmp_path):
    feeder = make_scenario(tmp_path, JUMPING, storage=[battery()]).open_feeder()
    (_, below_pu), (import_kw, above_pu) = solved_after(0, 1620), solved_after(3000, 1620)
    assert below_pu < 1.05 < above_pu
    clear = feeder.solve(Loading(), np.full(3, 520 + 0j))
    below = feeder.solve(Loading(), np.full(3, 540 + 0j), clear.volts)
    assert below.reading.voltage_pu.max() == pytest.approx(below_pu, abs=1e-6)
    (other,) = feeder.other_solutions(below)
    assert other.reading.import_kw == pytest.approx(import_kw, abs=0.01)
    assert not list(feeder.other_solutions(clear))


def test_a_bound_on_the_jump_holds_from_either_side(tmp_path):
    results = run_case(
        tmp_path,
        JUMPING,
        time={"steps": 1},
        operator={"policy": "upper"},
        storage=[battery(kw=3000, kwh=30_000, balanced=True)],
    )
    step, setpoint_kw = results.steps.iloc[0], results.setpoints.p_kw.sum()
    assert step.status == "ok" and abs(results.setpoints.q_kvar.sum()) < 1
    for before_kw in (0, 1.5 * setpoint_kw):
        import_kw, voltage_pu = solved_after(before_kw, setpoint_kw)
        assert import_kw == pytest.approx(step.command_kw, abs=1)
        assert 0.95 <= voltage_pu < 0.953
