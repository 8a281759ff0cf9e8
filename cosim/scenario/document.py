"""A scenario file as plain tables: finding it, parsing it, and overriding its keys."""

import os
import tomllib
import warnings
from collections.abc import Collection, Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import CosimWarning, InputError, did_you_mean
from cosim.readers.series.spec import is_timed
from cosim.readers.text import read_text
from cosim.scenario.nesting import MAX_DEPTH, TOO_DEEP, check_depth
from cosim.scenario.schema.formats import FORMAT
from cosim.section import as_list

_CLOCK_KEYS = ("time.start", "time.step_minutes")


def bundled_scenarios() -> dict[str, Path]:
    folder = Path(str(files("cosim.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_scenario(source: str | Path) -> Path:
    path, bundled = Path(source).expanduser(), bundled_scenarios()
    if path.is_file():
        return path
    if str(source) in bundled:
        return bundled[str(source)]
    if (path / "scenario.toml").is_file():
        return path / "scenario.toml"
    nearby = [str(other) for other in path.parent.glob("*.toml")]
    hint = did_you_mean(str(source), [*bundled, *nearby])
    raise InputError(
        f"{source}: no such scenario file.{hint} The bundled ones are {', '.join(bundled)}."
    )


def document_of(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario that was given as a dict. The copy is free to be changed."""
    document: dict[str, Any] = {"format": FORMAT} | plain_copy(tables)
    for key in document:
        if not isinstance(key, str) or "." in key:
            raise InputError(
                f'{key}: a scenario has nested tables, as in {{"time": {{"steps": 4}}}}. Dotted '
                "keys belong in the overrides."
            )
    _complete(document)
    return document


def read_document(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path.name}: this is a feeder. Make a scenario with: cosim init {path}")
    try:
        document = tomllib.loads(read_text(path))
    except RecursionError:
        raise InputError(f"{path.name}: {TOO_DEEP}") from None
    except tomllib.TOMLDecodeError as error:
        escape = any(word in str(error).lower() for word in ("escape", "hex value"))
        hint = " Put Windows paths in 'single quotes'." if escape else ""
        raise InputError(f"{path.name}: not valid TOML: {error}.{hint}") from None
    check_depth(document, path.name)
    return document


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise InputError(f"{text[:20]}...: {TOO_DEEP}") from None
    except tomllib.TOMLDecodeError:
        return text.strip()


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The arguments of `--set` as overrides."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"--set {assignment}: write KEY=VALUE, as in controller.method=linear."
            )
        # As a number, the bus 671.10 would become 671.1.
        keep_text = key.strip().endswith((".bus", ".name")) and text[:1] not in "\"'"
        overrides[key.strip()] = text.strip() if keep_text else parse_value(text)
    return overrides


def apply_overrides(document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set dotted keys. In a list, a part is an index, a device's name, or * for every entry."""
    _complete(document)
    for key, value in overrides.items():
        parts = key.replace("[", ".").replace("]", "").split(".")
        if len(parts) > MAX_DEPTH:
            raise InputError(f"{key[:20]}...: {TOO_DEEP}")
        if key in _CLOCK_KEYS:
            _warn_of_lists(document, key, value, overrides)
        _assign(document, _with_adopted_entry(document, parts), value, key)
        _complete(document)


def is_adopted(document: Mapping[str, Any], kind: str) -> bool:
    feeder = document.get("feeder")
    kinds = as_list(feeder.get("adopt")) if isinstance(feeder, dict) else None
    return isinstance(kinds, list) and kind in kinds


def _with_adopted_entry(document: dict[str, Any], parts: list[str]) -> list[str]:
    """An adopted device stands in no table, so `pv.roof.kw` begins one that amends it."""
    if len(parts) < 3 or not is_adopted(document, parts[0]) or parts[1].isdigit():
        return parts
    if len(parts) > 3 and parts[1].lower() in ("pvsystem", "storage"):
        parts = [parts[0], f"{parts[1]}.{parts[2]}", *parts[3:]]
    tables = document.setdefault(parts[0], [])
    if isinstance(tables, list) and not any(
        isinstance(table, dict) and parts[1] in ("*", table.get("name")) for table in tables
    ):
        tables.append({"name": parts[1]})
    return parts


def _complete(document: dict[str, Any]) -> None:
    """Spell out what Python values imply: a DataFrame's fleet table, and a start's zone."""
    fleet = document.get("fleet")
    if isinstance(fleet, pd.DataFrame) or (isinstance(fleet, dict) and _holds_frame(fleet)):
        fleet = [fleet]
    if isinstance(fleet, list):
        document["fleet"] = [{"file": t} if isinstance(t, pd.DataFrame) else t for t in fleet]
    if isinstance(time := document.get("time"), dict):
        zone = getattr(time.get("start"), "tzinfo", None)
        if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
            time.setdefault("zone", name)


def _holds_frame(table: dict[str, Any]) -> bool:
    return isinstance(table.get("file"), pd.DataFrame)


def _warn_of_lists(document: dict[str, Any], key: str, value: Any, given: Collection[str]) -> None:
    """A file's series follows the clock, but a list stays with the steps."""
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    if isinstance(own := tables.get("controller", {}).get("series"), dict):
        tables["controller.series"] = own
    lists = [
        f"{table}.{name}"
        for table, entries in tables.items()
        for name, values in entries.items()
        if isinstance(values, list) and values and isinstance(values[0], int | float)
        if f"{table}.{name}" not in given
    ]
    if lists and tables.get("time", {}).get(key.removeprefix("time.")) != value:
        warnings.warn(
            f"{key} is changed, but lists keep one value a step, so these now play at other times: "
            f"{', '.join(lists)}. Give them as files to keep their times.",
            CosimWarning,
            stacklevel=2,
        )


def plain_copy(value: Any) -> Any:
    """New tables and lists, with Python's own numbers. Code and pandas data are shared."""
    check_depth(value, "a value given from Python or with --set")
    return _plain(value)


def _plain(value: Any) -> Any:
    if callable(value) or isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series) and is_timed(value):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        # Under `file`, a Series is a column whatever its index.
        return {
            key: item if key == "file" and isinstance(item, pd.Series) else _plain(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _assign(container: Any, parts: list[str], value: Any, key: str) -> None:
    part, *rest = parts
    places: list[Any] = [part]
    if isinstance(container, list):
        places = [
            index
            for index, entry in enumerate(container)
            if part in ("*", str(index)) or (isinstance(entry, dict) and entry.get("name") == part)
        ]
        if not places:
            raise InputError(
                f'{key}: no entry "{part}" among {len(container)}. Use an index from 0, a name, '
                "or * for all, as in storage.0.kwh."
            )
    elif not isinstance(container, dict):
        raise InputError(f'{key}: the scenario has a single value where "{part}" needs a table.')
    for place in places:
        if not rest:
            container[place] = plain_copy(value)
        elif isinstance(container, dict):
            listed = rest[0].isdigit() or rest[0] == "*"
            _assign(container.setdefault(place, [] if listed else {}), rest, value, key)
        else:
            _assign(container[place], rest, value, key)
