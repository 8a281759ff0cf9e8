"""Which keys differ between the scenarios that result folders hold. No code of theirs is run."""

import hashlib
import json
import tomllib
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from cosim.devices import KINDS
from cosim.errors import InputError
from cosim.readers.series.pieces import ENDING, HeldValues
from cosim.scenario.schema.settings import Settings
from cosim.scenario.schema.system import SHARED_TABLES
from cosim.wording import number

_NO_OWNER: Any = object()
"""In place of a key whose feeder or device the run does not have."""
_SPELLED_OUT = 4  # the most values or devices that are shown one by one
_PLACING_KEYS = ("name", "bus", "conn", "phases")


def differing_keys(folders: Sequence[Path], steps: Sequence[int]) -> dict[str, list[str]]:
    """For each key that differs, a short text for each run. `steps` are the runs' lengths."""
    shared, feeders = zip(*map(_read, folders), strict=True)
    found = dict(_differences("", list(shared), min(steps)))
    if len({tuple(sorted(own)) for own in feeders}) > 1:
        found["feeders.*.name"] = [", ".join(own) or "a single feeder" for own in feeders]
    for name in dict.fromkeys(name for own in feeders for name in own):
        tables = [own.get(name, _NO_OWNER) for own in feeders]
        found |= _differences(f"feeders.{name}" if name else "", tables, min(steps))
    return {key: _texts(values, steps) for key, values in found.items()}


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The tables that all feeders share, and each feeder's own. A single feeder has no name."""
    document, feeders = _document(folder / "scenario.toml"), {}
    for member in document.pop("feeders", ()):
        own = _document(folder / member.pop("scenario"))
        own = {key: own[key] for key in own if key not in (*SHARED_TABLES, "name", "seed")}
        feeders[member.pop("name")] = own | {"copies": 1} | member
    shared = {key: document.pop(key, None) for key in ("format", "seed", *SHARED_TABLES)}
    document.pop("name", None)
    for own in feeders.values():
        if own.get("format") == shared["format"]:
            own["format"] = _NO_OWNER
    return shared, feeders or {"": document}


def _document(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        for table, key in (("feeder", "master"), ("operator", "case")):
            name = document.get(table, {}).get(key)
            if isinstance(name, str) and (file := path.parent / name).is_file():
                content = file.read_bytes().replace(b"\r\n", b"\n")
                document[table][key] = _File(file.name, hashlib.sha256(content).hexdigest())
        document |= _with_fine_series(document, path.parent, document.get("time", {}))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: cannot read the run's scenario ({error}). Run it again."
        ) from None
    # An older release did not write the keys that came later, whose defaults it followed.
    for name, field in Settings.model_fields.items():
        if hasattr(field.annotation, "model_fields"):  # a table that every scenario has
            document.setdefault(name, {})
        for section in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if isinstance(document.get(name), dict) and hasattr(section, "model_fields"):
                document[name] = _defaults(section) | document[name]
    for name, kind in KINDS.items():
        document[name] = [_defaults(kind.spec) | device for device in document.get(name, ())]
    return document


def _with_fine_series(value: Any, folder: Path, time: dict[str, Any]) -> Any:
    """Each series that changes within steps as one value, which stands for the run's part of it."""
    if isinstance(value, list):
        return [_with_fine_series(v, folder, time) if isinstance(v, dict) else v for v in value]
    if not isinstance(value, dict):
        return value
    if not str(value.get("file")).endswith(ENDING):
        return {key: _with_fine_series(item, folder, time) for key, item in value.items()}
    whole = HeldValues.read(folder / value["file"], value["scale"], value["offset"])
    end = time["steps"] * round(time["step_minutes"] * 60e6)
    played = HeldValues.of(whole.edges[:-1], whole.values, end, 1, 0)
    low, high = (number(float(x), 4) for x in (played.values.min(), played.values.max()))
    return _File(f"{len(played.values):,} values within steps, {low} to {high}", played.digest)


def _defaults(section: Any) -> dict[str, Any]:
    fields = section.model_fields.items()
    return {key: f.default for key, f in fields if isinstance(f.default, str | int | float)}


class _File(str):
    """Equal to another of the same content, whatever its name."""

    name: str

    def __new__(cls, name: str, digest: str) -> "_File":
        file = super().__new__(cls, digest)
        file.name = name
        return file


def _differences(key: str, values: list[Any], steps: int) -> Iterator[tuple[str, list[Any]]]:
    """Lists are series, or tables of one kind. Tuples hold one key of many such tables."""
    given = [value for value in values if value is not _NO_OWNER and value is not None]
    prefix = f"{key}." if key else ""
    if given and all(isinstance(value, dict) for value in given):
        for name in dict.fromkeys(name for table in given for name in table):
            inner = [v if v is _NO_OWNER else (v or {}).get(name) for v in values]
            yield from _differences(prefix + name, inner, steps)
    elif all(isinstance(v, list) and all(isinstance(row, dict) for row in v) for v in given):
        yield from _table_differences(prefix, values, steps)
    else:
        owned = (value for value in values if value is not _NO_OWNER)
        least = steps if ".parameters." not in key else None
        if not all(_same(a, b, least) for a, b in combinations(owned, 2)):
            yield key, values


def _table_differences(
    prefix: str, values: list[Any], steps: int
) -> Iterator[tuple[str, list[Any]]]:
    lists: list[list[Any]] = [[] if v is _NO_OWNER or v is None else v for v in values]
    counts = [v if v is _NO_OWNER else len(rows) for v, rows in zip(values, lists, strict=True)]
    if len(set(counts) - {_NO_OWNER}) > 1:
        yield f"{prefix}count", counts
    if (most := max(map(len, lists), default=0)) <= _SPELLED_OUT:
        for index in range(most):
            rows = [rows[index] if index < len(rows) else _NO_OWNER for rows in lists]
            yield from _differences(f"{prefix}{index}", rows, steps)
        return
    names = dict.fromkeys(name for rows in lists for row in rows for name in row)
    if len({len(rows) for rows in lists if rows}) > 1:  # the count has said that these differ
        names = {name: None for name in names if name not in _PLACING_KEYS}
    columns = [
        {name: _column([row.get(name) for row in rows]) for name in names} if rows else _NO_OWNER
        for rows in lists
    ]
    yield from _differences(f"{prefix}*", columns, steps)


def _column(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else tuple(values)


def _same(a: Any, b: Any, steps: int | None) -> bool:
    """A series reaches a horizon past the run, so two are the same if they are where both exist."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(_same(x, y, steps) for x, y in zip(a, b, strict=True))
    series = [value for value in (a, b) if _is_numbers(value) and isinstance(value, list)]
    if steps is None or not series or min(map(len, series)) < steps:
        return bool(a == b)
    length = min(map(len, series))
    first, second = (v[:length] if isinstance(v, list) else [v] * length for v in (a, b))
    return first == second


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(type(item) in (int, float) for item in value)


def _texts(values: list[Any], steps: Sequence[int]) -> list[str]:
    """Values that differ get texts that differ, however much a summary leaves out."""
    texts, variants = [_text(value) for value in values], list[int]()
    for index, value in enumerate(values):
        alike = (k for k in range(index) if _same(values[k], value, min(steps)))
        variants.append(next((variants[k] for k in alike), max(variants, default=0) + 1))
    return [
        f"{text} (variant {variant})"
        if any(t == text and v != variant for t, v in zip(texts, variants, strict=True))
        else text
        for text, variant in zip(texts, variants, strict=True)
    ]


def _text(value: Any) -> str:
    if value is _NO_OWNER or value is None:
        return "-" if value is _NO_OWNER else "not set"
    if isinstance(value, str):
        return value.name if isinstance(value, _File) else value
    if isinstance(value, list | tuple) and len(value) > _SPELLED_OUT:
        if not _is_numbers(value):
            return f"{len(value):,} values"
        low, high, mean = (number(x, 4) for x in (min(value), max(value), sum(value) / len(value)))
        return f"{len(value):,} values from {low} to {high}, mean {mean}"
    text = json.dumps(value, default=str).removesuffix(".0")
    return text if len(text) <= 60 else f"{text[:57]}..."
