"""Python that a scenario names, as `file.py:name` or `package.module:name`."""

import copyreg
import hashlib
import linecache
import sys
import threading
import traceback
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion
from cosim.readers.text import read_text

_importing = threading.RLock()


@dataclass(frozen=True)
class UserCode:
    """One named object. A file's source travels with it; a package must be installed."""

    origin: str
    """The file's name without its folder, or the module's dotted name."""
    name: str
    source: str | None
    """None for an installed module."""

    @classmethod
    def load(cls, reference: str, folder: Path) -> "UserCode":
        """Read and run the code, so that its faults show at once. Paths start from `folder`."""
        origin, _, name = (part.strip() for part in reference.rpartition(":"))
        if not origin or not name.isidentifier():
            raise InputError(f'write it as "file.py:Name" or "module:Name", not "{reference}".')
        is_file = origin.lower().endswith(".py")
        file = origin if is_file else f"{origin}.py"
        path = find_path(file, folder.absolute())
        if path and path.is_file():
            code = cls(path.name, name, read_text(path).replace("\r\n", "\n"))
        elif is_file:
            hint = suggestion(file, folder.absolute()) or " Correct the path."
            raise InputError(f'there is no file "{file}" in {folder.absolute()}.{hint}')
        else:
            code = cls(origin, name, None)
        code.get()
        return code

    def get(self) -> Any:
        """The object. A file runs once in a process."""
        module = self._module()
        if not hasattr(module, self.name):
            hint = did_you_mean(self.name, vars(module)) or " Define it, or correct the name."
            raise InputError(f'{self.origin} has no "{self.name}".{hint}')
        return getattr(module, self.name)

    @cached_property
    def digest(self) -> str:
        """Changes with the code, but not with its file's name or folder."""
        source = self.source
        if source is None:
            file = Path(getattr(self._module(), "__file__", None) or "")
            source = self.origin + (read_text(file) if file.suffix == ".py" else "")
        return _fingerprint(f"{self.name}:{source}")

    def save(self, folder: Path, subfolder: str = "") -> str:
        """Copy the file into `folder / subfolder`, and return its reference from `folder`."""
        if self.source is None:
            return f"{self.origin}:{self.name}"
        tag = f"_{_fingerprint(self.source)[:8]}"  # two folders may hold files of one name
        file = Path(subfolder, f"{Path(self.origin).stem.removesuffix(tag)}{tag}.py")
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(self.source, encoding="utf-8", newline="\n")
        return f"{file.as_posix()}:{self.name}"

    def _module(self) -> ModuleType:
        try:
            if self.source is None:
                return import_module(self.origin)
            with _importing:
                return _run_source(self.origin, self.source)
        except (Exception, SystemExit) as error:
            raise InputError(self._describe(error)) from error

    def _describe(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename.startswith(f"{self.origin} (")]
        problem = str(error)
        if isinstance(error, SyntaxError):
            lines, problem = [error.lineno], error.msg
        remedy = "Correct the code."
        if isinstance(error, ModuleNotFoundError):
            remedy = "Install it: a scenario's file can import only installed packages."
        place = f"{self.origin}, line {lines[-1]}" if lines else self.origin
        return f"{place}: {type(error).__name__}: {' '.join(problem.split())}. {remedy}"


def _fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _run_source(file_name: str, source: str) -> ModuleType:
    tag = _fingerprint(source)[:16]
    name, shown = f"cosim_user_{tag}", f"{file_name} ({tag[:8]})"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = shown
    # Tracebacks and the docstrings of keys need the lines, and the file may be elsewhere.
    linecache.cache[shown] = (len(source), None, source.splitlines(keepends=True), shown)
    try:
        exec(compile(source, shown, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    for attribute, value in list(vars(module).items()):
        if isinstance(value, type) and value.__module__ == name and type(value) is not type:
            _codes[value] = UserCode(file_name, attribute, source)
            value.__class__ = _travelling(type(value))
    return module


_codes: dict[type, UserCode] = {}


@cache
def _travelling(metaclass: type) -> Any:
    """A metaclass whose classes pickle with their source, for processes that lack the file.

    Pickle saves any other class by name alone, and only a metaclass can change that.
    """

    def reduce(cls: type) -> Any:
        return (UserCode.get, (_codes[cls],)) if cls in _codes else cls.__qualname__

    travelling = type(metaclass.__name__, (metaclass,), {})
    copyreg.pickle(travelling, reduce)
    return travelling
