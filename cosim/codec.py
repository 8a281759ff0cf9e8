"""Messages as JSON values, so that any simulator can run in another process."""

import dataclasses
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from cosim.messages import Report

Message = TypeVar("Message")
_TAG = "class name"  # of a value that stands where its base class is expected


def encode(value: Any) -> Any:
    if isinstance(value, Report):  # plain already, and too long to walk through
        return vars(value)
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return value.tolist()
    if dataclasses.is_dataclass(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return fields | ({_TAG: type(value).__name__} if hasattr(value, "is_tagged") else {})
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(kind: type[Message], payload: Any) -> Message:
    return cast(Message, Report(**payload) if kind is Report else _decode(kind, payload))


@cache
def _fields(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _subclasses(kind: type[object]) -> dict[str, Any]:
    found: dict[str, Any] = {kind.__name__: kind}
    for subclass in kind.__subclasses__():
        found |= _subclasses(subclass)
    return found


def _decode(hint: Any, value: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if value is None or hint in (float, int, str, bool):
        return value
    if origin in (UnionType, Union):
        return _decode(next(option for option in arguments if option is not NoneType), value)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        if _TAG in value:
            value = dict(value)
            hint = _subclasses(hint)[value.pop(_TAG)]
        return hint(**{name: _decode(_fields(hint)[name], item) for name, item in value.items()})
    if origin is dict:
        return {key: _decode(arguments[1], item) for key, item in value.items()}
    if origin in (tuple, list):
        return origin(_decode(arguments[0], item) for item in value)
    if isinstance(value, dict):
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    return np.array(value)
