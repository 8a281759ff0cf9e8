"""The devices that a scenario asks for: its own tables, fleet files, and kinds of the user's."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from datetime import datetime, time
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args, get_origin

from pydantic import ValidationError

from cosim.devices import KINDS
from cosim.devices.base import RESPONSE_KEYS, DeviceKind, DeviceSpec
from cosim.devices.ev import EvSpec, stays_outside
from cosim.errors import CosimWarning, InputError, did_you_mean
from cosim.readers.records import read_records
from cosim.readers.tables import fold
from cosim.scenario.document import is_adopted
from cosim.scenario.placement import Entry
from cosim.scenario.schema.fleet import FleetSection
from cosim.scenario.schema.settings import Settings
from cosim.scenario.user_code import UserCode
from cosim.scenario.validation import blaming, describe, validated
from cosim.timeline import Timeline

Kinds: TypeAlias = Mapping[str, type[DeviceKind[Any]]]

_TEXT_COLUMNS = ("kind", "name", "bus", "facility")


def load_kinds(references: Any, folder: Path) -> dict[str, UserCode]:
    """The code behind the `[kinds]` table."""
    if not isinstance(references, dict):
        raise InputError('kinds: must be a table, with lines such as heater = "heater.py:Heaters".')
    codes = {}
    for name, reference in references.items():
        with blaming(f"kinds.{name}"):
            if name in KINDS or name in Settings.model_fields:
                raise InputError("cosim uses this name itself. Choose another.")
            if not (name.isascii() and name.isidentifier()):
                raise InputError("a kind's name is letters, digits and _. Rename it.")
            codes[name] = UserCode.load(reference, folder)
            _check_kind(codes[name].get(), codes[name].name)
    return codes


def _check_kind(kind: Any, name: str) -> None:
    if not (isinstance(kind, type) and issubclass(kind, DeviceKind)):
        raise InputError(f"{name} must be a subclass of cosim.devices.base.DeviceKind.")
    spec = getattr(kind, "spec", None)
    if not (isinstance(spec, type) and issubclass(spec, DeviceSpec)):
        raise InputError(f"{name}.spec must be a subclass of cosim.devices.base.DeviceSpec.")
    if inspect.isabstract(kind):
        raise InputError(f"{name} must define {', '.join(sorted(kind.__abstractmethods__))}.")
    if unknown := set(kind.weather) - {"pv", "outdoor_c"}:
        raise InputError(f'{name}.weather names "{min(unknown)}". Choose from pv, outdoor_c.')


def listed_entries(document: Mapping[str, Any], kinds: Kinds) -> Iterator[Entry]:
    for kind in kinds:
        tables = document.get(kind, [])
        if not isinstance(tables, list):
            raise InputError(f"{kind}: write [[{kind}]], with double brackets, above each entry.")
        for index, table in enumerate(tables):
            if not (is_adopted(document, kind) and is_amendment(table)):
                yield make_entry(f"{kind}[{index}]", kind, table, kinds)


def is_amendment(table: Any) -> bool:
    """Whether a table changes the keys of adopted devices, since it places none of its own."""
    return isinstance(table, dict) and "name" in table and not table.keys() & {"bus", "count"}


def make_entry(key: str, kind: str, table: Any, kinds: Kinds) -> Entry:
    group = kinds[kind]
    if isinstance(table, dict) and "file" in table.keys() - group.spec.model_fields.keys():
        raise InputError(f'{key}.file: name a table of devices under [[fleet]], kind = "{kind}".')
    spec: DeviceSpec = validated(group.spec, table, key)
    if shared := set(spec.plant) & set(DeviceSpec.model_fields) - set(RESPONSE_KEYS):
        raise InputError(f"{key}.plant.{min(shared)}: only parameters can differ. Remove it.")
    try:
        spec.in_plant()
    except ValidationError as error:
        raise InputError(describe(error, f"{key}.plant")) from None
    return Entry(key, kind, spec)


def fleet_entries(
    fleet: FleetSection, kinds: Kinds, folder: Path, timeline: Timeline, steps: int
) -> list[Entry]:
    """One entry for each row of a table. `steps` is how far the study's plans can see."""
    path = fleet.path(folder)
    keys = dict.fromkeys(key for kind in kinds.values() for key in kind.spec.model_fields)
    del keys["plant"]
    columns = ["kind", *keys, *(f"plant.{key}" for key in keys)]
    if unknown := fleet.defaults.keys() - {*keys, "plant"}:
        raise InputError(f"defaults.{min(unknown)}: unknown key.{did_you_mean(min(unknown), keys)}")
    ignored = {fold(header) for header in fleet.ignore}
    text_columns = (*_TEXT_COLUMNS, *fleet.ignore)
    time_columns = [
        header
        for kind in kinds.values()
        for key, field in kind.spec.model_fields.items()
        if {datetime, time} & set(_leaves(field.annotation))
        for header in (key, f"plant.{key}")
    ]
    period = timeline.start, timeline.time_of(steps)
    records = read_records(
        path, fleet, columns, text_columns=text_columns, time_columns=time_columns, period=period
    )
    entries = []
    for row, record in records:
        place = f"{path.name}, row {row}"
        cells = {header: cell for header, cell in record.items() if fold(header) not in ignored}
        for header in (header for header in cells if header not in columns):
            raise InputError(
                f'{path.name}: unknown column "{header}".{did_you_mean(header, columns)} '
                f'Rename it, or set ignore = ["{header}"].'
            )
        with blaming(place):
            kind = _kind_named(cells.pop("kind", fleet.kind), kinds)
            spec, stated = kinds[kind].spec, fleet.defaults | cells
            if issubclass(spec, EvSpec) and stays_outside(stated, timeline, steps):
                entries.append(_absent_entry(place, kind, stated))
                continue
            table = _row_table(cells, fleet.defaults, spec)
        entries.append(make_entry(f"{place}: {kind}", kind, table, kinds))
    if all(entry.absent for entry in entries):
        message = (
            f"{path.name}: none of its {len(entries):,} sessions lies in the study, which starts "
            f"at {timeline.start:%Y-%m-%d %H:%M}. Check time.start and the table's dates."
        )
        warnings.warn(message, CosimWarning, stacklevel=2)
    return entries


def _absent_entry(key: str, kind: str, stated: Mapping[str, Any]) -> Entry:
    count = stated.get("count")
    spec = DeviceSpec.model_construct(
        name=stated.get("name"),
        bus=stated.get("bus"),
        count=count if isinstance(count, int) else None,
    )
    return Entry(key, kind, spec, absent=True)


def _kind_named(word: object, kinds: Kinds) -> str:
    if word is None:
        raise InputError(f"no kind. Add a kind column, or set kind to one of {', '.join(kinds)}.")
    for kind in kinds:
        if fold(kind) == fold(str(word)):
            return kind
    raise InputError(f'no kind "{word}". Choose from {", ".join(kinds)}.')


def _row_table(
    cells: Mapping[str, object], defaults: Mapping[str, Any], spec: type[DeviceSpec]
) -> dict[str, Any]:
    table = {key: value for key, value in defaults.items() if key in spec.model_fields}
    for header, cell in cells.items():
        key = header.removeprefix("plant.")
        if key not in spec.model_fields:
            raise InputError(f'"{header}" is no key of this kind. Leave its cell blank.')
        types = set(_leaves(spec.model_fields[key].annotation)) - {type(None)}
        if isinstance(cell, str) and types <= {int, float}:
            raise InputError(f'"{cell}" under "{header}" is not a number. Write only the number.')
        words = {fold(word): word for word in types if isinstance(word, str)}
        value = words.get(fold(cell), cell) if isinstance(cell, str) else cell
        if key == header:
            table[key] = value
        else:
            table["plant"] = {**table.get("plant", {}), key: value}
    return table


def _leaves(annotation: Any) -> Iterator[Any]:
    """The plain types and literal words of an annotation."""
    if get_origin(annotation) is Literal:
        yield from (word if isinstance(word, str) else type(word) for word in get_args(annotation))
    elif hasattr(annotation, "__metadata__"):
        yield from _leaves(annotation.__origin__)
    elif arguments := get_args(annotation):
        for argument in arguments:
            yield from _leaves(argument)
    else:
        yield annotation
