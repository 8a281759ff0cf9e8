"""Numbers as a reader wants them."""

import math


def number(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, with thousands apart, and a power of ten if tiny."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or abs(value) < 1e-6:
        return f"{value + 0.0:.2g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
