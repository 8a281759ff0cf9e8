"""Turns validation failures into one line that names the key and the remedy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cosim.errors import InputError, did_you_mean
from cosim.section import shown

Model = TypeVar("Model", bound=BaseModel)

_TYPES = {
    "int_": "a whole number",
    "float_": "a number",
    "bool_": "true or false",
    "string_type": "text",
    "list_type": "a list, in square brackets",
    "dict_type": "a table, as in { key = value }",
    "model_type": "a table",
}
_BOUNDS = {
    "greater_than": "greater than",
    "greater_than_equal": "greater than or equal to",
    "less_than": "less than",
    "less_than_equal": "less than or equal to",
}
_PATTERNS = {
    "name": "have only letters, digits, spaces, _ and -, and no space first",
    "separator": 'be one character, such as ";"',
}


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put a file's name or a key in front of any complaint about input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def validated(model: type[Model], table: Any, key: str = "") -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise InputError(describe(error, key)) from None


def describe(error: ValidationError, key: str) -> str:
    first = error.errors()[0]
    context, given = first.get("ctx", {}), first["input"]
    for part in (*first["loc"], *([context["key"]] if first["type"] == "key" else [])):
        if isinstance(part, int):
            key += f"[{part}]"
        elif not part.startswith("<"):  # the tag of a union's member
            key += f".{part}" if key else part
    message = _problem(first)
    if first["type"] == "literal_error" and isinstance(given, str):
        message += did_you_mean(given, str(context["expected"]).split("'")[1::2])
    return f"{key}: {message}" if key else message


def _problem(error: ErrorDetails) -> str:
    kind, context, given = error["type"], error.get("ctx", {}), error["input"]
    message = error["msg"].removeprefix("Value error, ")
    if kind == "missing":
        return "missing. Add this key."
    if kind in ("too_short", "string_too_short") and context["min_length"] == 1:
        return "is empty. Fill it in, or remove the key."
    if kind == "string_pattern_mismatch":
        wanted = _PATTERNS.get(str(error["loc"][-1]), f"match {context['pattern']}")
    elif kind in _BOUNDS:
        (bound,) = context.values()
        wanted = f"be {_BOUNDS[kind]} {f'{bound:,.10g}' if abs(bound) >= 1 else f'{bound:.3g}'}"
    elif known := next((words for start, words in _TYPES.items() if kind.startswith(start)), None):
        wanted = f"be {known}"
    elif message.startswith(("Input should", "String should", "List should")):
        wanted = message.partition(" should ")[2].partition(" after validation")[0]
    else:
        return message
    hint = ""
    if kind == "series_type" and isinstance(given, str) and re.search(r"\.[A-Za-z]\w+$", given):
        hint = f" For a file, write {{ file = '{given}' }}."
    elif kind == "float_parsing" and re.fullmatch(r"-?\d+,\d+", str(given)):
        hint = " Write the decimal mark as a point."
    elif kind == "string_type" and isinstance(given, int | float):
        hint = " Put it in quotes."
    return f"must {wanted}, not {shown(given)}.{hint}"
