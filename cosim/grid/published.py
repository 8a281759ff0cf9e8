"""Finds a feeder's master file: the user's own, or a published test feeder by name."""

import os
from importlib import resources
from pathlib import Path, PurePosixPath

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion

_REPOSITORY = "dss-extensions/electricdss-tst"
_COMMIT = "3b208397160213cae4a9e2d0a7d1aa3528ce26e1"
_ADDRESS = f"https://raw.githubusercontent.com/{_REPOSITORY}/{_COMMIT}/"
_CASES = PurePosixPath("Version8/Distrib/IEEETestCases")
_TIMEOUT_SECONDS = 30

PUBLISHED_MASTERS = {
    "ieee13": _CASES / "13Bus/IEEE13Nodeckt.dss",
    "ieee34": _CASES / "34Bus/ieee34Mod1.dss",
    "ieee37": _CASES / "37Bus/ieee37.dss",
    "ieee123": _CASES / "123Bus/IEEE123Master.dss",
    "ieee8500": _CASES / "8500-Node/Master.dss",
    "european_lv": _CASES / "LVTestCase/Master.dss",
}


def find_master(master: str, folder: Path) -> Path:
    """The file that `master` means: a path from `folder`, or else a published feeder's name."""
    spelled = os.path.expanduser(master)  # noqa: PTH111 (Path's raises for an unknown user)
    path = find_path(spelled, folder.absolute())
    if path and path.is_file():
        return path.resolve()
    if (name := master.strip().lower()) in PUBLISHED_MASTERS:
        root = os.environ.get("COSIM_DATA", "").strip('" ')
        return _find_copy(name, Path(root).expanduser().absolute()) if root else _fetch(name)
    if path:
        scripts = [file.name for file in sorted(path.glob("*.[dD][sS][sS]"))]
        likely = [script for script in scripts if "master" in script.lower()] or scripts
        example = f', such as "{likely[0]}"' if likely else ""
        raise InputError(f'"{master}" is a folder. Name the master file in it{example}.')
    hint = suggestion(spelled, folder.absolute()) or did_you_mean(master, PUBLISHED_MASTERS)
    remedy = hint or f" Give the path of a .dss file, or one of {', '.join(PUBLISHED_MASTERS)}."
    raise InputError(f'There is no master "{master}" (looked from {folder.absolute()}).{remedy}')


def _checksums(name: str) -> dict[str, str]:
    """The SHA-256 of each file of a feeder, by its path in the repository."""
    registry = resources.files("cosim.grid").joinpath("published.txt").read_text(encoding="utf-8")
    rows = (line.split() for line in registry.splitlines() if not line.startswith("#"))
    return {path: checksum for feeder, path, checksum in rows if feeder == name}


def _find_copy(name: str, root: Path) -> Path:
    """Look in `root`, which may be any folder from the case's own to two above the repository."""
    master = PUBLISHED_MASTERS[name]
    case = master.parent
    own_files = [
        str(path.relative_to(case))
        for path in map(PurePosixPath, _checksums(name))
        if path.is_relative_to(case)
    ]
    tails = ["/".join(case.parts[start:]) for start in range(len(case.parts) + 1)]
    for pattern in ("", "*/", "*/*/"):
        for base in sorted(root.glob(pattern)) if pattern else [root]:
            for tail in tails:
                found = find_path(tail, base)
                # Several feeders have a "Master.dss", so the other files must be there too.
                if found and all(find_path(file, found) for file in own_files):
                    return (find_path(master.name, found) or found).resolve()
    raise InputError(
        f'COSIM_DATA is {root}, which holds no complete copy of "{name}" ({case}). '
        f"Point it at a copy of github.com/{_REPOSITORY}, or unset it to download the files."
    )


def _fetch(name: str) -> Path:
    import pooch

    cache = Path(pooch.os_cache("cosim")) / f"electricdss-tst-{_COMMIT[:12]}"
    checksums = _checksums(name)
    store = pooch.create(path=cache, base_url=_ADDRESS, registry=checksums)
    for path in checksums:
        try:
            store.fetch(path, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(
                f'"{name}" could not be fetched into {cache}: {_failure(error, path)}. '
                f"Try again, or copy github.com/{_REPOSITORY} (commit {_COMMIT[:7]}) to this "
                "computer and set the environment variable COSIM_DATA to its folder."
            ) from error
    return cache / PUBLISHED_MASTERS[name]


def _failure(error: Exception, path: str) -> str:
    if not isinstance(error, OSError):
        return f"{path} does not match its checksum"
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} for {path}"
    return error.strerror or "the server cannot be reached"
