"""Saves charts as pictures for print, with a browser that is already on the machine."""

import asyncio
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.content import Chart
from cosim.report.writing import charts_of, up_to_date
from cosim.store.base import Stored

FORMATS = ("png", "svg", "pdf")
_PNG_SCALE = 3
_NARROW_PX, _LEGEND_ROW_PX = 520, 18
_INSTEAD = "Or use the PNG and SVG buttons above each chart of report.html."
# A browser calls home when it starts, unless told not to.
_OFFLINE = ("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")


def save_all(results: Stored, ending: str) -> Path:
    """Every chart of the report, in the result's folder `images`."""
    folder, figures = results._folder.claim("images"), {}
    items = (
        item
        for section in charts_of(results).page(up_to_date(results)).sections
        for item in section.items
    )
    for chart in (item for item in items if isinstance(item, Chart)):
        for place, (label, figure) in enumerate(chart.variants.items(), start=1):
            which = f"-{place}-{re.sub(r'[^A-Za-z0-9]+', '_', label)[:40]}"
            figures[folder / f"{chart.name}{which * (len(chart.variants) > 1)}.{ending}"] = figure
    save_images(figures)
    return folder


def save_images(
    figures: Mapping[Path, go.Figure], width: int = 900, height: int | None = None
) -> None:
    """Each path's ending gives its format. Sizes are in CSS pixels; a PNG has three to each."""
    for path in figures:
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{path}: not a picture's name. End it in .png, .svg or .pdf.")
    with ThreadPoolExecutor(1) as thread:  # in Jupyter, this thread already has an event loop
        thread.submit(asyncio.run, _draw(figures, width, height)).result()


async def _draw(figures: Mapping[Path, go.Figure], width: int, height: int | None) -> None:
    async with _browser() as browser:
        for path, figure in figures.items():
            kind = path.suffix[1:].lower()
            still = _for_print(figure, width)
            options = {
                "format": kind,
                "width": width,
                "height": height or still["layout"]["height"],
                "scale": _PNG_SCALE if kind == "png" else 1,
            }
            content = await browser.calc_fig(still, opts=options)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def _browser() -> Any:
    try:
        from choreographer.browsers import Chromium
        from kaleido import Kaleido
        from kaleido.errors import ChromeNotFoundError
    except ImportError:
        raise InputError(
            f'saving a picture needs kaleido: in a clone, pip install ".[images]". {_INSTEAD}'
        ) from None

    class Offline(Chromium):
        def get_cli(self) -> list[str]:
            return [*super().get_cli(), *_OFFLINE]

    try:
        return Kaleido(mathjax=False, browser_cls=Offline)  # MathJax would come from the internet
    except ChromeNotFoundError:
        raise InputError(
            "saving a picture needs Chrome, Chromium or Edge, and none was found. Install one, or "
            f"name it in the variable BROWSER_PATH. {_INSTEAD}"
        ) from None


def _for_print(figure: go.Figure, width: int) -> dict[str, Any]:
    """A slider gives way to the label of its position. A narrow chart is set as on a phone."""
    still: dict[str, Any] = figure.to_dict()
    layout = still["layout"]
    layout.setdefault("height", 450)
    if width < _NARROW_PX:
        layout["font"] = {"size": 11} | layout.get("font", {})
        layout["margin"] = {"l": 40, "r": 8} | layout.get("margin", {})
        names = [trace.name or "" for trace in figure.data if trace.showlegend is not False]
        rows = sum(name.count("<br>") + 1 for name in names)
        layout["height"] += _LEGEND_ROW_PX * max(rows - 2, 0)
        for bar in filter(None, (t.get("marker", {}).get("colorbar") for t in still["data"])):
            bar |= {"orientation": "h", "y": -0.14, "yanchor": "top"}
            bar["title"] = bar.get("title", {}) | {"side": "bottom"}
    for slider in layout.pop("sliders", ()):
        label = slider["steps"][slider.get("active", 0)]["label"]
        # As the legend's title, it has room of its own at any width.
        title = {"text": label, "side": "top", "font": {"size": 12}}
        layout |= {"showlegend": True, "legend": {"title": title} | layout.get("legend", {})}
    return still
