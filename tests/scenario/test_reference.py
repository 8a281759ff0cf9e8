import runpy
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_the_scenario_reference_is_current_and_explains_every_key():
    text = runpy.run_path(str(DOCS / "make_scenario_reference.py"))["reference"]()
    assert [line for line in text.splitlines() if line.endswith("|  |")] == []
    stale = "Run python docs/make_scenario_reference.py"
    assert (DOCS / "scenario.md").read_text(encoding="utf-8") == text, stale
