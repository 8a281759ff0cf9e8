"""Writes a function or class of a notebook or script as a file that stands alone, if it can."""

import ast
import builtins
import inspect
import linecache
import sys
import sysconfig
import textwrap
from types import ModuleType
from typing import Any


class _UnwritableError(Exception):
    pass


def standalone_source(thing: Any) -> str | None:
    """Its source, after all that it refers to: imports, plain values, and other definitions."""
    parts: dict[str, tuple[Any, str]] = {}
    try:
        _add(getattr(thing, "__name__", ""), thing, parts, as_source=True)
    except (_UnwritableError, OSError, TypeError, SyntaxError, ValueError):
        return None
    return "\n".join(text for _, text in parts.values())


def _add(name: str, thing: Any, parts: dict[str, tuple[Any, str]], as_source: bool = False) -> None:
    if name in parts:
        if parts[name][0] is not thing:  # two things of one name, as in two closures
            raise _UnwritableError
        return
    if isinstance(thing, ModuleType):
        if not _is_installed(thing.__name__):
            raise _UnwritableError
        parts[name] = thing, f"import {thing.__name__} as {name}\n"
    elif not (inspect.isfunction(thing) or inspect.isclass(thing) or inspect.isbuiltin(thing)):
        if ast.literal_eval(repr(thing)) != thing:
            raise _UnwritableError
        parts[name] = thing, f"{name} = {thing!r}\n"
    elif not as_source and _is_installed(thing.__module__) and "<" not in thing.__qualname__:
        parts[name] = thing, f"from {thing.__module__} import {thing.__name__} as {name}\n"
    elif name != thing.__name__:
        raise _UnwritableError
    else:
        source, scope = _definition(thing)
        parts[name] = thing, ""
        names = (node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name))
        for used in dict.fromkeys(names):
            if used in scope and scope[used] is not getattr(builtins, used, scope):
                _add(used, scope[used], parts)
        del parts[name]
        parts[name] = thing, f"\n{source}\n"


def _definition(thing: Any) -> tuple[str, dict[str, Any]]:
    """Its text, and the names that it can see."""
    if inspect.isfunction(thing):
        captured = inspect.getclosurevars(thing)
        source = textwrap.dedent(inspect.getsource(thing))
        header = ast.parse(source).body[0]
        if not isinstance(header, ast.FunctionDef):
            raise _UnwritableError
        # The body's own variables must not be taken for globals of the same name.
        local = {*thing.__code__.co_varnames, *thing.__code__.co_cellvars}
        in_defaults = {n.id for n in ast.walk(header.args) if isinstance(n, ast.Name)}
        if in_defaults & local or in_defaults - thing.__globals__.keys() - set(dir(builtins)):
            raise _UnwritableError
        visible = {k: v for k, v in thing.__globals__.items() if k not in local}
        return source, visible | dict(captured.nonlocals)
    methods = [v.fget if isinstance(v, property) else v for v in vars(thing).values()]
    functions = [method for method in methods if inspect.isfunction(method)]
    if "<" in thing.__qualname__:
        raise _UnwritableError
    local = {name for function in functions for name in function.__code__.co_varnames}
    scope = {k: v for k, v in vars(sys.modules[thing.__module__]).items() if k not in local}
    return _class_source(thing, functions), scope


def _class_source(thing: type, methods: list[Any]) -> str:
    try:
        return textwrap.dedent(inspect.getsource(thing))
    except (OSError, TypeError):  # a notebook's class has no file, but its methods know their cell
        for method in methods:
            cell = "".join(linecache.getlines(method.__code__.co_filename))
            for node in ast.parse(cell).body:
                if isinstance(node, ast.ClassDef) and node.name == thing.__name__:
                    return ast.unparse(node) + "\n"
    raise _UnwritableError


def _is_installed(module: str) -> bool:
    """Whether another process could import it, wherever it starts."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    if package == "cosim" or package in sys.stdlib_module_names:
        return True
    roots = (sysconfig.get_path(name) for name in ("purelib", "platlib"))
    return file is not None and ("site-packages" in file or file.startswith(tuple(roots)))
