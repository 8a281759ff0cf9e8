"""Python that a scenario holds as an object, or names as `file.py:name` or `module:name`."""

import copyreg
import hashlib
import json
import linecache
import sys
import threading
import traceback
import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Annotated, Any, TypeAlias

import cloudpickle
from pydantic import PlainSerializer, PlainValidator

from cosim.errors import CosimWarning, InputError, RunError, did_you_mean
from cosim.grid.opendss.files import find_path, suggestion
from cosim.readers.text import read_text
from cosim.scenario.live_source import standalone_source

UNSAVED = "unsaved"
"""Stands for the file in a result folder's reference to code that could not be stored."""
_importing = threading.RLock()


class Given(str):
    """The name of a function or class that was given as an object, which it carries along."""

    thing: Any


def _as_reference(value: Any) -> str:
    if isinstance(value, str):
        return value
    if not callable(value):
        raise ValueError(
            f'must be a name such as "file.py:name", or a function, not {value!r:.60}.'
        )
    name = getattr(value, "__name__", type(value).__name__)
    reference = Given(f"python:{name if name.isidentifier() else 'function'}")
    reference.thing = value
    return reference


Code: TypeAlias = Annotated[
    str, PlainValidator(_as_reference), PlainSerializer(lambda v: str(v[:]))
]
"""A key that names code. In Python it also takes the function or class itself."""


@dataclass(frozen=True)
class UserCode:
    """One named object. A file's source travels with it; a package must be installed."""

    origin: str
    """The file's name without its folder, or the module's dotted name."""
    name: str
    source: str | None
    """None for an installed module, and for an object whose source cannot stand alone."""
    thing: Any = field(default=None, compare=False)
    """The object itself, if it was given in Python."""

    @classmethod
    def load(cls, reference: Any, folder: Path) -> "UserCode":
        """Read and run the code, so that its faults show at once. Paths start from `folder`."""
        reference = _as_reference(reference) if callable(reference) else reference
        if isinstance(reference, Given):
            name, source = reference.partition(":")[2], standalone_source(reference.thing)
            return cls(f"{name}.py" if source else UNSAVED, name, source, reference.thing)
        reference = str(reference)
        origin, _, name = (part.strip() for part in reference.rpartition(":"))
        if not origin or not name.isidentifier():
            raise InputError(f'write it as "file.py:Name" or "module:Name", not "{reference}".')
        if origin == UNSAVED:
            return cls(origin, name, None)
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
        if self.thing is not None:
            return self.thing
        if self.origin == UNSAVED:
            raise InputError(
                f'"{self.name}" was a Python object, whose code could not be stored. To repeat '
                "the run, give it again as an override of this key in cosim.load_scenario."
            )
        module = self._module()
        if not hasattr(module, self.name):
            hint = did_you_mean(self.name, vars(module)) or " Define it, or correct the name."
            raise InputError(f'{self.origin} has no "{self.name}".{hint}')
        return getattr(module, self.name)

    @cached_property
    def digest(self) -> str:
        """Changes with the code, but not with its file's name or folder."""
        source = self.source
        if self.origin == UNSAVED:
            source = _pickled(self.thing)
        elif source is None:
            file = Path(getattr(self._module(), "__file__", None) or "")
            source = self.origin + (read_text(file) if file.suffix == ".py" else "")
        return _fingerprint(f"{self.name}:{source}")

    def save(self, folder: Path, subfolder: str = "") -> str:
        """Copy the file into `folder / subfolder`, and return its reference from `folder`."""
        if self.origin == UNSAVED and self.thing is not None:
            warnings.warn(
                f'The code of "{self.name}" cannot be stored with the results, because it is not a '
                "named function or class that uses only installed packages and plain values. To "
                "repeat the run from its folder, give it again as an override.",
                CosimWarning,
                stacklevel=1,
            )
        if self.source is None:
            return f"{self.origin}:{self.name}"
        tag = f"_{_fingerprint(self.source)[:8]}"  # two folders may hold files of one name
        file = Path(subfolder, f"{Path(self.origin).stem.removesuffix(tag)}{tag}.py")
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(self.source, encoding="utf-8", newline="\n")
        return f"{file.as_posix()}:{self.name}"

    @property
    def is_lost(self) -> bool:
        """True in a result folder's scenario, if the code could not be stored."""
        return self.origin == UNSAVED and self.thing is None

    @property
    def is_class(self) -> bool:
        return not self.is_lost and isinstance(self.get(), type)

    def failure(self, error: Exception) -> str:
        """An error that it raised when called, with the user's own line."""
        target = self.get()
        functions = [target, getattr(target, "func", None), *vars(type(target)).values()]
        functions += vars(target).values() if isinstance(target, type) else ()
        files = {one.__code__.co_filename for one in functions if isinstance(one, FunctionType)}
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename in files]
        place = f" in line {own[-1].lineno}" if own else ""
        place += f" ({own[-1].line})" if own and own[-1].line else ""
        return f"failed{place}: {type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}."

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


def _pickled(thing: Any) -> str:
    """Its code and all that it has captured, as far as that can be told."""
    try:
        return str(cloudpickle.dumps(thing).hex())
    except Exception:  # anything can refuse to be pickled, in any way
        return repr(thing)


def plain_memory(memory: dict[str, Any], label: str) -> dict[str, Any]:
    """A user's memory as it would be after a resume, so that resuming changes nothing."""
    try:
        return dict(json.loads(json.dumps(memory, default=lambda item: item.tolist())))
    except (AttributeError, TypeError, ValueError):
        raise RunError(
            f"{label} put something in its memory that cannot be saved. Keep to numbers, text, "
            "lists and dicts."
        ) from None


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
