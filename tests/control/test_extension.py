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


def between_280_and_320(plan):
    for one in (plan.lower, plan.base, plan.upper):
        both_kw = one.p_kw["battery"] + one.p_kw["roof"]
        plan.require(both_kw >= 280, both_kw <= 320)


@pytest.mark.parametrize(
    "overrides",
    [
        {"forecast.load_error": 0.05},
        {"forecast.pv_error": 0.1, "controller.commit_steps": 2},
        {"controller.reactive": True, "time.steps": 2},
        {"controller.reactive": True, "forecast.load_error": 0.05, "time.steps": 2},
        {"forecast.load_error": 0.05, "controller.method": "linear"},
    ],
    ids=str,
)
def test_a_constraint_holds_through_margins_corrections_and_pd(overrides):
    stated = {"controller.extend": between_280_and_320, "operator.policy": "corners"}
    results = run_quietly(cosim.load_scenario("tiny", stated | {"time.steps": 6} | overrides), None)
    both_kw = results.setpoints.query("device in ['battery', 'roof']").groupby("step").p_kw.sum()
    assert not results.steps.status.str.contains("extension").any()
    assert (results.steps.upper_kw - results.steps.lower_kw).min() > 10
    assert both_kw.between(279.99, 320.01).all()


def test_a_constraint_that_a_cloud_breaks_says_so(tmp_path):
    def firm(plan):
        plan.require([one.p_kw["roof"] >= 50 for one in (plan.lower, plan.base, plan.upper)])

    overrides = {"weather.pv": [1, 0.2, 1], "forecast.pv": 1}
    steps = run_with(tmp_path, firm, overrides, pv=[pv(name="roof", kw=100)], **FLEET).steps
    assert steps.status.str.contains("extension_relaxed").tolist() == [False, True, False]


def test_flex_keeps_the_constraints_in_all_that_it_offers(tmp_path):
    def slow_and_capped(plan):
        for one in (plan.lower, plan.base, plan.upper):
            plan.require(one.p_kw["a"] + one.p_kw["b"] <= 30, one.import_kw <= 400)

    path = write_scenario(tmp_path, line_feeder(0.5, 0.5), format=2, time={"steps": 2}, **FLEET)
    scenario = cosim.load_scenario(path, {"controller.extend": slow_and_capped})
    found = cosim.flex(scenario, schedules=4, pq=True, progress=False, report=False)
    assert found.envelope.upper_kw.tolist() == approx([400, 400], abs=0.01)
    assert found.summary["no_network_mwh"] == approx(found.flexibility_mwh, rel=0.05)
    for table in (found.schedules, found.pq):
        assert table.filter(regex="^(import|p)_kw$").max().item() == approx(400, abs=0.01)
    for name, of in (("setpoints", "trajectory"), ("pq_setpoints", "vertex")):
        assert found.table(name).groupby(["step", of]).p_kw.sum().max() == approx(30, abs=0.01)
