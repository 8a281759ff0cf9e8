"""The `[[fleet]]` tables of a scenario file."""

from typing import Any

from pydantic import Field, field_validator

from cosim.readers.sources import TableSource
from cosim.section import as_list


class FleetSection(TableSource):
    """A table with a row for each device, and its keys as headers."""

    kind: str | None = None
    """The kind of the rows that have no `kind` cell."""
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Values for blank cells and missing columns, as in `{ kwh = 13.5 }`."""
    ignore: list[str] = Field(default_factory=list)
    """Headers of columns to pass over, such as notes."""

    _ignore_as_list = field_validator("ignore", mode="before")(as_list)
