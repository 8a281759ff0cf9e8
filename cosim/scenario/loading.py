"""`load_scenario`: read everything, check everything, run nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.scenario.document import apply_overrides, find_scenario, read_document
from cosim.scenario.resolved import Scenario
from cosim.scenario.resolving import resolve_document
from cosim.scenario.validation import blaming


def load_scenario(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or a bundled scenario by name, and the files that it names.

    `overrides` replaces dotted keys, as `--set` does: `{"storage.0.kwh": 400}`.
    """
    path = find_scenario(source)
    document = read_document(path)
    with blaming(path.name):
        apply_overrides(document, overrides or {})
        return resolve_document(document, path.resolve())


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
