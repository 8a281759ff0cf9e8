"""The schedules that one feeder has sent in an exchange, for all its copies."""

import numpy as np

from cosim import status
from cosim.arrays import Flags, Floats
from cosim.messages import PassiveForecast, Schedules
from cosim.transmission.expectations import ahead
from cosim.transmission.schedules import ScheduleSet

_SAME_KW = 0.01
_CONFIRMED_SHARE = 1e-4  # of the range of an agreed import


class FeederAnswers:
    """Arrays have a row a schedule, and a column for each step of the dispatch."""

    def __init__(self, bus: int, copies: int, steps: int, twin: PassiveForecast | None) -> None:
        self._bus, self._steps, self._twin = bus, steps, twin
        self._copies, self._mw_per_kw = copies, copies / 1e3
        self.import_mw, self._cost = np.zeros((0, steps)), np.zeros(0)
        self._reserve_mw = np.zeros((0, steps, 2))
        self._device_kw: list[Floats] = []
        self._own_steps = 0

    @property
    def looks_ahead(self) -> bool:
        """A rule does not: it answers with its present import alone."""
        return self._own_steps > 1

    def add(self, answer: Schedules) -> None:
        """Beyond its own steps, a feeder is expected to draw like its twin, or else its mean."""
        count, self._own_steps = answer.import_kw.shape
        import_mw, reserve_mw = np.zeros((count, self._steps)), np.zeros((count, self._steps, 2))
        import_mw[:, : self._own_steps] = answer.import_kw * self._mw_per_kw
        later_mw = (
            self.import_mw[0, -1] if len(self._cost) else import_mw[0, : self._own_steps].mean()
        )
        import_mw[:, self._own_steps :] = later_mw
        if self._twin:
            passive_mw = ahead(self._twin.import_kw, 0, self._steps) * self._mw_per_kw
            import_mw[:, self._own_steps :] = passive_mw[self._own_steps :]
        if answer.reserve_kw is not None:
            reserve_mw[:, : self._own_steps] = answer.reserve_kw * self._mw_per_kw
        if answer.device_kw is not None:
            self._device_kw += list(answer.device_kw)
        self.import_mw = np.vstack([self.import_mw, import_mw])
        self._reserve_mw = np.vstack([self._reserve_mw, reserve_mw])
        self._cost = np.append(self._cost, self._copies * answer.cost)

    def as_set(self, with_reserve: bool) -> ScheduleSet:
        reserve_mw = self._reserve_mw if with_reserve else None
        return ScheduleSet(self._bus, self.import_mw, self._cost, reserve_mw)

    def net_costs(self, price: Floats, reserve_price: Floats, step_h: float) -> Floats:
        """What each schedule would cost the feeder at these prices, which have a column a bus."""
        income = np.tensordot(self._reserve_mw, reserve_price)
        return np.asarray(self._cost + step_h * (self.import_mw @ price[:, self._bus] - income))

    def mix(self, weights: Floats) -> tuple[Floats, Flags, Floats]:
        """One copy's import, the steps in which it leaves its twin, and the reserve of all."""
        import_kw = weights @ self.import_mw / self._mw_per_kw
        is_agreed = np.arange(self._steps) < self._own_steps
        if not self.looks_ahead:
            is_agreed[0] = False
        elif self._twin:
            own, passive = import_kw[: self._own_steps], self._twin.import_kw
            if self._device_kw:  # unlike the import, this has no error of a linear model
                own, passive = weights @ np.array(self._device_kw), self._twin.device_kw
            is_agreed[: self._own_steps] = abs(own - ahead(passive, 0, len(own))) > _SAME_KW
        return import_kw, is_agreed, np.tensordot(weights, self._reserve_mw, 1)

    def repeating(self, import_kw: Floats) -> Floats | None:
        """The weights that pick a schedule with this import, if there is one."""
        off_kw = abs(self.import_mw / self._mw_per_kw - import_kw).max(axis=1)
        if off_kw.min() > max(status.DELIVERY_FLOOR_KW, _CONFIRMED_SHARE * np.ptp(import_kw)):
            return None
        return np.asarray(np.eye(len(off_kw))[off_kw.argmin()])
