"""The `[operator]` table of a scenario file."""

from typing import Literal

from pydantic import Field

from cosim.section import Section


class OperatorSection(Section):
    policy: Literal["gaussian", "base", "uniform", "upper", "lower", "corners"] = "gaussian"
    """How the command is picked in the interval."""
    spread: float = Field(0.25, ge=0)
    """For `gaussian`: the standard deviation around the base, as a share of the interval."""
