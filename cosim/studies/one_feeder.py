"""What the studies of a single feeder share."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.scenario.loading import load_scenario
from cosim.scenario.resolved import Scenario
from cosim.scenario.saving import save_scenario
from cosim.scenario.system import require_one_feeder
from cosim.scenario.system_parts import SUBFOLDER
from cosim.scenario.user_code import UNSAVED, UserCode
from cosim.store.folder import SUMMARY, ResultFolder


def one_feeder(source: object, study: str) -> Scenario:
    loaded = load_scenario(source) if isinstance(source, str | Path | Mapping) else source
    return require_one_feeder(loaded, study)


def whole_number(value: object, name: str, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InputError(f"{name}: must be a whole number from 0 to {most:,}, not {value!r:.40}.")
    return int(value)


def check_output(out: str | Path | None, overwrite: bool) -> None:
    """Refuse a folder before the work begins, but keep an old result until there is a new one."""
    if out is not None and not (overwrite and (Path(out).expanduser() / SUMMARY).is_file()):
        ResultFolder.create(out, overwrite or _is_left_empty(Path(out).expanduser()))


def write_study(
    study: str,
    scenario: Scenario,
    tables: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Any],
    out: str | Path | None,
    codes: Mapping[str, UserCode] | None = None,
) -> ResultFolder:
    """Fill a folder that `check_output` has passed.

    The scenario lets the study be repeated, with `codes`: the user's code that it was also given.
    """
    folder = ResultFolder.create(out, overwrite=True)
    folder.claim("scenario.toml")
    folder.claim("feeder")
    folder.claim(SUBFOLDER)
    save_scenario(scenario, folder.path)
    for name, table in tables.items():
        folder.write_table(name, table)
    facts: dict[str, Any] = {
        "complete": True,
        "scenario": scenario.name,
        "step_minutes": scenario.timeline.step_minutes,
        "zone": scenario.settings.time.zone,
        "inputs_digest": scenario.digest,
    }
    if codes:
        storable = {name: code for name, code in codes.items() if code.origin != UNSAVED}
        facts["code"] = {name: code.save(folder.path, SUBFOLDER) for name, code in storable.items()}
    folder.write_summary(study, facts | dict(figures))
    return folder


def _is_left_empty(path: Path) -> bool:
    """A study that failed leaves only hidden bookkeeping, and may simply be tried again."""
    return path.is_dir() and all(file.name.startswith(".") for file in path.iterdir())
