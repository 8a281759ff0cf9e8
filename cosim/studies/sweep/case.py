"""Runs one case on a worker. Bytes go in and bytes come out, so no disk need be shared.

A scheduler imports this module too, so the library loads only when a case runs.
"""

import io
import pickle
import tempfile
import warnings
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from cosim.errors import CosimError, CosimWarning


class CaseOutcome(NamedTuple):
    reason: str = ""
    """Why it failed; empty if it did not."""
    archive: bytes = b""
    """Its result folder, zipped. After a failure, that holds the finished steps."""
    warnings: tuple[str, ...] = ()


def run_case(scenario: bytes, cosim_version: str) -> CaseOutcome:
    if (installed := version("td-cosim")) != cosim_version:
        return CaseOutcome(f"the worker has cosim {installed}. Install {cosim_version} there.")
    with (
        tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as temporary,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", CosimWarning)
        folder = Path(temporary, "case").resolve()
        reason = _run(scenario, folder)
        texts = dict.fromkeys(str(w.message) for w in caught if w.category is CosimWarning)
        return CaseOutcome(reason, _zipped(folder), tuple(texts))


def reason_of(error: BaseException) -> str:
    """One line."""
    text = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())


def _run(scenario: bytes, folder: Path) -> str:
    from cosim.studies.run import run

    try:
        run(pickle.loads(scenario), folder, progress=False, report=False)
    except (Exception, SystemExit) as error:  # a user's own code can raise anything
        # A run's own message ends with advice about its folder, which is a temporary one here.
        advises = str(folder) in str(error)
        return reason_of((advises and error.__cause__) or error)
    return ""


def _zipped(folder: Path) -> bytes:
    if not (folder / "summary.json").is_file():
        return b""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path in sorted(folder.rglob("*")):
            archive.write(path, path.relative_to(folder))
    return content.getvalue()
