"""The `[[simulators]]` tables of a scenario file: other people's mosaik simulators."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from cosim.section import Section, key_error

INPUTS = ("load", "source_pu")
Output = Literal[
    "load_scale", "lower_kw", "base_kw", "upper_kw", "command_kw", "predicted_kw", "actual_kw",
    "v_min_pu", "v_max_pu", "energy_price", "reg_up_price", "reg_down_price",
]  # fmt: skip


class SimulatorSection(Section):
    python: str = Field(min_length=1)
    """Its class, as `module:Class` or `file.py:Class`."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """The arguments of `world.start`."""
    files: dict[str, str] = Field(default_factory=dict)
    """Those arguments that name an input file. The files are kept with the scenario."""
    model: str = Field(min_length=1)
    """The model of which one entity is created."""
    model_parameters: dict[str, Any] = Field(default_factory=dict)
    """The arguments of that entity."""
    feeds: dict[Literal["load", "source_pu"], str] = Field(default_factory=dict)
    """Our inputs, each with the attribute that gives it, as in `{ load = "P" }`."""
    reads: dict[str, Output] = Field(default_factory=dict)
    """Its attributes, each with the column of `steps.csv` that it is sent."""

    @model_validator(mode="after")
    def _check_connected(self) -> Self:
        if not self.feeds and not self.reads:
            raise key_error("feeds", 'missing. Give feeds = { load = "ATTRIBUTE" }, or reads.')
        return self
