"""The inputs that a result folder keeps, for studies that open it and must run none of it."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.scenario.document import read_document

_SETTING = r"wdg=\d+ tap=[-+.\deE]+|states=\[[01 ]*\](?: ! open [\d ]+)?"
_ELEMENT = r'(?i)(?:transformer|autotrans|capacitor)\.[^"\r\n]+'


def stored_feeders(folder: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Each feeder's scenario file and its tables, by name. Its master lies in the folder."""
    document = read_document(folder / "scenario.toml")
    members = document.get("feeders", [{"name": document["name"], "scenario": "scenario.toml"}])
    feeders = {}
    for member in members:
        path = _within(folder, folder / member["scenario"])
        tables = read_document(path) if "feeders" in document else document
        _within(folder, path.parent / tables["feeder"]["master"])
        feeders[member["name"]] = path, tables
    return feeders


def _within(folder: Path, path: Path) -> Path:
    if not path.resolve().is_relative_to(folder.resolve()) or not path.is_file():
        raise InputError(f"{folder}: it names {path}, which is no file of its own. Repeat the run.")
    return path


def stored_positions(controls: pd.DataFrame) -> tuple[tuple[str, str], ...]:
    """Rows of controls.csv. They become commands of OpenDSS, so they may hold nothing else."""
    if not len(controls):
        return ()
    positions = tuple(zip(controls["element"], controls["setting"], strict=True))
    for element, setting in positions:
        if not (re.fullmatch(_ELEMENT, str(element)) and re.fullmatch(_SETTING, str(setting))):
            raise InputError(
                f"controls.csv: {element!r:.60} at {setting!r:.60} is no position of a regulator "
                "or a capacitor. Repeat the run."
            )
    return positions
