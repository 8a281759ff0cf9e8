"""What the operator expects its feeders to draw, and to hold in reserve, in and after a step.

The system and its passive twin look ahead alike, so that they differ only by what devices do.
Imports are in kW of one copy, with a row a step and a column a feeder.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim import status
from cosim.arrays import Flags, Floats
from cosim.messages import Command, Offer
from cosim.transmission.power_system import PowerSystem

_AS_PLANNED_SHARE = 5e-3  # of a feeder's move off its twin, which its plan saw in a linear model


@dataclass(frozen=True, eq=False)
class OperatorPlan:
    """The dispatch that set the commands. Rows are the steps from `step` on."""

    step: int
    import_kw: Floats
    has_schedule: Flags
    """For each feeder: whether it has said what it will draw later."""
    is_agreed: Flags
    """Where that import is a feeder's own schedule, and not what its twin would draw anyway."""
    reserve_mw: Floats
    """Of all the feeders together."""
    price: Floats
    reserve_price: Floats
    last_output_mw: Floats
    """Of the generators, in the last step that is commanded."""


def ahead(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """`count` rows from `first` on, with the last one repeated where they end."""
    return values.take(first + np.arange(count), axis=0, mode="clip")


class Expectations:
    def __init__(self, grid: PowerSystem, memory: Mapping[str, Any] | None) -> None:
        self._grid = grid
        self.plan: OperatorPlan | None = None
        self._passive: tuple[int, Floats] | None = None
        self._promises: list[tuple[Offer, Command]] = []
        if memory:
            arrays: Any = {key: np.array(values) for key, values in memory["plan"].items()}
            self.plan = OperatorPlan(**arrays | {"step": 0})
            self._passive = 0, np.array(memory["passive_kw"])

    @property
    def memory(self) -> dict[str, Any] | None:
        """Only a plan of the whole run outlasts its commands."""
        if not (self._grid.knows_whole_run and self.plan and self._passive):
            return None
        plan = {key: np.asarray(values).tolist() for key, values in vars(self.plan).items()}
        return {"plan": plan, "passive_kw": self._passive[1].tolist()}

    def note_passive(self, step: int, import_kw: Floats) -> None:
        """The twins' forecast."""
        self._passive = step, import_kw

    def note_promises(self, offers: Mapping[str, Offer], commands: Mapping[str, Command]) -> None:
        self._promises = [(offers[name], commands[name]) for name in self._grid.feeders]

    def close(self, step: int) -> None:
        """Forget what served only the commands that end with this step."""
        if any(step + 1 < offer.step + len(offer.base_kw) for offer, _ in self._promises):
            return
        self._promises = []
        if not self._grid.knows_whole_run:
            self.plan = self._passive = None

    def like_twins_kw(self, step: int, now_kw: Floats, count: int) -> Floats:
        """From `now_kw` on, rising and falling as the twins are forecast to."""
        if not self._passive:
            return np.tile(now_kw, (count, 1))
        passive_kw = ahead(self._passive[1], step - self._passive[0], count)
        return np.asarray(now_kw + passive_kw - passive_kw[0])

    def passive_kw(self, step: int, drawn_kw: Floats, count: int) -> Floats:
        """What the twins draw in this step, and their forecast after it."""
        if not self._passive:
            return np.tile(drawn_kw, (count, 1))
        later_kw = ahead(self._passive[1], step - self._passive[0] + 1, count - 1)
        return np.vstack([drawn_kw, later_kw])

    def actual_kw(self, step: int, drawn_kw: Floats, twin_kw: Floats, count: int) -> Floats:
        """Where no schedule is agreed, a feeder's base keeps its distance from its twin."""
        _, base_kw, _, command_kw = self._promised_kw(step, drawn_kw)
        distance_kw = drawn_kw - twin_kw - (command_kw - base_kw)
        expected_kw = self.passive_kw(step, twin_kw, count)
        if plan := self.plan:
            expected_kw = np.where(
                ahead(plan.is_agreed, step - plan.step, count),
                ahead(plan.import_kw, step - plan.step, count),
                expected_kw,
            )
            distance_kw[plan.has_schedule] = 0
        expected_kw = expected_kw + distance_kw
        return np.vstack([drawn_kw, expected_kw[1:]])

    def reserve_mw(self, step: int, drawn_kw: Floats, count: int) -> Floats:
        """The room between each command that was delivered and its bounds; later, the plan's."""
        lower_kw, _, upper_kw, command_kw = self._promised_kw(step, drawn_kw)
        delivered = np.array(
            [*map(status.is_delivered, upper_kw - lower_kw, drawn_kw - command_kw)]
        )
        room_kw = delivered * np.array([command_kw - lower_kw, upper_kw - command_kw])
        held_mw = np.tile(room_kw @ self._grid.copies / 1e3, (count, 1))
        if self.plan:
            held_mw[1:] = ahead(self.plan.reserve_mw, step - self.plan.step + 1, count - 1)
        return held_mw

    def went_as_planned(self, step: int, drawn_kw: Floats, twin_kw: Floats) -> bool:
        """Whether the plan's prices still hold."""
        plan, grid = self.plan, self._grid
        if not plan or not grid.turned_out_as_seen(plan.step, step):
            return False
        row, moved_kw = step - plan.step, abs(drawn_kw - twin_kw)
        tolerance_kw = np.maximum(status.DELIVERY_FLOOR_KW, _AS_PLANNED_SHARE * moved_kw)
        off_mw = abs(self.reserve_mw(step, drawn_kw, 1)[0] - plan.reserve_mw[row])
        allowed_mw = tolerance_kw @ grid.copies / 1e3 + _AS_PLANNED_SHARE * plan.reserve_mw[row]
        is_held = (off_mw <= allowed_mw) | (plan.reserve_price[row].round(4) == 0)
        return bool((abs(drawn_kw - plan.import_kw[row]) <= tolerance_kw).all() and is_held.all())

    def _promised_kw(self, step: int, drawn_kw: Floats) -> Floats:
        """Rows for the lower bound, the base, the upper bound and the command."""
        if not self._promises:
            return np.tile(drawn_kw, (4, 1))
        series = [(o.lower_kw, o.base_kw, o.upper_kw, c.import_kw) for o, c in self._promises]
        return np.asarray(ahead(np.transpose(series), step - self._promises[0][0].step, 1)[0])
