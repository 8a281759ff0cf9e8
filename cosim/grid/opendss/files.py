"""Finding and reading the files of a model that was written on another computer."""

import re
from pathlib import Path, PureWindowsPath
from unicodedata import normalize

from cosim.errors import InputError, did_you_mean
from cosim.readers.text import decode_text, read_bytes


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[\\/]", name.strip()) if part]


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except (OSError, ValueError):
        return []


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name too long, or a folder that may not be entered
        return False


def _folded(name: str) -> str:
    return normalize("NFC", name).casefold()


def _walk(name: str, folder: Path) -> tuple[Path, list[str]]:
    """The deepest existing path on the way to `name`, and the parts that were not found."""
    path = folder / name.strip().replace("\\", "/")
    if _exists(path):
        return path, []
    found = Path(path.anchor)
    parts = list(path.parts[1:] if path.anchor else path.parts)
    for index, part in enumerate(parts):
        if _exists(found / part):
            found /= part
            continue
        matches = [entry for entry in _entries(found) if _folded(entry) == _folded(part)]
        if not matches:
            return found, parts[index:]
        if len(matches) > 1:
            raise InputError(
                f'"{part}" could be {" or ".join(matches)} in {found}. '
                "Spell it with the letter case of the one you mean."
            )
        found /= matches[0]
    return found, []


def find_path(name: str, folder: Path) -> Path | None:
    """The file or folder that Windows would find under `name`, if there is one."""
    found, missing = _walk(name, folder)
    return None if missing else found


def find_moved(name: str, folder: Path) -> Path | None:
    """For another computer's absolute path, the longest tail of it that is a file in `folder`."""
    if not PureWindowsPath(name).anchor:
        return None
    parts = _parts(name)
    tails = (find_path("/".join(parts[start:]), folder) for start in range(1, len(parts)))
    return next((path for path in tails if path and path.is_file()), None)


def suggestion(name: str, folder: Path) -> str:
    """A sentence that suggests the nearest name to the missing part of a path; may be empty."""
    found, missing = _walk(name, folder)
    return did_you_mean(missing[0], _entries(found)) if missing else ""


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in any usual encoding, numbered as an editor numbers them."""
    data = read_bytes(path)
    try:
        try:
            text = decode_text(data)
        except InputError:  # some converters end a line with a zero byte
            text = decode_text(re.sub(rb"\0+(?=[\r\n])", b"", data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # Pasted no-break spaces, and the marks that joining files leaves in the middle.
    for stray in "\xa0\ufeff\x1a":
        text = text.replace(stray, " ")
    return text.split("\n")
