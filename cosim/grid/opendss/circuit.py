"""Builds a model's circuit in an OpenDSS engine of its own."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from cosim.errors import CosimWarning, InputError
from cosim.grid.opendss.bases import ensure_voltage_bases
from cosim.grid.opendss.contexts import new_context
from cosim.grid.opendss.controls import (
    Controls,
    other_controls,
    setting_commands,
    triggered_storage,
)
from cosim.grid.opendss.grounding import explain_divergence
from cosim.grid.opendss.model import FeederModel, write_data_files
from cosim.grid.opendss.reader import ScriptCommand
from cosim.grid.opendss.syntax import quoted
from cosim.supervisor import leave_breadcrumb

EngineException: type[Exception] = opendssdirect.DSSException

CONTROLS_DID_NOT_SETTLE = 485
CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
ADMITTANCE_MODEL = 2
# The reader keeps the engine in snapshot mode. Setting that again would reset every switch.
_OUR_OPTIONS = (
    "set controlmode=off algorithm=normal miniterations=2 maxiterations=500 maxcontroliter=500 "
    "tolerance=1e-7"
)
_CHANGES_NO_CONTROL = re.compile(
    r"makebuslist|calcvoltagebases|set voltagebases|disable \W?(pvsystem|storage)\.", re.IGNORECASE
)


def open_circuit(model: FeederModel) -> Any:
    """A new opendssdirect context that holds the circuit, in snapshot mode with controls off."""
    return build_circuit(model)[0]


def build_circuit(model: FeederModel) -> tuple[Any, list[str]]:
    """The context, and commands with which plain OpenDSS reaches the same state without error."""
    with running_script(model) as (dss, script):
        return dss, script + prepare(dss, model)


@contextmanager
def running_script(model: FeederModel) -> Iterator[tuple[Any, list[str]]]:
    """A new context as the model's script leaves it, and the commands that worked."""
    dss = new_context()
    # Whatever the engine might still write lands in this folder, which is then removed.
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder:
        write_data_files(model, Path(folder))
        dss.Basic.DataPath(folder)
        try:
            script = [text for command in model.commands for text in _run(dss, command)]
            leave_breadcrumb(model.name)
            yield dss, script
        except EngineException as error:
            raise InputError(f"{model.name}: OpenDSS cannot build it: {reason_of(error)}") from None
        finally:
            leave_breadcrumb("")


def ends_solved(model: FeederModel) -> bool:
    """Whether the script's controls have acted on the circuit as it finally stands."""
    texts = (command.text for command in reversed(model.commands) if not command.optional)
    return next(text for text in texts if not _CHANGES_NO_CONTROL.match(text)) == "solve"


def solve_with_controls(dss: Any, model: FeederModel) -> list[str]:
    """The solve that a script leaves to its user. Returns the command if the controls settled."""
    return _run(dss, model.commands[-1]._replace(text="solve", optional=False))


def _run(dss: Any, command: ScriptCommand) -> list[str]:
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


def prepare(dss: Any, model: FeederModel) -> list[str]:
    """Make the circuit fit to be solved step by step, and return the commands that did it."""
    script = []

    def run(text: str) -> None:
        dss.Text.Command(text)
        script.append(text)

    control_mode = CONTROL_MODES[int(dss.Solution.ControlMode())]
    own_options = f"set controlmode={control_mode} tolerance={dss.Solution.Convergence()!r}"
    run(_OUR_OPTIONS)
    run("makebuslist")
    solves = [command for command in model.commands if command.text == "solve"]
    diverged = bool(solves) and not dss.Solution.Converged() and _undefined_nodes(dss)
    ground_loose_nodes(dss, run)
    if diverged:
        _solve_afresh(dss, solves[-1])
    ensure_voltage_bases(dss, run)
    acting = triggered_storage(dss) or (control_mode != "off" and other_controls(dss))
    if acting and not ends_solved(model):
        # They are held from now on, so they act once. Taps and capacitors have each step to act.
        positions = Controls(dss).read()
        run(own_options)
        script += solve_with_controls(dss, model)
        run(_OUR_OPTIONS)
        moved = set(positions) - set(Controls(dss).read())
        for text in setting_commands(tuple(sorted(moved))):
            run(text)
    if dss.Solution.LoadModel() == ADMITTANCE_MODEL:  # the option would hold for our devices too
        run("set loadmodel=powerflow")
        for kind in ("load", "generator", "pvsystem", "storage"):
            run(f"batchedit {kind}..* model=2")
    for name in triggered_storage(dss):  # or each solution would depend on the last
        run(f"edit {quoted(name)} dispmode=external")
    return script


def _undefined_nodes(dss: Any) -> list[str]:
    """The nodes whose voltage is not a number."""
    undefined = np.flatnonzero(~np.isfinite(dss.Circuit.AllBusVMag()))
    names = dss.Circuit.AllNodeNames() if undefined.size else []
    return [names[index] for index in undefined]


def ground_loose_nodes(dss: Any, run: Callable[[str], None]) -> None:
    """Hold at zero volts the dead sections that nothing ties to ground, and so have no voltage."""
    dss.Solution.SolveDirect()
    if loose := _undefined_nodes(dss):
        for index, node in enumerate(loose):
            run(f"new reactor.cosim_leak_{index} phases=1 bus1={quoted(node)} r=1e9 x=0")
        dss.Solution.SolveDirect()


def _solve_afresh(dss: Any, solve: ScriptCommand) -> None:
    """Lines after a solve that diverged may have removed the cause. If not, say what it is."""
    dss.Solution.Solve()
    if _undefined_nodes(dss):
        cause = explain_divergence(dss) or "Check the loads' sizes, voltages and connections."
        raise InputError(f"{solve.place}: the model's own power flow diverges. {cause}")


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:57]}..."


def reason_of(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error.args[-1])).strip(" .") + "."
