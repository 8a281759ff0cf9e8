"""Writes a scenario with its feeder and values, so that a result folder can repeat its run."""

from pathlib import Path
from typing import Any

import tomli_w

from cosim.grid.opendss.model import write_script
from cosim.scenario.placement import spell_ports
from cosim.scenario.resolved import Scenario, table_of

INPUTS = "feeder"
"""The subfolder for the model's files and the user's code."""


def save_scenario(scenario: Scenario, folder: Path) -> None:
    """Write `scenario.toml` with every default, value and placement spelled out, and `feeder/`."""
    sources = [
        f"# {key}: {''.join(filter(str.isprintable, series.description))}\n"
        for key, series in scenario.series.items()
        if series.files
    ]
    text = tomli_w.dumps(saved_document(scenario, folder))
    (folder / "scenario.toml").write_text("".join(sources) + text, encoding="utf-8")


def saved_document(scenario: Scenario, folder: Path) -> dict[str, Any]:
    """Write `feeder/`, and return the tables of a scenario in `folder` with the same digest."""
    document = scenario.settings.model_dump(
        mode="json",
        exclude_none=True,
        exclude={"fleet": True, "loads": True, "feeder": {"adopt"}},  # all spelled out below
    )
    document["name"] = scenario.name
    master = write_script(scenario.model, folder / INPUTS)
    document["feeder"]["master"] = master.relative_to(folder).as_posix()
    document["kinds"] = {name: code.save(folder, INPUTS) for name, code in scenario.kinds.items()}
    for key, series in scenario.series.items():
        table, name = table_of(document, key)
        if not isinstance(table[name], float):
            table[name] = series.saved(folder, INPUTS)
    if scenario.load_profiles:
        document["loads"] = scenario.load_profiles.tables(folder, INPUTS)
    for device in scenario.fleet.devices:
        table = device.spec.model_dump(mode="json", exclude_none=True, exclude={"count", "name"})
        table |= spell_ports(device.ports, scenario.network)
        if sunshine := scenario.fine_sunshine.get(device.name):
            table["available"] = sunshine.saved(folder, INPUTS)
        document.setdefault(device.kind, []).append({"name": device.name, **table})
    scenario.parts.save(document, folder)
    return document
