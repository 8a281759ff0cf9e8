"""Input that is too deep or too large is refused by name, before any work is done on it."""

import pytest
from cases import write_scenario

import cosim
from cosim.scenario.document import parse_assignments

DEEP = 5000
TIME = {"time": {"start": "2023-07-17 09:00", "steps": 1}, "market": {"energy_price": 40}}


@pytest.mark.parametrize(
    "text",
    [f"a = {'[' * DEEP}{']' * DEEP}", f"a = {'{a=' * DEEP}1{'}' * DEEP}", f"[{'a.' * 900}a]"],
    ids=["lists", "tables", "keys"],
)
def test_a_file_that_is_nested_too_deep(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text, encoding="utf-8")
    with pytest.raises(cosim.InputError, match="nested more than 50 deep"):
        cosim.load_scenario(tmp_path / "deep.toml")


def test_values_that_are_nested_too_deep():
    deep, endless = [], {}
    for _ in range(DEEP):
        deep = [deep]
    endless |= {"a": endless, "b": endless}
    for load in (
        lambda: cosim.load_scenario({"seed": deep}),
        lambda: cosim.load_scenario("tiny", {"seed": endless}),
        lambda: cosim.load_scenario("tiny", {"a." * DEEP + "a": 1}),
        lambda: cosim.load_scenario("td", {"a." * DEEP + "a": 1}),
        lambda: parse_assignments([f"seed={'[' * DEEP}{']' * DEEP}"]),
    ):
        with pytest.raises(cosim.InputError, match="nested more than 50 deep"):
            load()


def test_too_many_feeders():
    feeders = [{"name": f"f{n}", "scenario": "tiny"} for n in range(1001)]
    with pytest.raises(cosim.InputError, match="feeders: there are 1,001; the limit is 1,000"):
        cosim.load_scenario(TIME | {"feeders": feeders})


def test_too_many_buses(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.scenario.schema.operator.MAX_BUSES", 2)
    lines = [{"name": a + b, "from_bus": a, "to_bus": b} for a, b in ("xy", "yz")]
    with pytest.raises(cosim.InputError, match="lines: join 3 buses; the limit is 2"):
        cosim.load_scenario(write_scenario(tmp_path, operator={"lines": lines}))
    monkeypatch.setattr("cosim.grid.opendss.reader.MAX_FEEDER_BUSES", 1)
    with pytest.raises(cosim.InputError, match="line 3: the model has more than 1 buses"):
        cosim.load_scenario(write_scenario(tmp_path))
