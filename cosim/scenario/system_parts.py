"""The files behind a user's policy, simulators and case, held so that they can travel."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.grid.opendss.files import find_path, suggestion
from cosim.scenario.case import Case
from cosim.scenario.case_reading import check_for_ac, read_case
from cosim.scenario.published_cases import find_case
from cosim.scenario.schema.operator import POLICIES
from cosim.scenario.schema.settings import Settings
from cosim.scenario.schema.simulators import SimulatorSection
from cosim.scenario.user_code import UserCode
from cosim.scenario.validation import blaming

SUBFOLDER = "code"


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
    case: Case | None = None

    @classmethod
    def load(cls, settings: Settings, folder: Path) -> "OwnParts":
        policy = None
        if settings.operator.policy not in POLICIES:
            with blaming("operator.policy"):
                policy = UserCode.load(settings.operator.policy, folder)
                if not callable(policy.get()):
                    raise InputError(f'"{policy.name}" is not a function. Name one.')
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
                case = read_case(find_case(settings.operator.case, folder))
                if settings.operator.power_flow == "ac":
                    check_for_ac(case)
        return cls(policy, tuple(simulators), case)

    def fingerprint(self, document: dict[str, Any]) -> None:
        """In the settings as plain tables, put the content of each file in place of its path."""
        if self.policy:
            document["operator"]["policy"] = self.policy.digest
        if self.case:
            document["operator"]["case"] = self.case.digest
        for table, own in zip(document["simulators"], self.simulators, strict=True):
            digests = {k: hashlib.sha256(data).hexdigest() for k, (_, data) in own.files.items()}
            table |= {"python": own.code.digest, "files": digests}

    def save(self, document: dict[str, Any], folder: Path) -> None:
        """Copy the files into `folder`, and point the settings, as plain tables, at the copies."""
        if self.policy:
            document["operator"]["policy"] = self.policy.save(folder, SUBFOLDER)
        if self.case:
            document["operator"]["case"] = self.case.save(folder, SUBFOLDER)
        for table, own in zip(document.get("simulators", ()), self.simulators, strict=True):
            paths = own.write_files(folder / SUBFOLDER)
            table["python"] = own.code.save(folder, SUBFOLDER)
            table["files"] = {k: path.relative_to(folder).as_posix() for k, path in paths.items()}
