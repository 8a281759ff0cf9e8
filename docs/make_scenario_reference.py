"""Writes scenario.md from the schema: `python docs/make_scenario_reference.py`."""

import json
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cosim.devices import KINDS
from cosim.devices.base import MAX_DEVICES, DeviceSpec
from cosim.devices.energy import EnergySpec
from cosim.grid.opendss.reader import MAX_FEEDER_BUSES
from cosim.readers.series import FileSeries
from cosim.readers.sources import TableSource
from cosim.scenario.load_profiles import MAX_VALUES
from cosim.scenario.nesting import MAX_DEPTH
from cosim.scenario.resolving import MAX_PLANNED_DEVICE_STEPS, MAX_RECORDED_DEVICE_STEPS
from cosim.scenario.schema.fleet import FleetSection
from cosim.scenario.schema.formats import EVERY_DEVICE, FORMAT, defaults_of
from cosim.scenario.schema.operator import MAX_BUSES
from cosim.scenario.schema.settings import Settings
from cosim.scenario.schema.system import MAX_FEEDERS, SHARED_TABLES, SystemSettings
from cosim.section import documented_fields

PAGE = Path(__file__).with_name("scenario.md")
INTRODUCTION = f"""\
<!-- Written by make_scenario_reference.py from the schema. -->
# Scenario reference

A scenario is a TOML file. Paths start from its folder, and an unknown key is an error.
`--set KEY=VALUE` overrides any key, as in `controller.method=linear` or `storage.0.kwh=400`.
A *series* is a number, a list with one value a step, or a
[column of a file](#a-series-from-a-file).
Prices and costs are in any one currency. To start from your own model, see
[Your feeder](your-feeder.md).

| Beyond the ranges below, a study may have | At most |
|---|---|
| Feeders, without their `copies` | {MAX_FEEDERS:,} |
| Buses of a feeder | {MAX_FEEDER_BUSES:,} |
| Buses of the operator | {MAX_BUSES:,} |
| Tables and lists within each other | {MAX_DEPTH} |
| Devices | {MAX_DEVICES:,} |
| Devices times `controller.horizon_steps` | {MAX_PLANNED_DEVICE_STEPS:,} |
| Devices times `time.steps` | {MAX_RECORDED_DEVICE_STEPS:,} |
| Series of `[[loads]]` times `time.steps` | {MAX_VALUES:,} |
"""
WORDS = {
    bool: "true or false", int: "whole number", float: "number", str: "text",
    datetime: "date and time", time: "clock time",
}  # fmt: skip
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
# By the ending of a key; the first that fits counts.
UNITS = {
    "cost_per_c2": "per °C², hour and MW", "kwh_per_c": "kWh/°C", "mw_per_hour": "MW/h",
    "per_hour": "share/h", "per_mw2h": "per MW²h", "t_per_mwh": "t/MWh", "per_mwh": "per MWh",
    "energy_price": "per MWh", "reactive_price": "per Mvar and hour", "hours": "h",
    "price": "per MW and hour", "kwh": "kWh", "kw": "kW", "kva": "kVA", "kvar": "kvar",
    "seconds": "s", "s": "s",
    "mw": "MW", "pu": "pu", "minutes": "min", "steps": "steps", "h": "h", "c": "°C",
    "soc": "share", "efficiency": "share", "error": "share", "pv": "share",
}  # fmt: skip
# Tables that inherit keys which another section explains: the base class, and that section.
EXPLAINED_ELSEWHERE = {
    FleetSection: (TableSource, "[a series](#a-series-from-a-file)"),
    KINDS["ev"].spec: (EnergySpec, "[storage](#storage)"),
}


def members(annotation: Any) -> Iterator[Any]:
    """The alternatives of a union, without their annotations."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from members(arguments[0])
    elif arguments and origin not in (list, tuple, dict, Literal):
        for argument in arguments:
            yield from members(argument)
    elif annotation is not NoneType:
        yield annotation


def type_words(annotation: Any) -> str:
    options = list(members(annotation))
    if FileSeries in options:
        return "series"
    words = []
    for option in options:
        origin, arguments = get_origin(option), get_args(option)
        if origin is Literal:
            words.append(", ".join(f"`{json.dumps(word)}`" for word in arguments))
        elif origin in (list, tuple):
            words.append(f"list of {type_words(arguments[0])}")
        else:
            words.append(WORDS.get(option, "table"))
    return " or ".join(words)


def subtable(field: FieldInfo) -> tuple[type[BaseModel], bool] | None:
    """The model of a key that is a table, and whether it is a list of them."""
    option, *others = members(field.annotation)
    listed = get_origin(option) is list
    model = get_args(option)[0] if listed else option
    is_table = not others and isinstance(model, type) and issubclass(model, BaseModel)
    return (model, listed) if is_table else None


def row(key: str, field: FieldInfo, newest: dict[str, Any]) -> str:
    bounds = [
        f"{sign} {value:,.10g}" if abs(value) >= 1 else f"{sign} {value:.3g}"
        for rule in field.metadata
        for name, sign in BOUNDS.items()
        if (value := getattr(rule, name, None)) is not None
    ]
    unit = next((unit for ending, unit in UNITS.items() if f"_{key}".endswith(f"_{ending}")), "")
    if field.annotation is bool or get_origin(field.annotation) is Literal:
        unit = ""
    if field.is_required():
        default = "required"
    elif (value := field.get_default(call_default_factory=True)) in (None, [], {}):
        default = ""
    else:
        default = f"`{json.dumps(value)}`"
    if key in newest:
        default = f"`{json.dumps(newest[key])}`; in format 1, {default}"
    meaning = " ".join((field.description or "").split()).replace("|", "\\|")
    kind = ", ".join([type_words(field.annotation), *bounds])
    return f"| `{key}` | {kind} | {unit} | {default} | {meaning} |"


def own_fields(model: type[BaseModel], about: str) -> tuple[dict[str, FieldInfo], str]:
    """The keys that need a row, and the section's introduction, which names any others."""
    fields = documented_fields(model)
    if issubclass(model, DeviceSpec):
        fields = {k: field for k, field in fields.items() if k not in DeviceSpec.model_fields}
    if model not in EXPLAINED_ELSEWHERE:
        return fields, about
    base, place = EXPLAINED_ELSEWHERE[model]
    names = ", ".join(f"`{key}`" for key in fields if key in base.model_fields)
    own = {key: field for key, field in fields.items() if key not in base.model_fields}
    return own, f"{about} These keys are as for {place}: {names}."


def section(
    title: str, fields: dict[str, FieldInfo], about: str = "", prefix: str = ""
) -> Iterator[str]:
    yield f"\n## {title}\n"
    if about:
        yield f"{' '.join(about.split())}\n"
    yield "| Key | Value | Unit | Default | Meaning |\n|---|---|---|---|---|"
    newest = defaults_of(FORMAT, EVERY_DEVICE if "balanced" in fields else prefix.rstrip("."))
    yield from (row(key, field, newest) for key, field in fields.items() if not subtable(field))
    for key, field in fields.items():
        if found := subtable(field):
            model, listed = found
            heading = f"`[[{prefix}{key}]]`" if listed else f"`[{prefix}{key}]`"
            yield from section(
                heading, *own_fields(model, field.description or ""), f"{prefix}{key}."
            )


def reference() -> str:
    shared = documented_fields(DeviceSpec)
    lines = [INTRODUCTION.rstrip(), *section("Top level", documented_fields(Settings))]
    lines += section("Every device", shared, "These keys go with each kind below.")
    for name, kind in KINDS.items():
        needs = " ".join(f"Reads `weather.{key}`." for key in kind.weather)
        lines += section(f"`[[{name}]]`", *own_fields(kind.spec, needs))
    lines += section(
        "A series from a file", documented_fields(FileSeries), "See [Series](series.md)."
    )
    system = {
        k: field for k, field in documented_fields(SystemSettings).items() if k not in SHARED_TABLES
    }
    tables = ", ".join(f"`[{name}]`" for name in SHARED_TABLES)
    about = f"A file with `[[feeders]]` has these keys, and {tables} as above."
    lines += section("A system of feeders", system, about)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8", newline="\n")
