"""`load_results`: opens a result folder of any study."""

from pathlib import Path
from typing import Any

from cosim.results.compare import CompareResults
from cosim.results.flex import FlexResults
from cosim.results.run import RunResults
from cosim.results.sweep import SweepResults
from cosim.results.validate import ValidateResults
from cosim.store.base import read_summary
from cosim.store.folder import ResultFolder

_CLASSES = {
    "run": RunResults,
    "flex": FlexResults,
    "validate": ValidateResults,
    "sweep": SweepResults,
    "compare": CompareResults,
}


def load_results(folder: str | Path) -> Any:
    """The results of a run, flex, validate, sweep or compare: whichever the folder holds."""
    path = Path(folder).expanduser().resolve()
    return _CLASSES[read_summary(path)["study"]](ResultFolder(path))
