"""Numbers as a reader wants them."""

import math
from collections.abc import Sequence


def number(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, with thousands apart, and a power of ten if tiny."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or abs(value) < 1e-6:
        return f"{value + 0.0:.2g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def rounded(value: float, decimals: int = 6) -> str:
    """As `number`, without the dust that a solver leaves where the answer is zero."""
    return number(round(value, decimals))


def money(value: float) -> str:
    return f"{round(value, 2) + 0.0:,.2f}"


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"
