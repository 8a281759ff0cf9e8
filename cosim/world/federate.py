"""A run as a HELICS federate: what it reads before each step, and publishes after it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import CosimWarning, InputError, RunError, did_you_mean
from cosim.scenario.federate_file import VOLTAGES, FederateFile
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.scenario.user_code import UserCode
from cosim.world.helics_link import HelicsLink

FEDERATE_SIMULATORS: Any = {
    "FederateInlet": {"python": "cosim.simulators.federate:FederateInlet"},
    "FederateOutlet": {"python": "cosim.simulators.federate:FederateOutlet"},
}
_OFFER = [f"{bound}_{unit}" for bound in ("lower", "base", "upper") for unit in ("kw", "kvar")]
_PLAUSIBLE_PU = 0.5, 1.5


class Federate:
    def __init__(self, scenario: Scenario, file: FederateFile, link: HelicsLink) -> None:
        assert scenario.settings.helics
        self._scenario, self._file, self._link = scenario, file, link
        self._label = f"{scenario.path.name}: helics"
        self._step_s = scenario.timeline.step.total_seconds()
        self._reply_s = scenario.settings.helics.reply_seconds
        self.silent = set(file.inputs)
        """The inputs that have had no value yet."""

    def begin_step(self, step: int) -> dict[str, float]:
        """Wait for the step's time. The result is what the federation feeds the feeder."""
        voltages = [name for name in self._file.inputs if name in VOLTAGES]
        read_now = voltages if self._reply_s else self._file.inputs
        self._values = self._read(read_now, step, step * self._step_s)
        return {"source_pu": self._source_pu(voltages[0], step)} if voltages else {}

    def command(self, offers: pd.DataFrame, moment: Any) -> float:
        """The operator's policy. Until a command has arrived, it is the base."""
        offer = offers.iloc[0]
        self._reply_to(offer, moment.step)
        if (command_kw := self._values["command_kw"]) is None:
            return float(offer["base_kw"])
        if not np.isfinite(command_kw):
            raise RunError(f"{self._label}: command_kw is {command_kw.real} at step {moment.step}.")
        return command_kw.real

    def end_step(self, step: int, row: Mapping[str, Any]) -> None:
        values = {k: v.item() if isinstance(v, np.generic) else v for k, v in row.items()}
        values |= {"step": step, "feeder": self._scenario.name, "time": str(row["time"])}
        values["import_va"] = 1e3 * complex(row["actual_kw"], row["actual_kvar"])
        for name in set(self._link.outputs) - values.keys():
            hint = did_you_mean(name, values) or " Name import_va, or a column of steps.csv."
            raise InputError(f'{self._label}.config: this run has no "{name}" to publish.{hint}')
        self._link.publish(
            {k: v for k, v in values.items() if not self._reply_s or k not in _OFFER}
        )

    def replay(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """The other federates start from 0 again, so they hear the finished steps again."""
        for step, row in enumerate(rows):
            fed = self.begin_step(step)
            if fed and abs(fed["source_pu"] - row["source_pu"]) > 1e-6:
                warnings.warn(
                    f"{self._label}: the federation's voltages differ from those of the finished "
                    "steps, which are kept as they were.",
                    CosimWarning,
                    stacklevel=1,
                )
            self._reply_to(row, step)
            self.end_step(step, row)

    def _reply_to(self, offer: Any, step: int) -> None:
        if self._reply_s:
            self._link.publish({name: float(offer[name]) for name in _OFFER if name in offer})
            begins_s = step * self._step_s
            due_s, latest_s = begins_s + self._reply_s, begins_s + self._step_s * (1 - 1e-5)
            self._values |= self._read(["command_kw"], step, due_s, latest_s)

    def _read(
        self, names: Sequence[str], step: int, at_s: float, latest_s: float | None = None
    ) -> dict[str, complex | None]:
        # A federate may rightly leave as soon as the last step's time has come.
        is_last, link = step == self._scenario.timeline.steps - 1, self._link
        lost = [name for name in names if is_last and step and link.has_lost(name)]
        link.advance(at_s, latest_s)
        values = {}
        for name in names:
            is_new, values[name] = link.read(name)
            if is_new or not step or not link.has_lost(name):
                continue
            left = f"{self._label}: the federate that gives {name} left before step {step}"
            if not is_last or name in lost:
                remedy = (
                    'If its last value is to hold, add "connection_optional": true to that entry'
                )
                raise RunError(f"{left}. {remedy}.")
            warnings.warn(f"{left}, the last, so its value held.", CosimWarning, stacklevel=1)
        self.silent -= {name for name, value in values.items() if value is not None}
        return values

    def _source_pu(self, name: str, step: int) -> float:
        value, source = self._values[name], self._scenario.network.sources[0]
        if value is None:
            return self._scenario.loading(step).source_pu or source.pu
        base, unit = (source.base_v, "V phase to ground") if name == "source_volts" else (1, "pu")
        low, high = _PLAUSIBLE_PU
        if not low <= abs(value) / base <= high:
            raise RunError(
                f"{self._label}: {name} is {abs(value):.6g} at step {step}, which is not within "
                f"{low}..{high} times the source's {base:.6g} {unit}. Publish it on that base."
            )
        return abs(value) / base


@contextmanager
def joined(system: System) -> Iterator[Federate | None]:
    """The run's federate, if its scenario has one, from the start of the federation to its end."""
    scenario = system.farthest
    if not (file := scenario.parts.federate) or not (stated := scenario.settings.helics):
        yield None
        return
    label = f"{scenario.path.name}: helics"
    link = HelicsLink(stated.wait_seconds, label)
    failure: str | None = "cosim stopped before its last step"
    try:
        link.start(file)
        yield (federate := Federate(scenario, file, link))
        failure = None
    finally:
        link.close(failure)
    for name in sorted(federate.silent):
        message = f"{label}: no value of {name} ever arrived, so the run did without it."
        warnings.warn(message, CosimWarning, stacklevel=1)


def under_command(system: System, federate: Federate | None) -> System:
    """The system, with the federation in the place of the operator's policy if it commands."""
    scenario = system.farthest
    if not (federate and scenario.parts.federate and scenario.parts.federate.commands):
        return system
    policy = UserCode("helics", "the command_kw of [helics]", None, federate.command)
    commanded = replace(scenario, parts=replace(scenario.parts, policy=policy))
    return replace(system, feeders={scenario.name: commanded})


def connect_federate(
    world: Any, federate: Federate, feeder: Any, recorder: Any, rows: Sequence[Mapping[str, Any]]
) -> None:
    """`rows` are those of the steps before a resume."""
    federate.replay(rows)
    inlet = world.start("FederateInlet", federate=federate).Entity(name="inlet")
    outlet = world.start("FederateOutlet", federate=federate).Entity(name="outlet")
    world.set_initial_event(inlet.sid, len(rows))
    world.connect(inlet, feeder, "fed")
    world.connect(recorder, outlet, "row")
    world.connect(outlet, inlet, "published", time_shifted=1)
