"""The sentences of a verdict, each with how much it should worry the reader."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

Level: TypeAlias = Literal["good", "note", "warning", "bad"]
_RISING: tuple[Level, ...] = ("note", "good", "warning", "bad")


def worst(levels: Iterable[Level]) -> Level:
    return max(levels, key=_RISING.index, default="note")


@dataclass(frozen=True)
class Finding:
    """A sentence or two under the verdict."""

    level: Level
    text: str
    is_caveat: bool = False
    """Whether it qualifies the figures. The level judges only promises and limits."""

    @property
    def needs_attention(self) -> bool:
        return self.is_caveat or self.level in ("warning", "bad")
