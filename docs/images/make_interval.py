"""Draws interval.png from a run of the bundled `paper` scenario: a new one, or the folder given."""

import sys
from pathlib import Path

from PIL import Image

import cosim

results = cosim.load_results(sys.argv[1]) if sys.argv[1:] else cosim.run("paper", report=False)
path = results.save_plot("interval", Path(__file__).with_name("interval.png"), height=440)
with Image.open(path) as large:
    small = large.convert("RGB").reduce(2).quantize(96, Image.Quantize.MAXCOVERAGE)
small.save(path, optimize=True)
