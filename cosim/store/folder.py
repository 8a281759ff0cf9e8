"""A result folder under construction. It never replaces a file that it did not write."""

import json
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from cosim.errors import InputError
from cosim.store.cells import escaped

FORMAT = 2
REVISION = 1
"""Of a run's folder. It rises with a release that adds keys or columns without a new format."""
SUMMARY = "summary.json"
_MANIFEST = ".written"
_LOCK = ".running"
_REPLACED = ".replaced"
_DISCARDED = ".discarded"
_PACKAGES = (
    "td-cosim",
    "clarabel",
    "cvxpy",
    "mosaik",
    "numpy",
    "opendssdirect.py",
    "pandas",
    "scipy",
)


class ResultFolder:
    def __init__(self, path: Path, within: "ResultFolder | None" = None) -> None:
        self.path = path
        self._within = within  # keeps a temporary folder alive

    @classmethod
    def create(
        cls, out: str | Path | None, overwrite: bool = False, resumable: bool = False
    ) -> "ResultFolder":
        """An empty folder at `out`. With None, a temporary one that lives as long as it does."""
        if out is None:
            folder = cls(Path(tempfile.mkdtemp(prefix="cosim-")))
            weakref.finalize(folder, shutil.rmtree, folder.path, ignore_errors=True)
            return folder
        folder = cls(Path(out).expanduser().resolve())
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            names = {path.name for path in folder.path.iterdir()} - {_LOCK}
            if names and _MANIFEST not in names:
                raise InputError(f"{out}: holds other files. Give a new or empty folder.")
            with folder.locked():
                if folder._claimed() and not overwrite:
                    resume = ", --resume to go on with it" if resumable else ""
                    raise InputError(
                        f"{out}: holds a result. Pass --overwrite to replace it{resume}, or -o "
                        "for another folder."
                    )
                folder._clear()
                # Claimed at once, so that of two studies started together the second is refused.
                (folder.path / _MANIFEST).write_text(f"{SUMMARY}\n", encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"{out}: cannot write here: {error.strerror}. Or choose another folder."
            ) from None
        return folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other studies out. The system frees the lock if this process is killed."""
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another run is writing here. Choose another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()
            with suppress(OSError):
                (self.path / _LOCK).unlink()

    def claim(self, name: str) -> Path:
        """The path of a file or subfolder of the result, which `overwrite` may later remove."""
        for path in (self.path / name, self.path / _MANIFEST):
            if path.is_symlink():  # in someone else's folder, it may lead anywhere
                raise InputError(f"{path}: is a link, and cosim writes through none. Remove it.")
        if name not in self._claimed():
            with (self.path / _MANIFEST).open("a", encoding="utf-8") as manifest:
                manifest.write(f"{name}\n")
        return self.path / name

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        """Write `name`, which ends in .csv or .parquet."""
        with replacing(self.claim(name)) as partial:
            if name.endswith(".parquet"):
                table.to_parquet(partial, index=False)
                return
            text = table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]).columns
            safe = table.assign(**{column: table[column].map(escaped) for column in text})
            safe.to_csv(partial, index=False, encoding="utf-8", lineterminator="\n")

    def write_summary(self, study: str, figures: Mapping[str, Any]) -> None:
        versions = {"python": python_version()} | {name: version(name) for name in _PACKAGES}
        summary = {"format": FORMAT, "study": study, **figures, "versions": versions}
        write_json(self.claim(SUMMARY), summary, indent=2)
        if summary.get("complete"):
            shutil.rmtree(self.replaced, ignore_errors=True)

    def _claimed(self) -> list[str]:
        manifest = self.path / _MANIFEST
        return manifest.read_text(encoding="utf-8").splitlines() if manifest.is_file() else []

    @property
    def replaced(self) -> Path:
        """Where an overwritten result waits, whole, until the new one is complete."""
        return self.path / _REPLACED

    def restore_replaced(self) -> bool:
        """Drop what was written since, and put the overwritten result back, if there is one."""
        if not self.replaced.is_dir():
            return False
        with suppress(OSError):
            self._move_claimed(self.path / _DISCARDED)
            for path in sorted(self.replaced.iterdir(), key=lambda path: path.name == SUMMARY):
                path.replace(self.path / path.name)
            self.replaced.rmdir()
        shutil.rmtree(self.path / _DISCARDED, ignore_errors=True)
        return not self.replaced.is_dir()

    def _clear(self) -> None:
        """Set the present result aside. One that waits there already is worth more than it."""
        worth_keeping = (self.path / SUMMARY).is_file() and not self.replaced.is_dir()
        self._move_claimed(self.replaced if worth_keeping else self.path / _DISCARDED)
        shutil.rmtree(self.path / _DISCARDED, ignore_errors=True)

    def _move_claimed(self, aside: Path) -> None:
        """Move all of the result's files or none: on Windows, one that is open cannot move."""
        claimed, moved = set(self._claimed()), []
        # The summary goes first: what is left after a kill must not pass for a result.
        paths = sorted(self.path.iterdir(), key=lambda path: path.name != SUMMARY)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(exist_ok=True)
        try:
            for path in (path for path in paths if path.name in claimed):
                moved.append(path.rename(aside / path.name))
        except OSError as error:
            for path in reversed(moved):
                path.rename(self.path / path.name)
            aside.rmdir()
            raise OSError(error.errno, _in_use(error)) from error
        if claimed:
            shutil.copy(self.path / _MANIFEST, aside)


def _in_use(error: OSError) -> str:
    name = Path(error.filename).name if error.filename else "a file"
    return f"{name} cannot be replaced, so nothing was. If another program has it open, close it"


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write, which then takes the place of `path`: that is never seen half written."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # it might be a link
        yield partial
        for _ in range(20):
            # On Windows, a reader or a virus scanner may hold the file for a moment.
            with suppress(PermissionError):
                partial.replace(path)
                return
            time.sleep(0.05)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
