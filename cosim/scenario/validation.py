"""Turns validation failures into one line that names the key and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from cosim.errors import InputError, did_you_mean

Model = TypeVar("Model", bound=BaseModel)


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
    message = first["msg"].removeprefix("Value error, ")
    if first["type"] == "missing":
        message = "missing. Add this key."
    elif first["type"] == "model_type":
        message = f"must be a table, not {given!r:.60}."
    elif message.startswith(("Input should", "String should")):
        message = f"must {message.partition(' should ')[2]}, not {given!r:.60}."
        if first["type"] == "literal_error" and isinstance(given, str):
            message += did_you_mean(given, str(context["expected"]).split("'")[1::2])
    return f"{key}: {message}"
