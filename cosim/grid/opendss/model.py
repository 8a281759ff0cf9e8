"""An OpenDSS model, read once into a value that needs none of its files any more."""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cosim.errors import CosimWarning, InputError
from cosim.grid.opendss.reader import ScriptCommand, ScriptReader
from cosim.grid.opendss.syntax import quoted
from cosim.readers.tables import listing

__all__ = [
    "FeederModel",
    "ScriptCommand",
    "read_model",
    "with_commands",
    "without_elements",
    "write_data_files",
    "write_script",
]  # fmt: skip


@dataclass(frozen=True)
class FeederModel:
    """The commands that build a circuit, and the data files they read, by name.

    `digest` covers both. It does not change with the folder, comments, encoding or line endings.
    `notes` says what was skipped or repaired.
    """

    name: str
    digest: str
    commands: tuple[ScriptCommand, ...] = field(repr=False, compare=False)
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
    if reader.renamed:
        message = (
            f"{master.name}: elements share a name, so the later ones are called "
            f"{listing(reader.renamed, 5)}. A [[loads]] table needs these names, or a pattern."
        )
        warnings.warn(message, CosimWarning, stacklevel=2)
    data_files = tuple(sorted(reader.data_files.items()))
    return _model(master.name, reader.commands(), data_files, reader.notes())


def without_elements(model: FeederModel, elements: Iterable[str]) -> FeederModel:
    """The model with these elements switched off at its end."""
    return with_commands(model, (f"disable {quoted(name)}" for name in elements))


def with_commands(model: FeederModel, texts: Iterable[str], end: int | None = None) -> FeederModel:
    """After the first `end` commands, by default after all that the circuit needs."""
    if end is None:
        end = max(row for row, command in enumerate(model.commands) if not command.optional) + 1
    added = [model.commands[end - 1]._replace(text=text) for text in texts]
    commands = (*model.commands[:end], *added, *model.commands[end:])
    return _model(model.name, commands, model.data_files, model.notes)


def _model(
    name: str,
    commands: tuple[ScriptCommand, ...],
    data_files: tuple[tuple[str, bytes], ...],
    notes: tuple[str, ...],
) -> FeederModel:
    script = "\n".join(command.text for command in commands).removeprefix("clear\n")
    # A data file's name holds the hash of its content, so the script covers it.
    return FeederModel(
        name, hashlib.sha256(script.encode()).hexdigest(), commands, data_files, notes
    )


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
