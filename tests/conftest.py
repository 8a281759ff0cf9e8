import os
from pathlib import Path

import pytest

import cosim.grid.opendss  # noqa: F401  (must come before any test imports opendssdirect)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and series that lies beside the checkout."""
    if not (SHARED / "data").is_dir():
        reason = "needs the public feeders and series in ../shared"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def ieee_cases(shared):
    return shared / "data/feeders/electricdss-tst/Version8/Distrib/IEEETestCases"
