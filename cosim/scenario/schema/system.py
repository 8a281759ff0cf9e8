"""The file of a system of feeders."""

from collections import Counter
from typing import Any, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from cosim.scenario.schema.formats import FORMAT
from cosim.scenario.schema.operator import MAX_COPIES, OperatorSection
from cosim.scenario.schema.settings import MarketSection, TimeSection
from cosim.section import Section, key_error

SHARED_TABLES = ("time", "market", "operator")
MAX_FEEDERS = 1_000


class Member(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field(pattern=r"^[\w-][\w -]*$", max_length=100)
    """Its name in the results and in `--set`: letters, digits, spaces, `_` and `-`."""
    scenario: str | dict[str, Any]
    """A single-feeder scenario: a path from this file's folder, a bundled name, or its tables."""
    bus: str | None = None
    """Where it connects, if the operator has lines or a case."""
    copies: int = Field(default=1, ge=1, le=MAX_COPIES)
    """It stands for this many equal feeders."""
    replaces_demand: bool = False
    """Whether it takes the place of its bus's own load."""
    tap: float = Field(default=1.0, ge=0.5, le=1.5)
    """With `ac`: its `source_pu` is its bus's voltage times this."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Overrides of that scenario's keys, as in `{ "storage.0.kwh" = 400 }`."""

    @field_validator("scenario", mode="before")
    @classmethod
    def _check_scenario(cls, given: Any) -> Any:
        if not isinstance(given, str | dict) or not given:
            raise ValueError(
                f"give a file, a bundled name or a scenario's tables, not {given!r:.60}."
            )
        return given


class SystemSettings(Section):
    format: int = Field(default=1, ge=1, le=FORMAT)
    """The version of this file's format. Each feeder's file has its own."""
    name: str | None = Field(default=None, min_length=1, max_length=200)
    """The system's name in the results. Default: the file's name."""
    seed: int = Field(default=0, ge=0)
    """With each feeder's name, decides its random commands and forecast errors."""
    processes: bool = False
    """Spread the feeders over one process for each core, with the same results."""
    time: TimeSection
    market: MarketSection
    operator: OperatorSection = OperatorSection()
    feeders: list[Member] = Field(min_length=1)

    @field_validator("feeders", mode="before")
    @classmethod
    def _check_count(cls, given: Any) -> Any:
        if isinstance(given, list) and len(given) > MAX_FEEDERS:
            raise ValueError(
                f"there are {len(given):,}; the limit is {MAX_FEEDERS:,}. Let one stand for many "
                "with `copies`."
            )
        return given

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name, count in Counter(member.name for member in self.feeders).items():
            if count > 1:
                raise key_error("feeders", f'{count} are named "{name}". Rename one.')
        return self
