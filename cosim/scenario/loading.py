"""`load_scenario`: read everything, check everything, run nothing."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from cosim.errors import InputError
from cosim.scenario.checks import check_scenario
from cosim.scenario.document import (
    apply_overrides,
    document_of,
    find_scenario,
    plain_copy,
    read_document,
)
from cosim.scenario.override_paths import anchored_overrides
from cosim.scenario.resolved import Scenario
from cosim.scenario.resolving import resolve_document
from cosim.scenario.system import System
from cosim.scenario.system_files import MEMBERS, resolve_system
from cosim.scenario.validation import blaming

UNNAMED = "scenario"
"""In place of the file's name, for a dict."""

ORIGINS: WeakKeyDictionary[Scenario | System, tuple[dict[str, Any], dict[str, Any]]]
ORIGINS = WeakKeyDictionary()
"""The dict and the overrides behind each scenario that has no file, for a sweep to vary."""


def load_scenario(
    source: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario | System:
    """Read a scenario file, a bundled scenario by name, or a dict, and the files that it names.

    `overrides` replaces dotted keys, as `--set` does: `{"storage.0.kwh": 400}`. A file with
    `[[feeders]]` gives a `System`, whose `feeders` are scenarios. Python code that a scenario
    names is run.

    A dict has the tables of a file, in the newest format unless it says otherwise. In it and in
    `overrides`, a series may be a pandas Series and a fleet a DataFrame, and relative paths start
    from the working directory.
    """
    if isinstance(source, Mapping):
        path, document = Path.cwd() / UNNAMED, document_of(source)
    elif isinstance(source, str | PathLike):
        path = find_scenario(source)
        document = read_document(path)
    else:
        raise InputError(f"a scenario is a path, a bundled name or a dict, not {source!r:.60}.")
    if not isinstance(overrides, Mapping | None) or {*map(type, overrides or ())} - {str}:
        raise InputError('overrides: must be a dict of dotted keys, as in {"time.steps": 4}.')
    changes = anchored_overrides(plain_copy(overrides or {}), path.resolve().parent)
    scenario: Scenario | System
    with blaming(path.name):
        if MEMBERS in document:
            scenario = resolve_system(document, path.resolve(), changes)
        else:
            apply_overrides(document, changes)
            scenario = resolve_document(document, path.resolve())
        check_scenario(scenario)
    if isinstance(source, Mapping):
        ORIGINS[scenario] = plain_copy(source), changes
    return scenario
