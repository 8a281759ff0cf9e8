"""Each class name has one meaning, and each private name of another library is watched."""

import ast
import re
import sys
import tomllib
from collections import defaultdict
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def new_context():
    return import_module("cosim.grid.opendss.contexts").new_context()


def dispatcher():
    return import_module("numba").njit(lambda: 0)


def callback_manager():
    return import_module("dss_python_backend.events").EventCallbackManager


def progress():
    time = import_module("mosaik.tiered_time").TieredTime(0)
    return import_module("mosaik.progress").Progress(time)


OWNERS = {
    "_api_util": ("opendssdirect.py", new_context),
    "_ctx_to_dss": ("opendssdirect.py", new_context),
    "_ctx_to_util": ("opendssdirect.py", lambda: new_context()._api_util),
    "_ctx_to_manager": ("opendssdirect.py", callback_manager),
    "_lib": ("opendssdirect.py", lambda: new_context().Generators),
    "_cache": ("numba", dispatcher),
    "_numba_type_": ("numba", dispatcher),
    "_futures": ("mosaik", progress),
    **dict.fromkeys(
        ("_get_running_loop", "_set_running_loop", "_enter_task", "_leave_task"),
        ("python", lambda: import_module("asyncio")),
    ),
}
"""For each private name that the package uses: its library, and an object that must have it."""
DOCUMENTED = {"_replace", "_asdict", "_fields", "_exit"}
PRIVATE = re.compile("_[^_]")


@cache
def nodes():
    files = [path for top in ("cosim", "simulators") for path in (ROOT / top).rglob("*.py")]
    return [(path, n) for path in files for n in ast.walk(ast.parse(path.read_text("utf-8")))]


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path, node in nodes():
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            homes[node.name].append(path.relative_to(ROOT).as_posix())
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_every_private_name_of_another_library_is_listed():
    used, own = set(), set()
    for _, node in nodes():
        if isinstance(node, ast.Attribute):
            is_own = getattr(node.value, "id", "") == "self" and isinstance(node.ctx, ast.Store)
            (own if is_own else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            used.update(".".join(names).split("."))
    assert set(filter(PRIVATE.match, used - own)) - DOCUMENTED - set(OWNERS) == {"_winapi"}


@pytest.mark.parametrize("name", OWNERS)
def test_a_private_name_is_still_there(name):
    library, owner = OWNERS[name]
    if library == "mosaik" and not import_module("mosaik").__version__.startswith("3.6."):
        pytest.skip("only 3.6 needs it")
    assert hasattr(owner(), name), f"{library} no longer has {name}. Replace its use in cosim."
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert library == "python" or any(re.fullmatch(rf"{library}>=.*,<\d+\.\d+", s) for s in stated)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has _winapi")
def test_the_supervisors_calls_of_windows_are_still_there():
    needed = {"OpenProcess", "SYNCHRONIZE", "WaitForSingleObject", "INFINITE"}
    assert needed <= set(dir(import_module("_winapi")))
