"""The tables `[[operator.units]]` and `[[operator.loads]]` of a scenario file."""

from typing import Any, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from cosim.readers.series import Series
from cosim.section import Section, as_list, key_error

UNIT_SERIES = ("available_mw", "forecast_mw", "on")
UNIT_FACTS = ("co2_t_per_mwh", "fuel")


class UnitsSection(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: list[str] = Field(min_length=1)
    """Names, or patterns such as `*_WIND_*`. In a series, `{name}` stands for each name."""
    available_mw: Series | None = None
    """The power that it could give, [in place of its
    range](renewables.md#series-for-units-and-loads)."""
    forecast_mw: Series | None = None
    """What the operator expects of `available_mw` in later steps. Default: the truth."""
    on: Series | None = None
    """Its commitment, 0 or 1, in place of its status in the case."""
    co2_t_per_mwh: float | None = Field(default=None, ge=0, le=10)
    """Its emissions. Default: none."""
    fuel: str | None = Field(default=None, min_length=1, max_length=200)
    """Its group in `fuels.csv`. Default: the case's `genfuel`."""

    @field_validator("name", mode="before")
    @classmethod
    def _one_as_list(cls, given: Any) -> Any:
        return as_list(given)

    @model_validator(mode="after")
    def _check_says_something(self) -> Self:
        if all(getattr(self, key) is None for key in (*UNIT_SERIES, *UNIT_FACTS)):
            keys = ", ".join((*UNIT_SERIES, *UNIT_FACTS))
            raise key_error("name", f"nothing is said of these units. Add one of {keys}.")
        return self


class DemandSection(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    area: list[str] | None = Field(default=None, min_length=1)
    """Areas of the case. Their buses share the demand as in the case."""
    bus: list[str] | None = Field(default=None, min_length=1)
    """Or buses, by name or pattern."""
    mw: Series
    """The demand of each, at the case's power factor. `{name}` stands for the area or the bus."""

    @field_validator("area", "bus", mode="before")
    @classmethod
    def _one_as_list(cls, given: Any) -> Any:
        return as_list(given)

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if (self.area is None) == (self.bus is None):
            raise key_error("area", "name either areas or buses.")
        return self
