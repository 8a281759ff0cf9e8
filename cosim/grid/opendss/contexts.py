"""Engines of OpenDSS that share nothing with each other."""

import threading
from contextlib import suppress
from functools import cache
from typing import Any

import opendssdirect
from dss_python_backend.events import EventCallbackManager  # type: ignore[import-untyped]

_creating_context = threading.Lock()


def new_context() -> Any:
    with _creating_context:
        # The engine keeps these for the whole process. Without the first, merely making a
        # context moves the working directory back to where the engine was imported.
        opendssdirect.Basic.AllowChangeDir(False)
        opendssdirect.Basic.AllowEditor(False)
        dss = opendssdirect.NewContext()
        _let_be_collected(dss)
    return dss


def _let_be_collected(dss: Any) -> None:
    """Take a context out of the library's registries, which would keep it and its thread for ever.

    They serve only callbacks, and those only AltDSS objects, which are not used here.
    """
    util = dss._api_util
    util.unregister_callbacks()
    util.unregister_callbacks = lambda: None  # its destructor would register the context again
    for registry in (dss._ctx_to_dss, util._ctx_to_util, EventCallbackManager._ctx_to_manager):
        registry.pop(util.ctx, None)


@cache
def property_names(element_class: str) -> tuple[str, ...]:
    """In lower case and in the engine's order, which says what a value without a name sets."""
    dss = new_context()
    dss.Text.Command("new circuit.empty")
    with suppress(opendssdirect.DSSException):  # a control complains that it controls nothing
        dss.Text.Command(f"new {element_class}.any")
    return tuple(name.lower() for name in dss.Element.AllPropertyNames())
