"""Numbers as spreadsheets show them: decimal commas, grouped thousands, currency, per cent."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_WITH_MARK = {
    mark: rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{2,3}})*[{group}][0-9]{{3}})"
    rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}%?"
    for mark, group in (".,", ",.")
}
_EITHER_MARK = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}%?"
_SPACES = " \u00a0\u202f\u2009"


def matches(text: "pd.Series[str]", pattern: str) -> NDArray[np.bool_]:
    """Which cells match the whole pattern."""
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool)


def _plain(text: "pd.Series[str]") -> "pd.Series[str]":
    if matches(text, r"[0-9.,eE+-]*[0-9]|").all():
        return text
    for pattern, replacement in (
        (r'^="(.*)"$|^\'', r"\1"),
        (f"[{_SPACES}]*[$€£¥][{_SPACES}]*", ""),
        ("[\u2212\u2013]", "-"),
        (f"[{_SPACES}]+%$", "%"),
        (r"^\(([0-9.,]+)\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
        *[(f"([0-9])[{_SPACES}'\u2019]([0-9]{{3}})\\b", r"\1\2")] * 2,
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def is_number(text: "pd.Series[str]") -> NDArray[np.bool_]:
    """Which cells are numbers under either decimal mark."""
    return matches(_plain(text), "|".join(_WITH_MARK.values()))


def depends_on_mark(text: "pd.Series[str]") -> NDArray[np.bool_]:
    """Which cells, like 1,234, are a different number under each decimal mark."""
    return matches(_plain(text), _EITHER_MARK)


def shown_mark(columns: Iterable["pd.Series[str]"]) -> str | None:
    """The decimal mark of the cells that can be read in one way only, if most of them agree."""
    lead_of_point = 0
    for text in map(_plain, columns):
        lead_of_point += int(matches(text, _WITH_MARK["."]).sum())
        lead_of_point -= int(matches(text, _WITH_MARK[","]).sum())
    return None if lead_of_point == 0 else "." if lead_of_point > 0 else ","


def parse_numbers(text: "pd.Series[str]", mark: str) -> NDArray[np.float64]:
    """Correctly rounded values; NaN where a cell is not a finite number."""
    text = _plain(text)
    valid = matches(text, _WITH_MARK[mark])
    digits = text[valid].str.replace("," if mark == "." else ".", "").str.replace(",", ".")
    divisor = np.where(digits.str.endswith("%").to_numpy(dtype=bool), 100, 1)
    values = np.full(len(text), np.nan)
    values[valid] = digits.str.rstrip("%").to_numpy(dtype=object).astype(float) / divisor
    return np.where(np.isfinite(values), values, np.nan)
