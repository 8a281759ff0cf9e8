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
SUMMARY = "summary.json"
_MANIFEST = ".written"
_LOCK = ".running"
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
                f"{out}: cannot write here: {error.strerror}. Choose another."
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

    def _claimed(self) -> list[str]:
        manifest = self.path / _MANIFEST
        return manifest.read_text(encoding="utf-8").splitlines() if manifest.is_file() else []

    def _clear(self) -> None:
        claimed = set(self._claimed())
        # The summary goes first: what is left after a kill must not pass for a result.
        for path in sorted(self.path.iterdir(), key=lambda path: path.name != SUMMARY):
            if path.name in claimed and path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif path.name in claimed:
                path.unlink()


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write, which then takes the place of `path`: that is never seen half written."""
    partial = path.with_name(f".{path.name}.partial")
    try:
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
