"""The base of every table in a scenario file."""

from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic_core import PydanticCustomError

from cosim.errors import did_you_mean


def key_error(key: str, problem: str) -> PydanticCustomError:
    """For a validator of a whole table to blame one of its keys."""
    return PydanticCustomError("key", "{problem}", {"key": key, "problem": problem})


class Section(BaseModel):
    """Frozen, finite, and closed to unknown keys. A docstring under a key documents it."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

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
                raise key_error(key, "cannot be true or false.")
        return table


def as_list(given: Any) -> Any:
    """For a key that takes one name, or a list of them."""
    return [str(given)] if isinstance(given, str | int) else given
