"""Finds a study's charts, and writes its report."""

from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from types import ModuleType

from cosim.store.base import Stored
from cosim.store.run import StoredRun


def charts_of(results: Stored) -> ModuleType:
    return import_module(f"cosim.report.{results.summary['study']}")


def up_to_date(results: Stored) -> Stored:
    """What the charts and the page are given."""
    return results._upgraded if isinstance(results, StoredRun) else results


def write_report(results: Stored) -> Path:
    """Write `report.html` in the result folder, and return its path."""
    from cosim.report.rendering import render_page
    from cosim.report.sketch import sketching

    with sketching() if isinstance(results, StoredRun) else nullcontext():
        page = charts_of(results).page(up_to_date(results))
    text = render_page(page, results.summary)
    path = results._folder.claim("report.html")
    path.write_text(text, encoding="utf-8", newline="\n")
    return path
