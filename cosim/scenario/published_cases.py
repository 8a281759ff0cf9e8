"""Finds a MATPOWER case, the user's own or a published one by name, and the series of RTS-GMLC."""

import hashlib
import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion
from cosim.grid.published import _TIMEOUT_SECONDS, _failure
from cosim.readers.series import FileSeries, Series
from cosim.readers.text import read_bytes

SUFFIXES = (".m", ".mat")
RTS_PREFIX = "rts_gmlc:"
_PGLIB_PREFIX = "pglib_opf_"
_ADDRESS = "https://raw.githubusercontent.com/{repository}/{commit}/"


class PublishedFile(NamedTuple):
    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name


def _published_case(name: str) -> PublishedFile:
    sha256 = PUBLISHED_CASES[name]
    if name == "rts_gmlc":
        return _rts("FormattedData/MATPOWER/RTS_GMLC.m", sha256)
    return PublishedFile("power-grid-lib/pglib-opf", "dc6be4b", f"{_PGLIB_PREFIX}{name}.m", sha256)


def _rts(path: str, sha256: str) -> PublishedFile:
    return PublishedFile("GridMod/RTS-GMLC", "bbadcf8", f"RTS_Data/{path}", sha256)


PUBLISHED_CASES = {
    "case5_pjm": "cadf7501a15c2d508820493cef6acc85757274197e74c40bcec4fc4ecf619e6f",
    "case14_ieee": "bd5c568621de65e4b0922317010868bc7fa94173807faa10ea8fdbbe77c28106",
    "case24_ieee_rts": "5d4fc2d4a1a282f700c51747e592f5a5ac15fa6d5eadb7df7ae937bbe3063374",
    "case30_ieee": "cae3290639d989731d32428aacf30c0b918bc91db73bc54791f3aa62d3f76c70",
    "case118_ieee": "b1af0833849040c04babc3700631cff0d9afa66b79c5d3e13ae79bdf516cec78",
    "case2000_goc": "af6cec27709da1f952c330e92b4eb07e0bc1673d3dc0c2e70c7d6c96a38cca6b",
    "rts_gmlc": "10573aee70f793c28a0602516f85c4345e6f171512852f1162c3bb3b02ba575b",
}
"""The SHA-256 of each."""
_SERIES = "timeseries_data_files"
_PLEXOS = "FormattedData/PLEXOS/PLEXOS_Solution/DAY_AHEAD Solution Files/allTX/PLEXOS_DA_solution"
_RTS = {
    f"{_SERIES}/Load/DAY_AHEAD_regional_Load.csv":
        "7a9470d32d49068a91334cb36db54cceb2feb5cb1f702b0fa0847af8bac6cf21",
    f"{_SERIES}/WIND/DAY_AHEAD_wind.csv":
        "6a1a8dc7d10a518523b3b319902ecc1ca1c400223832b26c6edb3a6e69d01dbc",
    f"{_SERIES}/WIND/REAL_TIME_wind.csv":
        "fc88ecb030cec9e60a796dae9c6139855640c0fca1aa7cc76e821de24d38efb4",
    f"{_SERIES}/PV/DAY_AHEAD_pv.csv":
        "bfede6e558df5ea0f244b6326940a4ee0b95138643aa8a062897c67134c9c185",
    f"{_SERIES}/RTPV/DAY_AHEAD_rtpv.csv":
        "13a6933c2e0a513e1a453143876dadef6977e6add7701a21f56fe6a753afce42",
    f"{_SERIES}/Hydro/DAY_AHEAD_hydro.csv":
        "4030660920df850138472c5561322c71e5037813c8e3232d3f9bde512a40606d",
    f"{_SERIES}/Reserves/DAY_AHEAD_regional_Reg_Up.csv":
        "3e620a031efe7bb68f5084eaeec29f2d2e112240418e06b716a36670830e229e",
    f"{_SERIES}/Reserves/DAY_AHEAD_regional_Reg_Down.csv":
        "71ba9fbc26ae135342067153394ac62f09581833ae12f228da5319b2da3c8903",
    f"{_PLEXOS}_commitment.csv": "3ea5a5d229352e92f61f69687b7cc1b44257de17076bac1cb847d1096c86f0ee",
    f"{_PLEXOS}_generation.csv": "eac0bd46ec92ae468357e8d957a763fd524fbae80bf56071ccc43fde05c06365",
    f"{_PLEXOS}_price.csv": "ba567628e54d638a489b5d90ffe5844289ee6eb9de6ac69402fae31b5e6d7456",
}  # fmt: skip
RTS_SERIES = {PurePosixPath(path).name: _rts(path, sha256) for path, sha256 in _RTS.items()}


def find_case(case: str, folder: Path) -> Path:
    """The file that `case` means: a path from `folder`, or else a published case's name."""
    spelled = os.path.expanduser(case)  # noqa: PTH111 (Path's raises for an unknown user)
    path = find_path(spelled, folder.absolute())
    if path and path.is_file():
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f'"{case}" is no MATPOWER file. Name a .m or a .mat file.')
        return path.resolve()
    name = case.strip().lower().removeprefix(_PGLIB_PREFIX).replace("-", "_")
    if name in PUBLISHED_CASES:
        return _obtain(name, _published_case(name))
    hint = suggestion(spelled, folder.absolute()) or did_you_mean(name, PUBLISHED_CASES)
    raise InputError(
        f'there is no case "{case}" (looked from {folder.absolute()}).{hint} Give the path of a '
        f".m or .mat file, or one of {', '.join(PUBLISHED_CASES)}."
    )


def find_rts_series(name: str) -> Path:
    if name not in RTS_SERIES:
        hint = did_you_mean(name, RTS_SERIES) or f" Choose from {', '.join(RTS_SERIES)}."
        raise InputError(f'RTS-GMLC has no series "{name}".{hint}')
    return _obtain(RTS_PREFIX + name, RTS_SERIES[name])


def with_published_file(spec: Series) -> Series:
    """With a path in place of a name such as "rts_gmlc:DAY_AHEAD_wind.csv"."""
    if not isinstance(spec, FileSeries) or not spec.file.startswith(RTS_PREFIX):
        return spec
    path = find_rts_series(spec.file.removeprefix(RTS_PREFIX))
    return spec.model_copy(update={"file": str(path)})


def _obtain(name: str, file: PublishedFile) -> Path:
    root = os.environ.get("COSIM_DATA", "").strip('" ')
    return (
        _find_copy(name, file, Path(root).expanduser().absolute()) if root else _fetch(name, file)
    )


def _find_copy(name: str, file: PublishedFile, root: Path) -> Path:
    """Look in `root`, which may be the repository's folder or up to two above it."""
    tails = dict.fromkeys([file.name, file.path, f"plexos/{file.name}"])
    patterns = ("*/" * depth + tail for depth in range(3) for tail in tails)
    differing = None
    for path in (path for pattern in patterns for path in sorted(root.glob(pattern))):
        content = read_bytes(path)
        for spelled in (content, content.replace(b"\r\n", b"\n")):  # as git checks out on Windows
            if hashlib.sha256(spelled).hexdigest() == file.sha256:
                return path
        differing = differing or path
    if differing:
        raise InputError(
            f'{differing} is not the published "{name}" of commit {file.commit}: its checksum '
            "differs. To use it as it is, give its path."
        )
    raise InputError(
        f'COSIM_DATA is {root}, which holds no copy of "{name}" ({file.name}). Put a copy of '
        f"github.com/{file.repository} there, or unset it to download the file."
    )


def _fetch(name: str, file: PublishedFile) -> Path:
    import pooch

    cache = Path(pooch.os_cache("cosim")) / f"{file.repository.partition('/')[2]}-{file.commit}"
    store = pooch.create(
        path=cache,
        base_url="",
        registry={file.name: file.sha256},
        urls={file.name: _ADDRESS.format(**file._asdict()) + quote(file.path)},
    )
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        return Path(store.fetch(file.name, downloader=downloader))
    except (OSError, ValueError) as error:
        raise InputError(
            f'"{name}" could not be fetched into {cache}: {_failure(error, file.name)}. Try again, '
            f"or copy github.com/{file.repository} (commit {file.commit}) to this computer and set "
            "the environment variable COSIM_DATA to its folder."
        ) from error
