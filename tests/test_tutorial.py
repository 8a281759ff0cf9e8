"""The tutorial, followed from top to bottom, prints what its page shows."""

import io
import re
import runpy
import shlex
import shutil
import tomllib
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest
from pytest import approx

import cosim
from cosim.cli import main

DOCS = Path(__file__).parents[1] / "docs"
FILES = DOCS / "examples/tutorial"
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def follow(folder):
    """Each block of output that the page shows, with what the block before it printed."""
    names, pairs, printed = {}, [], io.StringIO()
    for number, (language, block) in enumerate(BLOCKS):
        if language == "text":
            pairs.append((block, printed.getvalue()))
        printed = io.StringIO()
        with redirect_stdout(printed):
            if language == "sh":
                for command in block.splitlines():
                    assert main(shlex.split(command)[1:]) == 0, command
            elif language == "python":
                (script := folder / f"block_{number}.py").write_text(block, encoding="utf-8")
                names = runpy.run_path(str(script), names)
    return pairs


def words(line):
    return NUMBER.sub("#", line).split()


def assert_reads_as(shown, printed):
    """A number may differ in its last digit, or by the solver's tolerance."""
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        found = next((one for one in lines if words(one) == words(line)), None)
        assert found is not None, f"{line!r} is not in:\n{printed}"
        for stated, value in zip(NUMBER.findall(line), NUMBER.findall(found), strict=True):
            last_digit = 10.0 ** -len(stated.partition(".")[2]) if "." in stated else 0
            assert float(value) == approx(float(stated), rel=1e-3, abs=last_digit), line


def test_the_scenario_on_the_page_is_the_file():
    (shown,) = (block for language, block in BLOCKS if language == "toml")
    assert tomllib.loads(shown) == tomllib.loads((FILES / "village.toml").read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
@pytest.mark.slow
def test_it_prints_and_finds_what_the_page_says(tmp_path):
    folder = Path(shutil.copytree(FILES, tmp_path / "tutorial"))
    with chdir(folder):
        pairs = follow(folder)
    assert len(pairs) == 6
    for shown, printed in pairs:
        assert_reads_as(shown, printed)

    mpc = cosim.load_results(folder / "results/mpc")
    kw = mpc.setpoints.groupby(["device", "step"])[["p_kw", "q_kvar"]].sum()
    assert kw.p_kw["battery"].idxmin() in range(11, 15) and kw.p_kw["battery"][19] > 390
    assert kw.q_kvar["solar"][12] < 0 and mpc.summary["curtailed_mwh"] < 0.01
    comparison = cosim.load_results(folder / "results/compare")
    assert len(comparison.warnings) == 3 and (comparison.folder / "report.html").is_file()
