"""One run of a feeder under a rule, stepped from outside, with each step's share of `benefit`."""

from collections.abc import Mapping
from typing import Any

from cosim.grid.feeder import Feeder
from cosim.messages import Report
from cosim.plant.passive import PassiveFeeder
from cosim.plant.whole import WholePlant
from cosim.rules.now import Briefing, Now
from cosim.rules.own_function import setpoints_of
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario
from cosim.store.step_row import step_row
from cosim.transmission.broadcast import as_forecast, true_prices


class Episode:
    def __init__(self, scenario: Scenario, real: Feeder, twin: Feeder) -> None:
        """The two engines must have their regulators and capacitors as the model leaves them."""
        self.scenario, self._forecasts = scenario, Forecasts(scenario)
        self._plant, self._twin = WholePlant(scenario, real), PassiveFeeder(scenario, engine=twin)
        self._briefing = Briefing(scenario, real.watch.voltage_names)
        self._end_price, self._missing_kwh = end_price_per_mwh(scenario), 0.0

    @property
    def is_over(self) -> bool:
        return self._plant.step == self.scenario.timeline.steps

    def observe(self) -> Now:
        scenario, step = self.scenario, self._plant.step
        if scenario.commitment_at(step):
            true = true_prices(scenario, step, scenario.horizon_at(step))
            self._broadcast = as_forecast(true, self._forecasts)
        self._measured, devices = self._plant.measure()
        return self._briefing.now(self._measured, devices, self._broadcast, {})

    def advance(self, kva_by_device: Mapping[str, complex]) -> dict[str, Any]:
        """The observed step's row of `steps.csv`, with its `benefit`."""
        scenario, step = self.scenario, self._plant.step
        flow, devices = self._plant.advance(setpoints_of(kva_by_device, scenario.fleet, "it"))
        twin = self._twin.step(step, self._measured.loading)
        keys = ("energy_price", "reg_up_price", "reg_down_price")
        market = {key: float(scenario.values(f"market.{key}", step, 1)[0]) for key in keys}
        row = step_row(scenario, step, [flow, *devices.values(), twin, Report(market)])
        row["missing_kwh"] = self._twin.missing_kwh(devices)
        # A run charges for the missing energy once, at its end. Charging each step for the change
        # gives the same sum, and tells a learner at once what a kWh in store is worth.
        drained_kwh, self._missing_kwh = row["missing_kwh"] - self._missing_kwh, row["missing_kwh"]
        saved_kwh = (row["passive_kw"] - row["actual_kw"]) * scenario.timeline.step_h
        benefit = (saved_kwh * row["energy_price"] - drained_kwh * self._end_price) / 1e3
        benefit += row["passive_device_cost"] - row["device_cost"]
        return row | {"benefit": benefit * scenario.settings.operator.copies}
