"""What a model's error costs: the paper's MPC on each model, and `ac`, commanded to the bounds."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from tqdm import tqdm

from cosim.errors import CosimWarning, InputError, RunError
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import OperatorSection
from cosim.scenario.system_parts import OwnParts
from cosim.scenario.tick_checks import refuse_ticks
from cosim.store.run import StoredRun
from cosim.store.validate import AC
from cosim.studies.run import run

POLICY = "corners"
_FROM_SUMMARY = {
    "offered_mwh": "offered_mwh",
    "worst_miss_kw": "max_tracking_error_kw",
    "voltage_excess_pu": "max_voltage_excess_pu",
    "current_excess": "max_current_excess",
    "benefit": "benefit",
    "transformer_excess": "max_transformer_excess",
    "unbalance_excess": "max_unbalance_excess",
    "import_excess_kw": "max_import_excess_kw",
    "energy_saving": "energy_saving",
    "firm_reserve_income": "firm_reserve_income",
    "relaxed_steps": "relaxed_steps",
}
_COLUMNS = ["model", *_FROM_SUMMARY, "missed_commands", "broken_steps", "steps", "failure"]
_BY_STEP = [
    "step", "time", "lower_kw", "upper_kw", "command_kw", "actual_kw", "voltage_excess_pu",
    "current_excess", "delivered", "within_limits", "status",
]  # fmt: skip


def check_closed_loop(scenario: Scenario) -> None:
    for lacking, has in (
        ("[market]", scenario.settings.market),
        ("device", scenario.fleet.devices),
    ):
        if not has:
            raise InputError(f"{scenario.path.name}: a closed loop needs a {lacking}. Add one.")
    refuse_ticks(scenario, "the closed loop of validate")
    if scenario.parts.extension:
        scenario.parts.extension.get()


def closed_loops(
    scenario: Scenario, models: Mapping[str, ModelChoice], progress: bool
) -> dict[str, pd.DataFrame]:
    """A run that fails keeps its row, with the reason: a poor model can collapse the feeder."""
    rows, by_step = [], []
    choices: Iterable[tuple[str, ModelChoice | None]] = [*models.items(), (AC, None)]
    for name, choice in tqdm(choices, "closed loop", unit="run", disable=not progress, leave=False):
        try:
            with warnings.catch_warnings():  # these runs are not kept, so neither is their code
                warnings.filterwarnings("ignore", ".*cannot be stored", CosimWarning)
                results = run(_at_the_bounds(scenario, choice), progress=False, report=False)
        except (InputError, RunError) as error:
            if isinstance(error, InputError) and not (choice and choice.code):
                raise
            rows.append({"model": name, "failure": " ".join(str(error).split())})
            continue
        rows.append({"model": name} | _figures(results))
        by_step.append(results.steps[_BY_STEP].assign(model=name)[["model", *_BY_STEP]])
    steps = pd.concat(by_step) if by_step else pd.DataFrame(columns=["model", *_BY_STEP])
    return {"closed_loop.csv": pd.DataFrame(rows, columns=_COLUMNS), "closed_loop_steps.csv": steps}


def _figures(results: StoredRun) -> dict[str, Any]:
    steps = results.steps
    return {column: results.summary[key] for column, key in _FROM_SUMMARY.items()} | {
        "missed_commands": int((~steps["delivered"]).sum()),
        "broken_steps": int((~steps["within_limits"]).sum()),
        "steps": len(steps),
    }


def _at_the_bounds(scenario: Scenario, choice: ModelChoice | None) -> Scenario:
    """The feeder alone, under an operator that draws one bound at each step from the seed."""
    stated = scenario.settings
    name = "fixed_point" if choice is None else f"own:{choice.name}" if choice.code else choice.name
    changes = {"method": "linear" if choice else "ac", "linear_model": name, "offers": True}
    refill = stated.operator.refill_cost_per_mwh
    sections = {
        "controller": stated.controller.model_copy(update=changes),
        "operator": OperatorSection(policy=POLICY, refill_cost_per_mwh=refill),
        "helics": None,
    }
    parts = OwnParts(
        simulators=scenario.parts.simulators,
        extension=scenario.parts.extension,
        linear_model=choice.code if choice else None,
    )
    return replace(
        scenario,
        settings=stated.model_copy(update=sections),
        series={k: one for k, one in scenario.series.items() if not k.startswith("operator.")},
        parts=parts,
    )
