"""The `[helics]` table of a scenario file."""

from pydantic import Field

from cosim.section import Section


class HelicsSection(Section):
    config: str = Field(min_length=1)
    """HELICS's own JSON or TOML file. The `info` of each entry names what it carries."""
    wait_seconds: float = Field(default=60, ge=1, le=1e6)
    """How long to wait for the federation, on the wall clock, before the run stops."""
    reply_seconds: float = Field(default=0, ge=0)
    """The simulated time from an offer to the reading of `command_kw`. At 0, a step takes the
    last command published before it begins."""
