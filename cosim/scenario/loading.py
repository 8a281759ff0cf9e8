"""`load_scenario`: read everything, check everything, run nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.scenario.checks import check_scenario
from cosim.scenario.document import apply_overrides, find_scenario, read_document
from cosim.scenario.resolved import Scenario
from cosim.scenario.resolving import resolve_document
from cosim.scenario.system import System
from cosim.scenario.system_files import MEMBERS, resolve_system
from cosim.scenario.validation import blaming


def load_scenario(
    source: str | Path, overrides: Mapping[str, Any] | None = None
) -> Scenario | System:
    """Read a scenario file, or a bundled scenario by name, and the files that it names.

    `overrides` replaces dotted keys, as `--set` does: `{"storage.0.kwh": 400}`. A file with
    `[[feeders]]` gives a `System`, whose `feeders` are scenarios. Python code that a scenario
    names is run.
    """
    path = find_scenario(source)
    document = read_document(path)
    scenario: Scenario | System
    with blaming(path.name):
        if MEMBERS in document:
            scenario = resolve_system(document, path.resolve(), overrides or {})
        else:
            apply_overrides(document, overrides or {})
            scenario = resolve_document(document, path.resolve())
        check_scenario(scenario)
    return scenario
