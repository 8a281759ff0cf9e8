"""The Gymnasium environment. Only `make_env` imports it, since Gymnasium is optional."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from cosim.errors import InputError
from cosim.rules.agent import Actions, Agent, Observations, Vector
from cosim.scenario.resolved import Scenario
from cosim.scenario.window import daily_starts, window
from cosim.studies.episode import Episode

_LARGEST = float(np.finfo(np.float32).max)
_FIGURES = (
    "benefit", "actual_kw", "passive_kw", "v_min_pu", "v_max_pu", "within_limits",
    "comfort_violations", "cut_kw",
)  # fmt: skip


class FeederEnv(gymnasium.Env[Vector, Vector], EzPickle):
    """One feeder and its devices. A copy or a pickle of it is a new environment, not yet reset."""

    observation_names: list[str]
    """A name for each entry of an observation."""
    action_names: list[str]
    """A name for each entry of an action."""
    limit_penalty: float
    """What a step costs in which a limit of the network or of comfort is broken."""
    days: int
    """On how many days an episode can start."""

    def __init__(
        self,
        scenario: Scenario,
        limit_penalty: float | None,
        episode_steps: int,
        devices: Sequence[str] | None,
        reactive: bool,
    ) -> None:
        arguments = {
            "scenario": scenario, "limit_penalty": limit_penalty, "episode_steps": episode_steps,
            "devices": devices, "reactive": reactive,
        }  # fmt: skip
        EzPickle.__init__(self, **arguments)
        self.spec = EnvSpec("cosim/Feeder-v0", "cosim:make_env", kwargs=arguments)
        self._scenario, self._steps = scenario, episode_steps
        self._starts = daily_starts(scenario.timeline, episode_steps)
        # Compiling a model takes longer than an episode, so each episode gets the same engines.
        self._engines = scenario.open_feeder(), scenario.open_feeder()
        self._as_modelled = self._engines[0].settings
        first, horizon_steps = self._begin(0, 0), scenario.settings.controller.horizon_steps
        self._observations = Observations(first.observe(), first.scenario.fleet, horizon_steps)
        self._actions = Actions(scenario.fleet, devices, reactive)
        self._episode: Episode | None = None
        self.observation_names, self.action_names = self._observations.names, self._actions.names
        self.limit_penalty = _most_at_stake(scenario) if limit_penalty is None else limit_penalty
        self.days = len(self._starts)
        shape = (len(self.observation_names),)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, shape, np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(self.action_names),), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Begin an episode, on `options={"day": n}` or else on a random day.

        Its forecasts and measurements err as in a run with this `seed`; without one, anew.
        """
        super().reset(seed=seed)
        drawn_seed, drawn_day = self.np_random.integers([2**31, self.days]).tolist()
        options = {"day": drawn_day} | (options or {})
        day, seed = options.pop("day"), drawn_seed if seed is None else seed
        if options:
            raise InputError(f'reset: no option "{next(iter(options))}". The only one is "day".')
        if day not in range(self.days):
            raise InputError(
                f"reset: day must be a whole number from 0 to {self.days - 1}, not {day!r}. For "
                "more days, raise time.steps and give make_env the episode_steps."
            )
        self._episode = episode = self._begin(int(day), seed)
        self._observe(episode)
        start = str(episode.scenario.timeline.start)
        return self._observation.copy(), {"day": int(day), "start": start, "seed": seed}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """The last step repeats its observation: the data may end there."""
        if (episode := self._episode) is None or episode.is_over:
            raise gymnasium.error.ResetNeeded("no episode is under way. Call reset first.")
        setpoints = self._actions.setpoints(action, self._now)
        self._episode = None  # a power flow that fails leaves half a step behind
        row = episode.advance(setpoints)
        if not episode.is_over:
            self._observe(episode)
        self._episode = episode
        is_broken = not row["within_limits"] or row["comfort_violations"] > 0
        info = {key: row[key] for key in _FIGURES} | {"penalty": self.limit_penalty * is_broken}
        reward = float(info["benefit"] - info["penalty"])
        return self._observation.copy(), reward, episode.is_over, False, info

    def controller(self, policy: Callable[[Vector], Any]) -> Agent:
        """`policy(observation) -> action` as a value for `controller.method`."""
        if not callable(policy):
            raise InputError(
                f"controller: give a function from an observation to an action, not {policy!r:.60}."
            )
        return Agent(policy, self._observations, self._actions)

    def _observe(self, episode: Episode) -> None:
        self._now = episode.observe()
        self._observation = self._observations.of(self._now)

    def _begin(self, day: int, seed: int) -> Episode:
        scenario = window(self._scenario, self._starts[day], self._steps)
        by_rule = scenario.settings.controller.model_copy(update={"method": "python:agent"})
        settings = scenario.settings.model_copy(update={"seed": seed, "controller": by_rule})
        for engine in self._engines:
            engine.hold(self._as_modelled)
        return Episode(replace(scenario, settings=settings), *self._engines)


def _most_at_stake(scenario: Scenario) -> float:
    """What all the devices' rated power is worth for one step, at the largest price."""
    fleet, timeline = scenario.fleet, scenario.timeline
    kva = sum(fleet.as_modelled(kind).port_kva.sum() for kind in fleet.by_kind)
    price = np.abs(scenario.values("market.energy_price", 0, timeline.steps)).max()
    return float(kva * timeline.step_h * price / 1e3 * scenario.settings.operator.copies)
