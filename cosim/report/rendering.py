"""Turns a report's content into HTML."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from cosim.report.content import Chart, Page
from cosim.wording import number

MAX_TABLE_ROWS = 1000
_MARKS = {"good": "\u2713", "note": "i", "warning": "!", "bad": "\u2715"}


def render_page(page: Page, summary: Mapping[str, Any]) -> str:
    """One file that needs no other."""
    from plotly.offline import get_plotlyjs

    return _render("page.html", page=page, summary=summary, plotly_js=get_plotlyjs())


def render_overview(page: Page, **contents: Any) -> str:
    """The verdict and the headlines, to stand inside a notebook."""
    return _render("notebook.html", page=page, **contents)


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("cosim.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"asset": _asset, "marks": _MARKS, "max_rows": MAX_TABLE_ROWS}
    environment.filters |= {"cell": _cell, "figure_json": _figure_json}
    environment.tests["chart"] = lambda item: isinstance(item, Chart)
    return environment


def _asset(name: str) -> str:
    return (files("cosim.report") / "templates" / name).read_text(encoding="utf-8")


def _figure_json(figure: Any) -> str:
    """No text in it can end the script element that holds it."""
    return str(figure.to_json()).replace("<", "\\u003c")


def _cell(value: Any, decimals: int | None = None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not pd.api.types.is_float(value):
        return str(value)
    if decimals is None:
        return number(float(value), 5)
    return f"{round(float(value), decimals) + 0.0:,.{decimals}f}"
