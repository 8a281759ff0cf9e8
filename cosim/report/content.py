"""What a report says. All text here is plain: the page escapes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from cosim.store.findings import Finding, Level

if TYPE_CHECKING:
    import plotly.graph_objects as go


@dataclass(frozen=True)
class Verdict:
    level: Level
    text: str
    """The answer, in one sentence."""
    findings: Sequence[Finding] = ()


@dataclass(frozen=True)
class Headline:
    """A large figure at the top of the page. Four fill a row."""

    label: str
    value: str
    unit: str = ""
    detail: str = ""
    level: Level = "note"


@dataclass(frozen=True)
class Chart:
    name: str
    """As in `plot_<name>`. It is also the chart's id on the page."""
    title: str
    caption: str
    figure: "go.Figure | Mapping[str, go.Figure]"
    """Several figures, by label, get a menu. Menus that share a label switch together."""
    half: bool = False
    """Whether two such charts may stand side by side on a wide screen."""

    @property
    def variants(self) -> "Mapping[str, go.Figure]":
        return self.figure if isinstance(self.figure, Mapping) else {"": self.figure}


@dataclass(frozen=True)
class PageTable:
    """Column names are shown as they are, so they carry the units. The index is not shown."""

    title: str
    rows: pd.DataFrame
    caption: str = ""
    folded: bool = False
    """Whether it opens only on a click."""
    decimals: int | None = None
    """Of every fraction. The default is five significant digits."""


@dataclass(frozen=True)
class PageSection:
    """One without items is left out."""

    title: str
    items: Sequence[Chart | PageTable]


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    verdict: Verdict
    headlines: Sequence[Headline] = ()
    sections: Sequence[PageSection] = ()
