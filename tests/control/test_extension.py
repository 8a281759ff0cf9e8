"""`controller.extend`: the user's constraints and costs, against optima worked out by hand."""

import cvxpy
import pytest
from cases import LOAD_KW, battery, building, line_feeder, pv, run_quietly, write_scenario
from pytest import approx

import cosim

NO_RESERVE = {"market.reg_up_price": 0, "market.reg_down_price": 0, "operator.policy": "base"}
FLEET = {
    "storage": [battery(name="a", kwh=2000), battery(name="b", kwh=2000, wear_cost_per_mwh=90)]
}


def run_with(folder, hook, overrides=(), dss=None, **devices):
    path = write_scenario(
        folder, dss or line_feeder(), format=2, time={"steps": 3}, **devices or FLEET
    )
    return run_quietly(
        cosim.load_scenario(path, {"controller.extend": hook} | dict(overrides)), None
    )


@pytest.mark.parametrize("method", ["ac", "linear"])
def test_a_cap_on_the_upper_bound_holds_with_losses(tmp_path, method):
    def cap(plan):
        plan.require(plan.upper.import_kw <= 400)

    overrides = {"operator.policy": "upper", "controller.method": method}
    steps = run_with(tmp_path, cap, overrides, line_feeder(0.5, 0.5)).steps
    assert steps.upper_kw.tolist() == approx([400] * 3, abs=0.01)
    assert set(steps.status) == {"ok"}


def test_a_peak_charge_levels_the_import(tmp_path):
    def peak(plan):
        plan.add_cost(12 * cvxpy.max(plan.base.import_kw))

    overrides = NO_RESERVE | {"feeder.load": [1, 1.2, 1], "controller.horizon_steps": 3}
    storage = [battery(kwh=200, initial_soc=0.15, wear_cost_per_mwh=0)]
    steps = run_with(tmp_path, peak, overrides, storage=storage).steps
    assert steps.actual_kw.tolist()[:2] == approx([315, 315], abs=0.1)


@pytest.mark.parametrize("policy", ["uniform", "corners"])
def test_pd_keeps_a_limit_that_every_trajectory_keeps(tmp_path, policy):
    def shared_connection(plan):
        for one in (plan.lower, plan.base, plan.upper):
            plan.require(cvxpy.abs(one.p_kw["a"] + one.p_kw["roof"]) <= 30)

    results = run_with(
        tmp_path, shared_connection, {"operator.policy": policy}, line_feeder(0.5, 0.5),
        pv=[pv(name="roof")], **FLEET,
    )  # fmt: skip
    behind = results.setpoints.query("device != 'b'").groupby("step").p_kw.sum()
    assert behind.abs().max() <= 30.001 and results.steps.delivered.all()
    assert (results.steps.upper_kw - results.steps.lower_kw).min() > 250


def test_states_and_series_of_the_users_own(tmp_path):
    def carbon_and_cold(plan):
        plan.add_cost(plan.series["carbon"] @ plan.base.import_kw * plan.step_h / 1e3)
        plan.require(plan.base.state["hall"] <= 22.5, plan.base.state["a"] >= 950)

    overrides = NO_RESERVE | {"controller.series.carbon": [500, 0, 0, 0]}
    results = run_with(tmp_path, carbon_and_cold, overrides, hvac=[building(name="hall")], **FLEET)
    states = results.states.set_index(["device", "step"])
    assert states.energy_kwh["a"][0] == approx(950, abs=0.01)
    assert states.energy_kwh["b"][0] == approx(900, abs=0.01)
    assert states.indoor_c["hall"].max() <= 22.501
    repeated = run_quietly(results.folder / "scenario.toml", None)
    assert repeated.steps.actual_kw.tolist() == results.steps.actual_kw.tolist()


def test_a_constraint_that_cannot_hold_gives_way_and_says_so(tmp_path):
    steps = run_with(tmp_path, lambda plan: plan.require(plan.upper.import_kw <= 50)).steps
    assert set(steps.status) == {"extension_relaxed"}
    assert steps.upper_kw.tolist() == approx([LOAD_KW - 200] * 3, abs=0.01)


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda plan: plan.add_cost(cvxpy.min(plan.base.import_kw)), r"line \d+.*not convex"),
        (lambda plan: plan.require(cvxpy.abs(plan.base.import_kw) >= 1), "not convex"),
        (lambda plan: plan.require(plan.base.state["lossy"] <= 1), "not convex"),
        (lambda plan: plan.add_cost(plan.base.import_kw), "one number"),
        (lambda plan: plan.base.p_kw["losy"], 'no device "losy".*"lossy"'),
        (lambda plan: plan.add_cost(cvxpy.sum(cvxpy.exp(plan.base.import_kw))), "second-order"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(tmp_path, hook, message):
    with pytest.raises(cosim.InputError, match=f"controller.extend.*{message}"):
        run_with(tmp_path, hook, storage=[battery(name="lossy", charge_efficiency=0.9)])


def test_a_coordination_that_cannot_carry_it_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r'"admm" cannot carry controller.extend'):
        run_with(tmp_path, print, {"controller.coordination": "admm"})
