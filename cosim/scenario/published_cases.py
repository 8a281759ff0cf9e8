"""Finds a MATPOWER case: the user's own, or one of the IEEE PES Power Grid Library by name."""

import hashlib
import os
from pathlib import Path

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion
from cosim.grid.published import _TIMEOUT_SECONDS, _failure
from cosim.readers.text import read_bytes

SUFFIXES = (".m", ".mat")
_REPOSITORY = "power-grid-lib/pglib-opf"
_COMMIT = "dc6be4b"
_ADDRESS = f"https://raw.githubusercontent.com/{_REPOSITORY}/{_COMMIT}/"
_PREFIX = "pglib_opf_"

PUBLISHED_CASES = {
    "case5_pjm": "cadf7501a15c2d508820493cef6acc85757274197e74c40bcec4fc4ecf619e6f",
    "case14_ieee": "bd5c568621de65e4b0922317010868bc7fa94173807faa10ea8fdbbe77c28106",
    "case24_ieee_rts": "5d4fc2d4a1a282f700c51747e592f5a5ac15fa6d5eadb7df7ae937bbe3063374",
    "case30_ieee": "cae3290639d989731d32428aacf30c0b918bc91db73bc54791f3aa62d3f76c70",
    "case118_ieee": "b1af0833849040c04babc3700631cff0d9afa66b79c5d3e13ae79bdf516cec78",
    "case2000_goc": "af6cec27709da1f952c330e92b4eb07e0bc1673d3dc0c2e70c7d6c96a38cca6b",
}
"""The SHA-256 of each."""


def find_case(case: str, folder: Path) -> Path:
    """The file that `case` means: a path from `folder`, or else a published case's name."""
    spelled = os.path.expanduser(case)  # noqa: PTH111 (Path's raises for an unknown user)
    path = find_path(spelled, folder.absolute())
    if path and path.is_file():
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f'"{case}" is no MATPOWER file. Name a .m or a .mat file.')
        return path.resolve()
    if (name := case.strip().lower().removeprefix(_PREFIX)) in PUBLISHED_CASES:
        root = os.environ.get("COSIM_DATA", "").strip('" ')
        return _find_copy(name, Path(root).expanduser().absolute()) if root else _fetch(name)
    hint = suggestion(spelled, folder.absolute()) or did_you_mean(name, PUBLISHED_CASES)
    raise InputError(
        f'there is no case "{case}" (looked from {folder.absolute()}).{hint} Give the path of a '
        f".m or .mat file, or one of {', '.join(PUBLISHED_CASES)}."
    )


def _find_copy(name: str, root: Path) -> Path:
    """Look in `root`, which may be the repository's folder or up to two above it."""
    file = f"{_PREFIX}{name}.m"
    found = [path for depth in range(3) for path in sorted(root.glob("*/" * depth + file))]
    for path in found:
        content = read_bytes(path).replace(b"\r\n", b"\n")  # as git checks it out on Windows
        if hashlib.sha256(content).hexdigest() == PUBLISHED_CASES[name]:
            return path
    if found:
        raise InputError(
            f'{found[0]} is not the published "{name}" of commit {_COMMIT}: its checksum differs. '
            "To use it as it is, give its path."
        )
    raise InputError(
        f'COSIM_DATA is {root}, which holds no copy of "{name}" ({file}). Put a copy of '
        f"github.com/{_REPOSITORY} there, or unset it to download the file."
    )


def _fetch(name: str) -> Path:
    import pooch

    cache, file = Path(pooch.os_cache("cosim")) / f"pglib-opf-{_COMMIT[:12]}", f"{_PREFIX}{name}.m"
    store = pooch.create(path=cache, base_url=_ADDRESS, registry={file: PUBLISHED_CASES[name]})
    try:
        return Path(store.fetch(file, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)))
    except (OSError, ValueError) as error:
        raise InputError(
            f'"{name}" could not be fetched into {cache}: {_failure(error, file)}. Try again, or '
            f"copy github.com/{_REPOSITORY} (commit {_COMMIT[:7]}) to this computer and set the "
            "environment variable COSIM_DATA to its folder."
        ) from error
