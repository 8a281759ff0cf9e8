"""Builds a model's circuit in an OpenDSS engine of its own."""

import re
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from dss_python_backend.events import EventCallbackManager  # type: ignore[import-untyped]

from cosim.errors import CosimWarning, InputError
from cosim.grid.opendss.bases import ensure_voltage_bases
from cosim.grid.opendss.grounding import explain_divergence
from cosim.grid.opendss.model import FeederModel, write_data_files
from cosim.grid.opendss.reader import Command
from cosim.grid.opendss.syntax import quoted
from cosim.supervisor import leave_breadcrumb

EngineException: type[Exception] = opendssdirect.DSSException

CONTROLS_DID_NOT_SETTLE = 485
_SNAPSHOT = "set mode=snapshot controlmode=off maxiterations=500 maxcontroliter=500 tolerance=1e-7"
_creating_context = threading.Lock()


def open_circuit(model: FeederModel) -> Any:
    """A new opendssdirect context that holds the circuit, in snapshot mode with controls off."""
    return build_circuit(model)[0]


def build_circuit(model: FeederModel) -> tuple[Any, list[str]]:
    """The context, and commands with which plain OpenDSS reaches the same state without error."""
    dss = _new_context()
    script: list[str] = []
    # Whatever the engine might still write lands in this folder, which is then removed.
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder:
        write_data_files(model, Path(folder))
        dss.Basic.DataPath(folder)
        try:
            for command in model.commands:
                script += _run(dss, command)
            leave_breadcrumb(model.name)
            script += _prepare(dss, model)
        finally:
            leave_breadcrumb("")
    return dss, script


def _new_context() -> Any:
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


def _run(dss: Any, command: Command) -> list[str]:
    """Run a command, and return it if it worked."""
    leave_breadcrumb(command.place)
    try:
        dss.Text.Command(command.text)
    except EngineException as error:
        if error.args[0] == CONTROLS_DID_NOT_SETTLE:
            return []  # The script's own limit was too low; every step settles them anew.
        message = (
            f'{command.place}: OpenDSS rejects "{_shortened(command.text)}": {reason_of(error)}'
        )
        if not command.optional:
            raise InputError(message) from None
        warnings.warn(f"{message} The line is skipped.", CosimWarning, stacklevel=3)
        return []
    return [command.text]


def _prepare(dss: Any, model: FeederModel) -> list[str]:
    script = []

    def run(text: str) -> None:
        dss.Text.Command(text)
        script.append(text)

    try:
        run(_SNAPSHOT)
        run("makebuslist")
        solves = [command for command in model.commands if command.text == "solve"]
        diverged = bool(solves) and not dss.Solution.Converged() and _undefined_nodes(dss)
        _ground_loose_nodes(dss, run)
        if diverged:
            _solve_afresh(dss, solves[-1])
        ensure_voltage_bases(dss, run)
    except EngineException as error:
        raise InputError(f"{model.name}: OpenDSS cannot build it: {reason_of(error)}") from None
    return script


def _undefined_nodes(dss: Any) -> list[str]:
    """The nodes whose voltage is not a number."""
    undefined = np.flatnonzero(~np.isfinite(dss.Circuit.AllBusVMag()))
    names = dss.Circuit.AllNodeNames() if undefined.size else []
    return [names[index] for index in undefined]


def _ground_loose_nodes(dss: Any, run: Callable[[str], None]) -> None:
    """Hold at zero volts the dead sections that nothing ties to ground, and so have no voltage."""
    dss.Solution.SolveDirect()
    if loose := _undefined_nodes(dss):
        for index, node in enumerate(loose):
            run(f"new reactor.cosim_leak_{index} phases=1 bus1={quoted(node)} r=1e9 x=0")
        dss.Solution.SolveDirect()


def _solve_afresh(dss: Any, solve: Command) -> None:
    """Lines after a solve that diverged may have removed the cause. If not, say what it is."""
    dss.Solution.Solve()
    if _undefined_nodes(dss):
        cause = explain_divergence(dss) or "Check the loads' sizes, voltages and connections."
        raise InputError(f"{solve.place}: the model's own power flow diverges. {cause}")


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:57]}..."


def reason_of(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error.args[-1])).strip(" .") + "."
