"""The Gymnasium environment is the run, stepped from outside."""

import copy
import pickle
from functools import partial

import gymnasium
import numpy as np
import pandas as pd
import pytest
from cases import battery, building, flexible_load, line_feeder, make_scenario, pv, run_quietly
from gymnasium.utils.env_checker import check_env

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:The code of", "ignore:.*no effect")

REGULATED = """Clear
New Circuit.synthetic bus1=s basekv=4.16 pu=1.0 r1=0.1 x1=0.4 r0=0.1 x0=0.4
New Transformer.reg buses=[s a] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=20 ctprim=300 r=4 x=4
New Line.ab bus1=a bus2=b r1=0.6 r0=0.6 x1=0.6 x0=0.6 c1=0 c0=0
New Load.town bus1=b phases=3 kv=4.16 kw=1200 kvar=500
Set VoltageBases=[4.16]
CalcVoltageBases
"""
VEHICLE = {"bus": "b", "kw": 20, "discharge_kw": 10, "kwh": 80, "arrival_kwh": 20, "due_kwh": 70}
EVERYTHING = {
    "seed": 3,
    "time": {"steps": 6},
    "feeder": {"load": [0.5, 0.9, 1.1, 0.6, 0.8, 1, 0.7], "v_min_pu": 0.99},
    "market": {"energy_price": [20, 90, -30, 80, 25, 70, 40]},
    "forecast": {"load_error": 0.05, "pv_error": 0.1, "price_error": 0.2},
    "measurement": {"soc_error": 0.05, "temperature_error_c": 0.3, "delay_steps": 1},
    "controller": {"horizon_steps": 3, "series": {"carbon": 0.4}},
    "pv": [pv(kw=400)],
    "storage": [battery(kw=300, kwh=900, charge_efficiency=0.9, discharge_efficiency=0.8)],
    "hvac": [building(plant={"capacity_kwh_per_c": 7})],
    "ev": [VEHICLE | {"arrival": "10:30", "departure": "18:15"}],
    "flexible_load": [flexible_load(daily_kwh=500)],
}
UNIT = {"name": "unit", "max_mw": 50, "cost_per_mwh": 20}
DISPATCH = {"policy": "dispatch", "demand_mw": 5, "generators": [UNIT], "copies": 3}


def fixed_policy(env):
    """Every entry of the observation moves every action."""
    weights = np.random.default_rng(0).normal(
        size=(*env.action_space.shape, *env.observation_space.shape)
    )
    return lambda observation: np.sin(weights @ observation)


def play(env, policy, **start):
    (observation, _), rows, done = env.reset(**start), [], False
    while not done:
        observation, reward, done, truncated, info = env.step(policy(observation))
        assert not truncated
        rows.append(info | {"reward": reward})
    return pd.DataFrame(rows)


def run_policy(source, env, policy, overrides=()):
    overrides = {"controller.method": env.controller(policy), **dict(overrides)}
    return run_quietly(cosim.load_scenario(source, overrides), None)


@pytest.mark.filterwarnings("error::UserWarning")
def test_gymnasium_accepts_it():
    check_env(cosim.make_env(cosim.load_scenario("tiny", {"measurement.soc_error": 0.02})))


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"feeder.controls": "live", "controller.commit_steps": 2, "feeder.limits": "no_worse"},
        {"operator": DISPATCH | {"refill_cost_per_mwh": 55}},
    ],
)
def test_a_policy_earns_what_it_does_in_a_run(tmp_path, overrides):
    path = make_scenario(tmp_path, REGULATED, **EVERYTHING).path
    env = cosim.make_env(cosim.load_scenario(path, overrides), limit_penalty=7, reactive=True)
    policy = fixed_policy(env)
    play(env, policy, seed=1)  # it must leave no trace, in the regulator or elsewhere
    episode, results = play(env, policy, seed=3), run_policy(path, env, policy, overrides)
    steps = results.steps
    np.testing.assert_allclose(episode.actual_kw, steps.actual_kw, rtol=1e-12)
    broken = (~steps.within_limits | (steps.comfort_violations > 0)).sum()
    assert broken and results.summary["tap_changes"] and results.summary["missing_energy_cost"]
    assert episode.reward.sum() == pytest.approx(results.summary["benefit"] - 7 * broken, abs=1e-9)


def test_rewards_and_observations_by_hand(tmp_path):
    """100 kWh are bought at 20 and sold at 80. In between they count at the median, 50."""
    scenario = make_scenario(
        tmp_path,
        market={"energy_price": [20, 80]},
        feeder={"max_import_kw": 350},
        storage=[battery(name="one", wear_cost_per_mwh=0)],
        pv=[pv()],
    )
    env = cosim.make_env(scenario, devices=["one"], limit_penalty=9)
    seen = [env.reset(seed=0)[0]]
    observation, first, *_ = env.step([-1])
    seen = pd.DataFrame([*seen, observation], columns=env.observation_names)
    assert [first, env.step([1])[1]] == pytest.approx([3, 3], abs=1e-4)
    wanted = ["one.soc", "progress", "energy_price[0]", "energy_price[1]", "pv[0]"]
    expected = [[0.5, 0, 0.2, 0.8, 0.8], [1, 0.5, 0.8, 0.8, 0.8]]
    np.testing.assert_allclose(seen[wanted], expected, atol=1e-6)

    env = cosim.make_env(scenario)
    assert env.action_names == ["pv_1.kw", "one.kw"]
    env.reset()
    info = env.step([-1, -1])[-1]
    assert info["actual_kw"] == pytest.approx(400, abs=0.01)
    assert info["penalty"] == env.limit_penalty == pytest.approx(200 * 80 / 1e3)


def test_it_observes_neither_the_true_future_nor_the_true_devices(tmp_path):
    def first_observation(later, true_kwh):
        scenario = make_scenario(
            tmp_path,
            time={"steps": 3},
            feeder={"load": [1, later, later]},
            market={"energy_price": [40, 50 * later, 900 * later]},
            weather={"pv": [0.5, later / 2, 0]},
            forecast={"load": 1, "pv": 0.5, "energy_price": 45},
            storage=[battery(plant={"kwh": true_kwh})],
            pv=[pv()],
        )
        return cosim.make_env(scenario).reset(seed=0)[0]

    np.testing.assert_array_equal(first_observation(1, 200), first_observation(1.4, 90))


def test_another_day_is_the_run_that_starts_there(tmp_path):
    """The clock changes in the second night."""
    hours = pd.date_range("2023-11-03", "2023-11-07", freq="h", tz="America/Chicago")
    values = np.random.default_rng(0).uniform(0.3, 1, (len(hours), 3))
    pd.DataFrame(values, hours.rename("time"), ["a", "b", "c"]).to_csv(tmp_path / "data.csv")
    a, b, c = ({"file": "data.csv", "column": column} for column in "abc")
    tables = EVERYTHING | {
        "time": {"start": "2023-11-03 09:00", "zone": "America/Chicago", "steps": 60},
        "feeder": {},
        "market": {"energy_price": a | {"scale": 100}},
        "weather": {"pv": b},
        "loads": [{"name": "town", "factor": c}],
        "pv": [pv(), pv(available=c, count=2), pv(available=0.4)],
        "storage": [battery(final_soc=0.5)],
    }
    scenario = make_scenario(tmp_path, line_feeder(0.5, 0.5), **tables)
    env = cosim.make_env(scenario, episode_steps=5, limit_penalty=0)
    assert env.days == 3 and {env.reset(seed=n)[1]["day"] for n in range(12)} == {0, 1, 2}
    policy, third_day = fixed_policy(env), {"time.start": "2023-11-05 09:00", "time.steps": 5}
    earned = play(env, policy, seed=3, options={"day": 2}).reward.sum()
    results = run_policy(scenario.path, env, policy, third_day)
    assert earned == pytest.approx(results.summary["benefit"], abs=1e-9)


def test_seeds_decide_the_errors_and_copies_stand_alone():
    env = cosim.make_env(cosim.load_scenario("tiny", {"measurement.soc_error": 0.05}))
    first = env.reset(seed=5)[0]
    assert (env.reset()[0] != first).any() and (env.reset(seed=6)[0] != first).any()
    for other in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gymnasium.make(env.spec)):
        np.testing.assert_array_equal(other.reset(seed=5)[0], first)


@pytest.mark.parametrize(
    "vector",
    [
        gymnasium.vector.SyncVectorEnv,
        pytest.param(
            partial(gymnasium.vector.AsyncVectorEnv, context="spawn"), marks=pytest.mark.slow
        ),
    ],
)
def test_each_of_a_vector_of_environments_earns_what_it_does_alone(vector):
    scenario = cosim.load_scenario("tiny", {"forecast.price_error": 0.2, "time.steps": 3})
    alone, envs = cosim.make_env(scenario), vector([partial(cosim.make_env, scenario)] * 2)
    policy, (observations, _), earned = fixed_policy(alone), envs.reset(seed=0), 0
    for _ in range(4):  # the fourth only resets
        observations, rewards, *_ = envs.step(np.array([policy(one) for one in observations]))
        earned += rewards
    envs.close()
    assert earned == pytest.approx([play(alone, policy, seed=n).reward.sum() for n in (0, 1)])


def test_mistakes_are_named():
    for scenario, arguments, cause in [
        ("td", {}, "system of several feeders"),
        ("tiny", {"devices": ["batery"]}, "battery"),
        ("tiny", {"episode_steps": 13}, "time.steps"),
        ("tiny", {"limit_penalty": -1}, "limit_penalty"),
    ]:
        with pytest.raises(cosim.InputError, match=cause):
            cosim.make_env(scenario, **arguments)
    env = cosim.make_env("tiny")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(4))
    for options, cause in (({"day": 1}, "episode_steps"), ({"start": 1}, "no option")):
        with pytest.raises(cosim.InputError, match=cause):
            env.reset(options=options)
    env.reset()
    for action in ([0, 0, 0], [0, 0, 0, np.nan], (np.zeros(4), None)):
        with pytest.raises(cosim.InputError, match="4 finite numbers"):
            env.step(action)
    with pytest.raises(cosim.RunError, match=r"observes battery\.soc"):
        run_policy("tiny", env, fixed_policy(env), {"storage.0.name": "other"})


@pytest.mark.parametrize(("reactive", "forecast"), [(False, None), (True, None), (False, 0.2)])
def test_a_pv_action_is_a_share_of_the_sunshine(tmp_path, reactive, forecast):
    tables = {"weather": {"pv": 0.4}, "forecast": {"pv": forecast}, "pv": [pv(kw=300)]}
    env = cosim.make_env(make_scenario(tmp_path, **tables), reactive=reactive)
    env.reset()
    half, whole = (env.step([share, 0.8][: 1 + reactive])[-1] for share in (0, 1))
    assert half["actual_kw"] == pytest.approx(300 - 150 * (forecast or 0.4), abs=0.01)
    assert whole["actual_kw"] == pytest.approx(180, abs=0.01) and not whole["cut_kw"]
