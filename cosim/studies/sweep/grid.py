"""The cases of a sweep: every combination of the varied values."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.readers.series.spec import is_timed
from cosim.readers.table_pandas import PandasData
from cosim.scenario.document import parse_assignments
from cosim.scenario.loading import UNNAMED, load_scenario

MAX_CASES = 100_000


@dataclass(frozen=True)
class Grid:
    """Holds no scenario: a large grid of them would not fit in memory."""

    source: Path | Mapping[str, Any]
    fixed: Mapping[str, Any]
    varied: Mapping[str, list[Any]]

    @property
    def name(self) -> str:
        source = self.source
        return source.stem if isinstance(source, Path) else str(source.get("name") or UNNAMED)

    def __len__(self) -> int:
        return math.prod(map(len, self.varied.values()))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The last key changes fastest."""
        for values in product(*self.varied.values()):
            yield dict(zip(self.varied, values, strict=True))

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        """The varied values as the result folder shows them."""
        return {key: _told_apart(values) for key, values in self.varied.items()}

    def labelled_cases(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.varied, case, strict=True)) for case in product(*self.labels.values())
        ]

    def load(self, case: Mapping[str, Any]) -> Any:
        fixed = {key: value for key, value in self.fixed.items() if key not in case}
        return load_scenario(self.source, fixed | dict(case))


def folder_name(scenario: Any) -> str:
    """The same for the same inputs, so a case is found again in a grid that has changed."""
    return hashlib.sha256(f"{version('td-cosim')} {scenario.digest}".encode()).hexdigest()[:16]


def plain(value: Any) -> Any:
    """A value as JSON holds it. Code and pandas data are held by a name."""
    return json.loads(json.dumps(value, default=_stand_in))


def _stand_in(value: Any) -> Any:
    if _is_data(value):
        return str(PandasData(value))
    if callable(value):
        return getattr(value, "__name__", None) or repr(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _is_data(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or (isinstance(value, pd.Series) and is_timed(value))


def _told_apart(values: list[Any]) -> list[Any]:
    """As `plain`, but functions that share a name, as lambdas do, get a number."""
    names = [plain(value) for value in values]
    return [
        f"{name} {number}" if callable(value) and names.count(name) > 1 else name
        for number, (value, name) in enumerate(zip(values, names, strict=True))
    ]


def checked_values(
    vary: Mapping[str, Iterable[Any]], seeds: int | Iterable[int] | None
) -> dict[str, list[Any]]:
    given = dict(vary)
    if seeds is not None:
        if "seed" in given:
            raise InputError("seed: is varied, and seeds are given too. Keep one of the two.")
        given["seed"] = range(min(seeds, MAX_CASES + 1)) if isinstance(seeds, int) else seeds
    if not given:
        raise InputError("nothing to vary. Give a key, as in --vary storage.0.kwh=200,400.")
    varied = {}
    for key, values in given.items():
        if _is_data(values):
            raise InputError(f"{key}: give a list of values, as in [one_series, another].")
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"{key}: give a list of values, not {values!r:.60}.")
        varied[key] = list(values)
        if not varied[key]:
            raise InputError(f"{key}: has no values. Give at least one.")
        if len({id(v) if callable(v) else repr(plain(v)) for v in varied[key]}) < len(varied[key]):
            raise InputError(f"{key}: has the same value twice. Remove one.")
    if math.prod(map(len, varied.values())) > MAX_CASES:
        raise InputError(f"the grid has over {MAX_CASES:,} cases. Vary fewer keys or values.")
    return varied


def parse_variations(arguments: Iterable[str]) -> dict[str, list[Any]]:
    """The arguments of `--vary`. Each value is read as `--set` reads it."""
    varied = {}
    for argument in arguments:
        key, _, text = (part.strip() for part in argument.partition("="))
        items = _split(text)
        if not key or not all(items):
            raise InputError(
                f"--vary {argument}: write KEY=A,B,C with no value empty, and with brackets and "
                "quotes closed, as in storage.0.kwh=200,400."
            )
        if key in varied:
            raise InputError(f"--vary {key}: given twice. Put all its values in one list.")
        varied[key] = [parse_assignments([f"{key}={item}"])[key] for item in items]
    return varied


def _split(text: str) -> list[str]:
    """At commas outside brackets and quotes. The last item is empty if one of those stays open."""
    items, depth, quote, escaped = [""], 0, "", False
    for char in text:
        if quote:
            quote = "" if char == quote and not escaped else quote
            escaped = quote == '"' and char == "\\" and not escaped
        elif char in "\"'" and (depth or not items[-1].strip()):  # not the apostrophe in a word
            quote = char
        elif char == "," and not depth:
            items.append("")
            continue
        else:
            depth += (char in "[{") - (char in "]}")
        items[-1] += char
    return [item.strip() for item in items] + [""] * bool(depth or quote)
