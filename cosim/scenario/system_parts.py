"""The files behind a user's code, simulators and case, held so that they can travel."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.grid.opendss.files import find_path, suggestion
from cosim.scenario.case import MatpowerCase
from cosim.scenario.case_reading import check_for_ac, read_case
from cosim.scenario.federate_file import FederateFile
from cosim.scenario.grid_series import GridSeries, Resolve, resolve_grid_series
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.published_cases import find_case
from cosim.scenario.schema.operator import POLICIES
from cosim.scenario.schema.settings import Settings
from cosim.scenario.schema.simulators import SimulatorSection
from cosim.scenario.user_code import UserCode
from cosim.scenario.validation import blaming

SUBFOLDER = "code"
CONTROLLER_METHODS = ("observe", "aggregate", "disaggregate")


@dataclass(frozen=True, eq=False)
class OwnSimulator:
    stated: SimulatorSection
    code: UserCode
    files: Mapping[str, tuple[str, bytes]]
    """The name and content of each, by the argument that names it."""

    @classmethod
    def load(cls, stated: SimulatorSection, folder: Path, key: str) -> "OwnSimulator":
        with blaming(f"{key}.python"):
            code = UserCode.load(stated.python, folder)
            if not all(hasattr(code.get(), method) for method in ("create", "step", "get_data")):
                raise InputError(f'"{code.name}" is no mosaik simulator. Name a Simulator class.')
        files = {}
        for argument, file in stated.files.items():
            if not (path := find_path(file, folder)) or not path.is_file():
                hint = suggestion(file, folder) or " Correct the path."
                raise InputError(f'{key}.files.{argument}: there is no file "{file}".{hint}')
            files[argument] = path.name, path.read_bytes()
        return cls(stated, code, files)

    def write_files(self, folder: Path) -> dict[str, Path]:
        paths = {}
        for argument, (name, content) in self.files.items():
            paths[argument] = path = folder / hashlib.sha256(content).hexdigest()[:8] / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        return paths


@dataclass(frozen=True, eq=False)
class OwnParts:
    policy: UserCode | None = None
    simulators: tuple[OwnSimulator, ...] = ()
    case: MatpowerCase | None = None
    controller: UserCode | None = None
    extension: UserCode | None = None
    linear_model: UserCode | None = None
    series: GridSeries = field(default_factory=GridSeries)
    federate: FederateFile | None = None
    tracker: UserCode | None = None

    @classmethod
    def load(cls, settings: Settings, folder: Path, resolve: Resolve) -> "OwnParts":
        stated, policy = settings.controller, settings.operator.policy
        codes = {
            "policy": _callable("operator.policy", policy, folder)
            if policy not in POLICIES
            else None,
            "controller": _controller(stated.method, folder) if stated.is_users else None,
            "extension": _callable("controller.extend", stated.extend, folder)
            if stated.extend
            else None,
            "tracker": _callable("controller.tracker", stated.tracker, folder)
            if stated.tracker
            else None,
        }
        with blaming("controller.linear_model"):
            codes["linear_model"] = ModelChoice.load(stated.linear_model, folder).code
        fed = Counter(name for stated in settings.simulators for name in stated.feeds)
        for name, count in fed.items():
            if count > 1:
                raise InputError(f"simulators: {count} of them feed {name}. Keep one.")
        simulators = (
            OwnSimulator.load(stated, folder, f"simulators[{index}]")
            for index, stated in enumerate(settings.simulators)
        )
        case = None
        if settings.operator.case is not None:
            with blaming("operator.case"):
                case = read_case(
                    find_case(settings.operator.case, folder), settings.operator.started
                )
                if settings.operator.power_flow == "ac":
                    check_for_ac(case)
        series = resolve_grid_series(settings.operator, case, resolve)
        with blaming("helics.config"):
            helics = settings.helics
            federate = FederateFile.load(helics.config, folder) if helics else None
        return cls(
            simulators=tuple(simulators), case=case, series=series, federate=federate, **codes
        )

    @property
    def codes(self) -> dict[tuple[str, str], UserCode]:
        """The user's functions and classes, by their table and key."""
        by_key = {
            ("operator", "policy"): self.policy,
            ("controller", "method"): self.controller,
            ("controller", "extend"): self.extension,
            ("controller", "linear_model"): self.linear_model,
            ("controller", "tracker"): self.tracker,
        }
        return {key: code for key, code in by_key.items() if code}

    def require_code(self) -> None:
        """A result's scenario opens without the code that could not be stored, but cannot run."""
        for key, code in self.codes.items():
            with blaming(".".join(key)):
                code.get()

    def fingerprint(self, document: dict[str, Any]) -> None:
        """In the settings as plain tables, put the content of each file in place of its path."""
        for (table_name, key), code in self.codes.items():
            document[table_name][key] = code.digest
        if self.case:
            document["operator"]["case"] = self.case.digest
        document["operator"] |= {"units": self.series.digest, "loads": None}
        if self.federate:  # how long it waits changes no result
            document["helics"] |= {"config": self.federate.digest, "wait_seconds": None}
        for table, own in zip(document["simulators"], self.simulators, strict=True):
            digests = {k: hashlib.sha256(data).hexdigest() for k, (_, data) in own.files.items()}
            table |= {"python": own.code.digest, "files": digests}

    def save(self, document: dict[str, Any], folder: Path) -> None:
        """Copy the files into `folder`, and point the settings, as plain tables, at the copies."""
        for (table_name, key), code in self.codes.items():
            document[table_name][key] = code.save(folder, SUBFOLDER)
        if self.case:
            document["operator"]["case"] = self.case.save(folder, SUBFOLDER)
        document["operator"] |= self.series.tables()
        if self.federate:
            document["helics"]["config"] = self.federate.save(folder, SUBFOLDER)
        for table, own in zip(document.get("simulators", ()), self.simulators, strict=True):
            paths = own.write_files(folder / SUBFOLDER)
            table["python"] = own.code.save(folder, SUBFOLDER)
            table["files"] = {k: path.relative_to(folder).as_posix() for k, path in paths.items()}


def _callable(key: str, reference: str, folder: Path) -> UserCode:
    with blaming(key):
        code = UserCode.load(reference, folder)
        if not code.is_lost and not callable(code.get()):
            raise InputError(f'"{code.name}" is not a function. Name one.')
    return code


def _controller(reference: str, folder: Path) -> UserCode:
    code = _callable("controller.method", reference, folder)
    if code.is_class and (lacking := [m for m in CONTROLLER_METHODS if not hasattr(code.get(), m)]):
        raise InputError(
            f"controller.method: the class {code.name} lacks {' and '.join(lacking)}. Give it the "
            "three methods of cosim.Controller, or give a function of `now`."
        )
    return code
