"""Runs the notebooks and stores their output, with pictures that GitHub can show.

    python notebooks/refresh.py [NOTEBOOK ...]

The notebooks draw with Plotly, whose figures GitHub leaves blank. So each is stored as a PNG.
That needs cosim's `test` extra, and Chrome, Chromium or Edge.
"""

import argparse
import base64
import io
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import plotly.graph_objects as go
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

from cosim.report.images import save_images

FOLDER = Path(__file__).resolve().parent
PLOTLY = "application/vnd.plotly.v1+json"
CELL_TIMEOUT_S = 600
WIDTH_PX, COLOURS = 820, 128
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def read(path: Path) -> NotebookNode:
    notebook: NotebookNode = nbformat.read(path, as_version=4)  # type: ignore[no-untyped-call]
    return notebook


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs_of(notebook: NotebookNode) -> list[NotebookNode]:
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def warnings_of(notebook: NotebookNode) -> str:
    return "".join(one.text for one in outputs_of(notebook) if one.get("name") == "stderr")


def execute(notebook: NotebookNode, folder: Path) -> None:
    """Run every cell in `folder`, and put the output into `notebook`."""
    # With no folder to search, "python3" is ipykernel in this interpreter, whatever is registered.
    kernel = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), ip="127.0.0.1"
    )
    client = NotebookClient(
        notebook, km=kernel, timeout=CELL_TIMEOUT_S, record_timing=False, coalesce_streams=True
    )
    with TemporaryDirectory() as settings:
        environment = os.environ | {"IPYTHONDIR": settings, "PLOTLY_RENDERER": "plotly_mimetype"}
        client.execute(cwd=str(folder), env=environment, cleanup_kc=True)


def freeze(notebook: NotebookNode) -> None:
    """Replace each Plotly figure by its picture, and drop what depends on the machine."""
    charts = [output for output in outputs_of(notebook) if PLOTLY in output.get("data", {})]
    with TemporaryDirectory() as scratch:
        figures = {
            Path(scratch, f"{place}.png"): go.Figure(chart.data[PLOTLY], skip_invalid=True)
            for place, chart in enumerate(charts)
        }
        save_images(figures, WIDTH_PX)
        for chart, path in zip(charts, figures, strict=True):
            chart.data = {"image/png": base64.b64encode(compact_png(path)).decode()}
            chart.metadata = {}
    notebook.metadata = METADATA
    for cell in code_cells(notebook):
        cell.metadata = {}


def compact_png(path: Path) -> bytes:
    """At the screen's resolution and with a palette, a chart takes a tenth of the room."""
    with Image.open(path) as picture:
        size = (WIDTH_PX, round(picture.height * WIDTH_PX / picture.width))
        small = picture.convert("RGB").resize(size, Image.Resampling.BOX)
    content = io.BytesIO()
    palette = small.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    palette.save(content, "png", optimize=True)
    return content.getvalue()


def refresh(path: Path) -> None:
    notebook = read(path)
    with TemporaryDirectory() as folder:
        execute(notebook, Path(folder))
    if warnings := warnings_of(notebook):
        raise SystemExit(f"{path.name} is left as it was, because it warns:\n{warnings}")
    freeze(notebook)
    text = nbformat.writes(notebook)  # type: ignore[no-untyped-call]
    path.write_text(text + "\n", encoding="utf-8", newline="\n")
    print(f"{path.name}: {path.stat().st_size / 1e3:.0f} kB")


def main() -> None:
    parser = argparse.ArgumentParser(description="Run notebooks and store their output.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all the lessons")
    for path in parser.parse_args().notebooks or sorted(FOLDER.glob("*.ipynb")):
        refresh(path)


if __name__ == "__main__":
    main()
