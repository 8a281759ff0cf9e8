"""A HELICS federate's configuration file, and what each of its entries carries."""

import hashlib
import json
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion
from cosim.readers.text import read_text

VOLTAGES = ("source_volts", "source_pu")
INPUTS = (*VOLTAGES, "command_kw")
_GRIDLAB_D = {"positive_sequence_voltage": "source_volts", "distribution_load": "import_va"}
_UNITS = {"volts": "V", "va": "VA", "kw": "kW", "kvar": "kVAR", "kwh": "kWh", "pu": "pu"}
_TEXT_OR_COMMENT = re.compile(r'("(?:\\.|[^"\\])*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_OF_THE_CONNECTION = re.compile("broker|core|port|interface|log|timeout", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class FederateFile:
    name: str
    document: dict[str, Any]
    """The file's content. Each entry has a plain `info`, and the unit of what it carries."""

    @classmethod
    def load(cls, file: str, folder: Path) -> "FederateFile":
        if not (path := find_path(file, folder)) or not path.is_file():
            hint = suggestion(file, folder) or " Correct the path."
            raise InputError(f'there is no file "{file}".{hint}')
        document = _parsed(path)
        for table in ("endpoints", "filters", "translators"):
            if document.get(table):
                raise InputError(f"{path.name}: {table}: cosim exchanges only values. Remove them.")
        for table in ("subscriptions", "inputs", "publications"):
            entries = document.get(table, [])
            if not isinstance(entries, list) or not all(isinstance(one, dict) for one in entries):
                raise InputError(f"{path.name}: {table}: must be a list of tables.")
            for index, entry in enumerate(entries):
                _settle(entry, table != "publications", f"{path.name}: {table}[{index}]")
        federate = cls(path.name, document)
        inputs = federate.inputs
        if sum(name in VOLTAGES for name in inputs) > 1 or inputs.count("command_kw") > 1:
            raise InputError(
                f"{path.name}: its inputs are {', '.join(inputs)}. Keep one of a kind."
            )
        if not inputs and not document.get("publications"):
            raise InputError(f"{path.name}: it has no publications and no subscriptions. Add one.")
        return federate

    @property
    def inputs(self) -> list[str]:
        tables = (self.document.get(table, ()) for table in ("subscriptions", "inputs"))
        return [entry["info"] for entries in tables for entry in entries]

    @property
    def sets_voltage(self) -> bool:
        return any(name in VOLTAGES for name in self.inputs)

    @property
    def commands(self) -> bool:
        return "command_kw" in self.inputs

    @property
    def digest(self) -> str:
        """A run may be resumed through another broker."""
        kept = {k: v for k, v in self.document.items() if not _OF_THE_CONNECTION.search(k)}
        return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()

    def describe(self) -> str:
        outputs = [entry["info"] for entry in self.document.get("publications", ())]
        takes, gives = (", ".join(names) or "nothing" for names in (self.inputs, outputs))
        return f"{self.name}: takes {takes}; publishes {gives}"

    def text(self, **options: Any) -> str:
        """As JSON. `options` replace the file's own, in any of HELICS's spellings."""
        own = {k: v for k, v in self.document.items() if k.lower().replace("_", "") not in options}
        return json.dumps(own | options, indent=2)

    def save(self, folder: Path, subfolder: str) -> str:
        """Write a copy into `folder / subfolder`, and return its path from `folder`."""
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
        (folder / subfolder / "federate.json").write_text(self.text(), encoding="utf-8")
        return f"{subfolder}/federate.json"


def _parsed(path: Path) -> dict[str, Any]:
    text, is_toml = read_text(path), path.suffix.lower() == ".toml"
    try:
        if is_toml:
            document = json.loads(json.dumps(tomllib.loads(text), default=str))
        else:  # HELICS allows comments
            bare = _TEXT_OR_COMMENT.sub(lambda m: m[1] or "\n" * m[0].count("\n"), text)
            document = json.loads(bare, strict=False)
    except ValueError as error:
        raise InputError(f"{path.name}: not {'TOML' if is_toml else 'JSON'}: {error}.") from None
    if isinstance(document, dict) and isinstance(document.get("helics"), dict):
        document = document["helics"]
    if not isinstance(document, dict):
        raise InputError(f"{path.name}: must hold one table of a federate's options.")
    return document


def _settle(entry: dict[str, Any], is_input: bool, label: str) -> None:
    """HELICS converts units only where both sides state them, so each entry states ours."""
    entry["info"] = name = _carried(entry.get("info"))
    if name not in INPUTS if is_input else name in ("", "source_volts"):
        raise _unknown(name, is_input, label)
    if unit := _UNITS.get(name.rpartition("_")[2]):
        for key in ("unit", "units"):
            if str(stated := entry.pop(key, "") or unit).lower() != unit.lower():
                raise InputError(f'{label}: {name} is in {unit}, not "{stated}". Correct its unit.')
        entry["unit"] = unit
    if name == "import_va" and entry.setdefault("type", "complex") != "complex":
        raise InputError(f'{label}: import_va is complex. Correct its type, or take "actual_kw".')


def _carried(info: Any) -> str:
    """GridLAB-D's `info` is a table, or one written as text, that names a property."""
    if isinstance(info, str):
        with suppress(ValueError):
            info = json.loads(info, strict=False)
    name = str((info.get("property") if isinstance(info, dict) else info) or "").strip()
    return _GRIDLAB_D.get(name, name)


def _unknown(name: str, is_input: bool, label: str) -> InputError:
    choices = ", ".join(INPUTS) if is_input else "import_va, or a column of steps.csv"
    hint = did_you_mean(name, INPUTS) * is_input or f" Choose from {choices}."
    problem = f'"{name}" is no {"input" if is_input else "output"}' if name else "missing"
    return InputError(f"{label}.info: {problem}.{hint}")
