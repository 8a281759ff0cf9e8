"""Where a table comes from, and the keys that say how to read it."""

import os
import re
from collections.abc import Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd
from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    field_validator,
    model_validator,
)

from cosim.errors import InputError, did_you_mean
from cosim.readers.table_files import Sheet, load_sheets
from cosim.readers.table_pandas import PandasData
from cosim.section import Section


class TableSource(Section):
    """The keys that series and fleets share. From Python, `file` may be a pandas object."""

    file: str = Field(min_length=1)
    """A CSV, Excel or Parquet file, by its path from the scenario's folder."""
    sheet: str | None = None
    """The workbook's sheet. By default, the visible sheets that have the wanted columns."""
    where: dict[str, str] = Field(default_factory=dict)
    """Picks rows, as in `{ Name = "CAPITL" }`. A `*` stands for any text."""
    zone: str | None = None
    """Zone of stamps without an offset: "UTC", "-07:00", "Europe/Paris". Default: the provider's
    if the file shows it, else `time.zone`."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February. Needed only if no date in the file tells."""
    missing: list[float] = Field(default_factory=list)
    """Numbers that stand for a missing value, as in `[-9999]`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only if no number in the file tells what 1,234 means."""
    separator: str | None = Field(default=None, pattern=r"^[\t !#-~]$")
    """The character between the cells of a text file. Found by default."""
    encoding: str | None = None
    """The encoding of a text file, such as "cp1251". Found by default."""

    _data: PandasData | None = PrivateAttr(default=None)

    @property
    def is_file(self) -> bool:
        return self._data is None

    def path(self, folder: Path) -> Path:
        """Where the file lies; for a pandas object, what messages call it."""
        return locate(self.file, folder) if self._data is None else Path(self._data.kind)

    def sheets(self, path: Path) -> tuple[Sheet, ...]:
        if self._data is None:
            return load_sheets(path, self.encoding, self.separator)
        return (self._data.sheet,)

    @model_validator(mode="wrap")
    @classmethod
    def _hold_pandas(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        table = {"file": given} if isinstance(given, pd.Series | pd.DataFrame) else given
        if not isinstance(table, Mapping):
            return validate(table)
        if not isinstance(table.get("file"), pd.Series | pd.DataFrame):
            return validate(table)
        data = PandasData(table["file"])
        source = validate({**table, "file": str(data)})
        source._data = data
        return source

    @field_validator("file", mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("column", "sheet", mode="before", check_fields=False)
    @classmethod
    def _name_as_text(cls, value: object) -> object:
        return str(value) if type(value) in (int, float) else value

    @field_validator("where", mode="before")
    @classmethod
    def _cells_as_text(cls, value: object) -> object:
        if not isinstance(value, Mapping):
            return value
        return {k: str(v) if isinstance(v, int | float) else v for k, v in value.items()}

    @field_validator("time", "missing", mode="before", check_fields=False)
    @classmethod
    def _one_as_list(cls, value: object) -> object:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        if value is not None:
            zone_named(value)
        return value


def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as "-07:00" or "UTC+1"."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    fixed = re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name.upper())
    if fixed:
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones())
        raise ValueError(
            f'"{name}" is not a zone like "America/Chicago", "UTC" or "-07:00".{hint}'
        ) from None


def locate(file: str, folder: Path) -> Path:
    if file.startswith("pvlib:"):
        pvlib = find_spec("pvlib")  # Importing it takes a second.
        if pvlib is None or pvlib.origin is None:
            raise InputError(f"{file}: pvlib is not installed. Install it, or give a path.")
        folder, file = Path(pvlib.origin).parent / "data", file.removeprefix("pvlib:")
    path = folder
    for part in Path(file.replace("\\", "/")).parts:
        path = _child(path, part)
    return path


def _child(folder: Path, name: str) -> Path:
    """Letter case counts only where it must, so that a scenario from Windows works anywhere."""
    try:
        if not (folder / name).exists():
            alike = [path for path in folder.iterdir() if path.name.casefold() == name.casefold()]
            if len(alike) == 1:
                return alike[0]
    except OSError:
        pass  # Reading the file will say what is wrong.
    return folder / name
