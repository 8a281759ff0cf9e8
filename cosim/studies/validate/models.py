"""Which models `validate` compares: the built-in ones, and the user's."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.grid.models.built_in import MODELS
from cosim.grid.models.lindistflow import require_suited
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.override_paths import from_working_directory
from cosim.scenario.resolved import Scenario
from cosim.scenario.user_code import UserCode
from cosim.scenario.validation import blaming
from cosim.store.validate import AC


def chosen_models(scenario: Scenario, given: Any) -> tuple[dict[str, ModelChoice], list[str]]:
    """By name, and a sentence for each built-in one that this feeder rules out."""
    models: dict[str, ModelChoice] = {name: ModelChoice(name) for name in MODELS}
    own = list(_named(scenario, given))
    code = scenario.parts.linear_model
    if code and not code.is_lost and not any(_is_same(code, *named) for named in own):
        name = f"own_{code.name}" if code.name in (*MODELS, AC) else code.name
        own.insert(0, (name, ModelChoice(name, code)))
    for name, choice in own:
        if name == AC or models.setdefault(name, choice) is not choice:
            if choice.code is None and name == choice.name:
                continue
            raise InputError(
                f'models: the name "{name}" is taken. Give another, as in {{"mine": function}} or '
                "--model mine=model.py:name."
            )
    try:
        require_suited(scenario.open_feeder())
    except InputError as error:
        if any(choice == ModelChoice("lindistflow") for _, choice in own):
            raise
        del models["lindistflow"]
        return models, [f"{str(error).rpartition('. ')[0]}. So it is left out."]
    return models, []


def _is_same(code: UserCode, name: str, choice: ModelChoice) -> bool:
    return name == code.name or (choice.code is not None and choice.code.digest == code.digest)


def _named(scenario: Scenario, given: Any) -> Iterable[tuple[str, ModelChoice]]:
    if isinstance(given, str) or callable(given):
        given = [given]
    if not isinstance(given, Iterable | None):
        raise InputError(f'models: must be a dict such as {{"mine": function}}, not {given!r:.60}.')
    pairs = given.items() if isinstance(given, Mapping) else ((None, one) for one in given or ())
    folder: Path = scenario.path.parent
    for name, model in pairs:
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise InputError(f"models: a name must be text, not {name!r:.40}.")
        with blaming("models" if name is None else f'models["{name}"]'):
            choice = ModelChoice.load(from_working_directory(model, folder, "linear_model"), folder)
        name = name or choice.name
        yield name, ModelChoice(name, choice.code) if choice.code else choice
