"""The manual's commands and examples run, and what it points to exists."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import cvxpy
import pytest
from markdown_it import MarkdownIt

import cosim
from cosim.cli import main
from cosim.scenario.schema.formats import DEFAULTS_OF_FORMAT_2

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"  # its blocks build on each other; see test_tutorial.py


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


@pages_with(lambda page: page != TUTORIAL and commands(page))
@pytest.mark.slow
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


@pages_with(lambda page: page != TUTORIAL and blocks(page, "python"))
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios/feeders", tmp_path / "scenarios/feeders")
    monkeypatch.chdir(tmp_path)
    for number, block in enumerate(blocks(page, "python")):
        (script := tmp_path / f"example_{number}.py").write_text(block, encoding="utf-8")
        runpy.run_path(str(script))


def test_each_listed_constraint_and_cost_can_be_solved():
    page = (ROOT / "docs/controllers.md").read_text("utf-8")
    lines = re.findall(r"\| `(plan\.(?:require|add_cost)\(.*)` \|", page)
    assert len(lines) == 4

    def hook(plan):
        for trajectory in (plan.lower, plan.base, plan.upper):
            for line in lines:
                exec(line, {"cvxpy": cvxpy, "plan": plan, "trajectory": trajectory})

    scenario = cosim.load_scenario("tiny", {"controller.extend": hook, "time.steps": 1})
    results = cosim.run(scenario, progress=False, report=False)
    assert results.summary["statuses"] == {"ok": 1}
    assert results.setpoints.query("device == 'battery'").p_kw.sum() < 0.01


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


@pages_with(lambda page: "$" in page.read_text("utf-8"))
def test_markdown_leaves_inline_formulas_whole(page):
    """GitHub reads a page as Markdown first, so `_` and `\\,` can be lost from a formula."""
    for block in MarkdownIt().enable("table").parse(page.read_text("utf-8")):
        if block.type == "inline":
            outside_code = re.sub(r"\$`[^`]*`\$|`[^`]*`", "", block.content)
            texts = [child.content for child in block.children if child.type == "text"]
            for formula in re.findall(r"\$[^$]*\$", outside_code):
                assert any(formula in text for text in texts), f"write $`{formula[1:-1]}`$"


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(re.findall(r"^::: cosim\.(\w+)$", page, re.MULTILINE)) == set(cosim.__all__)


def test_the_page_on_formats_has_every_default_that_differs():
    page = (ROOT / "docs/format-2.md").read_text("utf-8")
    rows = re.findall(r"^\| [^|]*?`(?:\w+\.)?(\w+)` \| [^|]+ \| `(.*?)` \|", page, re.MULTILINE)
    stated = tomllib.loads("\n".join(f"{key} = {value}" for key, value in rows))
    assert stated == {k: v for table in DEFAULTS_OF_FORMAT_2.values() for k, v in table.items()}


def test_the_diagram_of_folders_is_what_the_linter_enforces():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = [row.split(" | ") for row in project["tool"]["importlinter"]["contracts"][0]["layers"]]
    diagram = blocks(ROOT / "docs/architecture.md", "text")[0]
    rows = [re.findall(r"(?:^|  )(\w+)(?:/|\.py)", line) for line in diagram.splitlines()]
    assert [row for row in rows if row] == layers[:-2]  # the last two are the small modules


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    assert set(re.findall(r"docs/([\w-]+\.md)", readme)) == {p.name for p in ROOT.glob("docs/*.md")}
