"""Saves charts as pictures for print, with a browser that is already on the machine."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.errors import InputError

FORMATS = ("png", "svg", "pdf")
_PNG_SCALE = 3
_INSTEAD = "Or use the PNG and SVG buttons above each chart of report.html."


def save_images(figures: Mapping[Path, Any], width: int, height: int | None = None) -> None:
    """Each path's ending gives its format. Sizes are in CSS pixels; a PNG has three to each."""
    for path in figures:
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{path}: not a picture's name. End it in .png, .svg or .pdf.")
    try:
        import kaleido
        from kaleido.errors import ChromeNotFoundError
    except ImportError:
        raise InputError(
            f'saving a picture needs kaleido: in a clone, pip install ".[images]". {_INSTEAD}'
        ) from None
    for path, figure in figures.items():
        kind = path.suffix[1:].lower()
        options = {
            "format": kind,
            "width": width,
            "height": height or figure.layout.height or 450,
            "scale": _PNG_SCALE if kind == "png" else 1,
        }
        try:
            # Without MathJax, which kaleido would fetch from the internet.
            content = kaleido.calc_fig_sync(figure, opts=options, kopts={"mathjax": False})
        except ChromeNotFoundError:
            raise InputError(
                "saving a picture needs Chrome, Chromium or Edge, and none was found. Install "
                f"one, or name it in the variable BROWSER_PATH. {_INSTEAD}"
            ) from None
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
