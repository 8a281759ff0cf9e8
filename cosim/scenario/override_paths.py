"""A relative path in an override starts from the working directory, as it does in a shell."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.errors import CosimWarning
from cosim.readers.sources import locate
from cosim.scenario.published_cases import RTS_PREFIX

_FILE_KEYS = ("file", "master", "scenario", "case", "config")
_CODE_KEYS = ("policy", "python", "method", "extend", "linear_model", "tracker")
_FREE_TABLES = ("parameters", "model_parameters", "where", "defaults")


def from_working_directory(value: Any, folder: Path, key: str = "") -> Any:
    """`value` with such paths made absolute. A file that is only in `folder` is found there."""
    parts = ["", *key.split(".")]
    if set(parts) & set(_FREE_TABLES):
        return value
    if isinstance(value, dict):
        return {k: from_working_directory(item, folder, f"{key}.{k}") for k, item in value.items()}
    if isinstance(value, list) and any(isinstance(item, dict | str) for item in value[:1]):
        return [from_working_directory(item, folder, key) for item in value]
    if not isinstance(value, str):
        return value
    if parts[-1] in _FILE_KEYS or parts[-2] == "files":
        return _anchored(value, folder, key)
    if (parts[-1] in _CODE_KEYS or parts[-2] == "kinds") and ".py:" in value.lower():
        file, _, name = value.rpartition(":")
        return f"{_anchored(file, folder, key)}:{name}"
    return value


def anchored_overrides(overrides: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    return {key: from_working_directory(value, folder, key) for key, value in overrides.items()}


def _anchored(file: str, folder: Path, key: str) -> str:
    if not file or file.startswith(("pvlib:", RTS_PREFIX)):
        return file
    here, beside = (_found(file, base) for base in (Path.cwd(), folder))
    if here and beside and here.resolve() != beside.resolve():
        warnings.warn(
            f"{key.lstrip('.')}: {file} is read from the working directory, and not from "
            f"{folder}, which has one too. Write the whole path to choose.",
            CosimWarning,
            stacklevel=2,
        )
    # A bare word may name a published feeder or a bundled scenario.
    is_word = not Path(file).suffix and not key.endswith("file")
    if not here and (beside or is_word):
        return file
    return str(Path.cwd() / file.replace("\\", "/"))


def _found(file: str, folder: Path) -> Path | None:
    path = locate(file, folder)
    try:
        if "{name}" in path.name:  # a file for each load
            return next(path.parent.glob(path.name.replace("{name}", "*")), None)
        return path if path.is_file() or (path / "scenario.toml").is_file() else None
    except (OSError, ValueError):
        return None
