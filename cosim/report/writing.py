"""Finds a study's charts, and writes its report."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from cosim.store.base import Stored


def charts_of(results: Stored) -> ModuleType:
    return import_module(f"cosim.report.{results.summary['study']}")


def write_report(results: Stored) -> Path:
    """Write `report.html` in the result folder, and return its path."""
    from cosim.report.rendering import render_page

    text = render_page(charts_of(results).page(results), results.summary)
    path = results._folder.claim("report.html")
    path.write_text(text, encoding="utf-8", newline="\n")
    return path
