"""`cosim.make_env`: a scenario as a Gymnasium environment."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError
from cosim.scenario.loading import load_scenario
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System, require_one_feeder
from cosim.scenario.tick_checks import refuse_ticks

if TYPE_CHECKING:
    from cosim.studies.feeder_env import FeederEnv


def make_env(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    *,
    limit_penalty: float | None = None,
    episode_steps: int | None = None,
    devices: Sequence[str] | None = None,
    reactive: bool = False,
) -> "FeederEnv":
    """A Gymnasium environment, in which an agent sets the devices of one feeder.

    An episode's rewards add up to the `benefit` of a run, less `limit_penalty` for each step that
    breaks a limit. With `episode_steps`, an episode is that many steps from the scenario's clock
    time on one of its days. `devices` names those that the agent sets, and leaves the others
    passive. With `reactive`, it also sets the kvar of inverters.
    """
    if not find_spec("gymnasium"):
        raise InputError('make_env needs Gymnasium. In a clone, run: pip install ".[gym]"')
    from cosim.studies.feeder_env import FeederEnv

    if not isinstance(scenario, Scenario | System):
        scenario = load_scenario(scenario)
    feeder = require_one_feeder(scenario, "make_env")
    _check_scenario(feeder)
    steps = feeder.timeline.steps
    if episode_steps is not None and episode_steps not in range(1, steps + 1):
        raise InputError(
            f"episode_steps: must be a whole number from 1 to time.steps ({steps}), not "
            f"{episode_steps!r}. Let time.steps cover all the days to train on."
        )
    if limit_penalty is not None and not 0 <= limit_penalty < float("inf"):
        raise InputError(f"limit_penalty: must be a finite cost of 0 or more, not {limit_penalty}.")
    return FeederEnv(feeder, limit_penalty, int(episode_steps or steps), devices, reactive)


def _check_scenario(scenario: Scenario) -> None:
    stated, name = scenario.settings, scenario.path.name
    if stated.market is None:
        raise InputError(f"{name}: market: missing. The rewards need a [market] with energy_price.")
    if not scenario.fleet.devices:
        raise InputError(f"{name}: an environment needs at least one device.")
    refuse_ticks(scenario, "an environment")
    outside = {
        "operator.power_flow": stated.operator.power_flow == "ac",
        "simulators": any(simulator.feeds for simulator in stated.simulators),
        "helics": scenario.parts.federate and scenario.parts.federate.sets_voltage,
    }
    for key, drives_feeder in outside.items():
        if drives_feeder:
            raise InputError(
                f"{name}: {key}: an environment has only the feeder, and nothing beside it that "
                "sets its load or voltage. Train without this key, and run the policy with it."
            )
