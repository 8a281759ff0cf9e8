"""Writes a scenario with its feeder and values, so that a result folder can repeat its run."""

from pathlib import Path
from typing import Any

import tomli_w

from cosim.grid.opendss.model import write_script
from cosim.scenario.placement import spell_ports
from cosim.scenario.resolved import Scenario


def save_scenario(scenario: Scenario, folder: Path) -> None:
    """Write `scenario.toml` with every default, value and placement spelled out, and `feeder/`."""
    document: dict[str, Any] = scenario.settings.model_dump(mode="json", exclude_none=True)
    document["name"] = scenario.name
    master = write_script(scenario.model, folder / "feeder")
    document["feeder"]["master"] = master.relative_to(folder).as_posix()
    for key, series in scenario.series.items():
        section, _, name = key.partition(".")
        if not isinstance(document[section][name], float):
            document[section][name] = series.values.tolist()
    for device in scenario.fleet.devices:
        table = device.spec.model_dump(mode="json", exclude_none=True, exclude={"count", "name"})
        table |= spell_ports(device.ports, scenario.network)
        document.setdefault(device.kind, []).append({"name": device.name, **table})
    (folder / "scenario.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
