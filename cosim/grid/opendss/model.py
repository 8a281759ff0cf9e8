"""An OpenDSS model, read once into a value that needs none of its files any more."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from cosim.errors import InputError
from cosim.grid.opendss.reader import Command, ScriptReader

__all__ = ["Command", "FeederModel", "read_model", "write_data_files", "write_script"]


@dataclass(frozen=True)
class FeederModel:
    """The commands that build a circuit, and the data files they read, by name.

    `digest` covers both. It does not change with the folder, comments, encoding or line endings.
    `notes` says what was skipped or repaired.
    """

    name: str
    digest: str
    commands: tuple[Command, ...] = field(repr=False, compare=False)
    data_files: tuple[tuple[str, bytes], ...] = field(repr=False, compare=False)
    notes: tuple[str, ...] = field(repr=False, compare=False)


def read_model(master: Path) -> FeederModel:
    """Read a master and every file it names. Runs nothing and writes nothing."""
    if not master.is_file():
        raise InputError(f"There is no file {master}. Name the model's master .dss file.")
    try:
        reader = ScriptReader(master.absolute())
    except InputError as error:
        raise InputError(str(error)) from None
    commands = reader.commands()
    data_files = tuple(sorted(reader.data_files.items()))
    digest = hashlib.sha256("\n".join(command.text for command in commands).encode())
    for _, content in data_files:
        digest.update(hashlib.sha256(content).digest())
    return FeederModel(master.name, digest.hexdigest(), commands, data_files, reader.notes())


def write_data_files(model: FeederModel, folder: Path) -> None:
    """Put the data files where the commands look for them when they run in `folder`."""
    for name, content in model.data_files:
        (folder / name).write_bytes(content)


def write_script(model: FeederModel, folder: Path) -> Path:
    """Write a master that plain OpenDSS compiles, with its data files, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    write_data_files(model, folder)
    lines = [command.text for command in model.commands]
    if lines[0] != "clear":
        lines.insert(0, "clear")
    master = folder / model.name
    master.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return master
