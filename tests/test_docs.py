"""The manual's commands and examples run, and what it points to exists."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from cosim.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(page):
    """Those that need no cluster of the reader's own; tests/studies/sweep starts one."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [line for line in lines if line.startswith("cosim ") and "--scheduler" not in line]


def pages_with(content):
    pages = [page for page in PAGES if content(page)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with(commands)
def test_commands_run(page, tmp_path, monkeypatch, request):
    if page.name == "README.md":
        feeders = request.getfixturevalue("shared") / "data/feeders"
        monkeypatch.setenv("COSIM_DATA", str(feeders))
    (tmp_path / "path/to").mkdir(parents=True)
    shutil.copy(ROOT / "scenarios/feeders/tiny.dss", tmp_path / "path/to/Master.dss")
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        assert main(shlex.split(command, comments=True)[1:]) == 0, command
    assert list(tmp_path.glob("**/report.html"))


@pages_with(lambda page: blocks(page, "python"))
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), {})


@pages_with(lambda page: blocks(page, "toml"))
def test_scenario_fragments_are_toml(page):
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pages_with(Path.exists)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_each_equation_is_where_the_method_page_says():
    places = re.findall(
        r"(?:`(\w+)` in )?`(\S+\.py)`", (ROOT / "docs/method.md").read_text("utf-8")
    )
    assert len(places) > 15
    for name, file in places:
        source = (ROOT / "cosim" / file).read_text("utf-8")
        assert not name or re.search(rf"(def|class) {name}\b", source), (name, file)
