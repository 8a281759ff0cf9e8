"""The `[feeder]` and `[[loads]]` tables of a scenario file."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cosim.grid.watch import Across
from cosim.readers.series import Series
from cosim.section import Section, as_list, key_error


class FeederSection(Section):
    master: str = Field(min_length=1)
    """The OpenDSS master file, or a published feeder such as `ieee123`."""
    load: Series = 1.0
    """Multiplies the model's own LoadMult."""
    load_shapes: Literal["none", "daily", "yearly"] = "none"
    """Which of the model's own shapes its elements follow."""
    adopt: list[Literal["pv", "storage"]] = Field(default_factory=list)
    """Control the model's own PVSystem and Storage elements."""
    source_pu: Series | None = None
    """The source's voltage. Further sources move in proportion. Default: the model's."""
    v_min_pu: float = Field(0.95, ge=0, lt=2)
    """The lowest voltage allowed."""
    v_max_pu: float = Field(1.05, gt=0, le=10)
    """The highest voltage allowed."""
    voltage_across: Across = "auto"
    """`auto` watches phase to neutral where there is one, and phase to phase without a ground."""
    line_limits: bool = True
    """Keep each conductor within its line's NormAmps."""
    transformer_limits: bool = False
    """Keep the current of each transformer winding within its normal rating."""
    line_amps: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Another NormAmps by line, as `{ l12 = 600 }`."""
    transformer_kva: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Another normal rating (NormHkVA) by transformer."""
    max_unbalance: float = Field(0.0, ge=0, le=0.2)
    """The most negative- over positive-sequence voltage at three-phase buses. 0 means none."""
    max_import_kw: Series | None = None
    """The most that any command may import."""
    max_export_kw: Series | None = None
    """The most that any command may export."""
    limits: Literal["no_worse", "strict"] = "no_worse"
    """`no_worse` widens a limit that is broken with every device at zero to its value there."""
    controls: Literal["between_steps", "frozen", "live", "off"] = "between_steps"
    """Regulators and capacitors act before each plan, once at the start, on the dispatch too, or
    never. A script's ControlMode=Off makes `off` the default."""

    _adopt_as_list = field_validator("adopt", mode="before")(as_list)

    @field_validator("line_amps", "transformer_kva")
    @classmethod
    def _fold_names(cls, ratings: dict[str, float]) -> dict[str, float]:
        """OpenDSS ignores case. So the later of two spellings, which is an override's, counts."""
        return {name.lower(): rating for name, rating in ratings.items()}

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise key_error("v_min_pu", f"must be below v_max_pu ({self.v_max_pu:g}).")
        return self


class LoadsSection(Section):
    name: list[str] = Field(["*"], min_length=1)
    """The loads, by name or by a pattern such as `"house_*"`."""
    load_class: int | None = None
    """Of those, only the ones with this OpenDSS `class`."""
    factor: Series | None = None
    """Multiplies each load's kW and kvar. `{name}` in a file series stands for the load's name."""
    kw: Series | None = None
    """Or each load's power, at its own power factor. `feeder.load` multiplies it."""

    _name_as_list = field_validator("name", mode="before")(as_list)

    @model_validator(mode="after")
    def _check_quantity(self) -> Self:
        if (self.factor is None) == (self.kw is None):
            raise key_error("factor", "give either factor or kw.")
        return self
