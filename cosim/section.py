"""The base of every table in a scenario file."""

import ast
import inspect
import textwrap
from contextlib import suppress
from copy import copy
from functools import cache
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError

from cosim.errors import did_you_mean


def key_error(key: str, problem: str) -> PydanticCustomError:
    """For a validator of a whole table to blame one of its keys."""
    return PydanticCustomError("key", "{problem}", {"key": key, "problem": problem})


class Section(BaseModel):
    """Frozen, finite, and closed to unknown keys. A docstring under a key documents it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        fields = cls.model_fields
        for key, value in table.items() if isinstance(table, dict) else ():
            if key not in fields:
                hint = did_you_mean(key, fields) or f" The keys here are {', '.join(fields)}."
                raise key_error(key, f"unknown key.{hint}")
            annotation = fields[key].annotation
            if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
                example = _example(documented_fields(cls)[key])
                raise key_error(key, f"is no switch, so it cannot be {shown(value)}.{example}")
        return table


def documented_fields(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """With each key's docstring as its description.

    pydantic's `use_attribute_docstrings` would search the source of every table at each start.
    """
    fields = {key: copy(field) for key, field in model.model_fields.items()}
    for key, field in fields.items():
        owner = next(one for one in model.__mro__ if key in inspect.get_annotations(one))
        field.description = field.description or _docstrings(owner).get(key)
    return fields


@cache
def _docstrings(owner: type) -> dict[str, str]:
    found = {}
    with suppress(OSError, TypeError):  # a user's class may have no source
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for pair in pairwise(getattr(definition, "body", ())):
            match pair:
                case ast.AnnAssign(target=ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    found[key] = inspect.cleandoc(text)
    return found


def _example(field: FieldInfo) -> str:
    """What to write in place of true or false."""
    options = (field.annotation, *get_args(field.annotation))
    for annotation in (*options, *(inner for each in options for inner in get_args(each))):
        if get_origin(annotation) is Literal:
            return f" Choose from {', '.join(map(shown, get_args(annotation)))}."
    if int in options or float in options:
        return " Give a number."
    return f" The manual says: {' '.join(field.description.split())}" if field.description else ""


def shown(value: Any) -> str:
    """A value for a message: on one line, short, and spelled as in a scenario file."""
    if isinstance(value, bool):
        return str(value).lower()
    if hasattr(value, "iloc"):
        return f"a pandas {type(value).__name__}"
    text = f'"{value}"' if isinstance(value, str) else repr(value)
    text = " ".join(text.splitlines())
    return text if len(text) <= 60 else f"{text[:57]}..."


def as_list(given: Any) -> Any:
    """For a key that takes one name, or a list of them."""
    return [str(given)] if isinstance(given, str | int) else given
