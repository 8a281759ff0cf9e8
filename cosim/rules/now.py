"""What a rule is shown at the start of a step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.devices.pv import series_keys
from cosim.messages import DeviceMeasurement, FeederMeasurement, Prices
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario

_PRIVATE_KEYS = {"name", "count", "plant"}


@dataclass(frozen=True, eq=False)
class Now:
    """What a rule of your own knows at the start of a step."""

    time: pd.Timestamp
    step: int
    step_h: float
    """The length of a step, in hours."""
    states: pd.DataFrame
    """Measured, with a row for each device's name: `soc`, `energy_kwh`, `indoor_c` and the like."""
    devices: pd.DataFrame
    """A row for each device's name: its `kind`, and its keys as the scenario states them."""
    forecast: pd.DataFrame
    """A row for each step of the horizon: `load_scale`, `pv`, `outdoor_c`, the three prices, each
    of `controller.series`, and `pv.NAME` for each PV that has its own sunshine."""
    voltages: "pd.Series[float]"
    """Measured at each node in pu, while the devices still have the last step's power."""
    memory: dict[str, Any]
    """The rule's own, kept from step to step and through a resumed run. JSON values only."""


class Briefing:
    """Turns a step's messages into a `Now`, for a rule in a run and an agent in training alike."""

    def __init__(self, scenario: Scenario, nodes: Sequence[str]) -> None:
        self._scenario, self._forecasts = scenario, Forecasts(scenario)
        self._nodes, devices = pd.Index(nodes, name="node"), scenario.fleet.devices
        self._devices = pd.DataFrame(
            [
                {"kind": d.kind}
                | d.spec.model_dump(exclude=_PRIVATE_KEYS | series_keys(d.spec))
                | {"bus": d.ports[0].bus}
                for d in devices
            ],
            pd.Index([device.name for device in devices], name="device"),
        )
        self._own_sunshine = {
            device.name: np.resize(own, scenario.reach)
            for device in scenario.fleet.by_kind.get("pv", ())
            if (own := vars(device.spec).get("available")) is not None
        }
        self._kinds = np.array([device.kind for device in devices])
        self._kwh = self._devices["kwh"].to_numpy(float) if "kwh" in self._devices else None

    def now(
        self,
        feeder: FeederMeasurement,
        devices: DeviceMeasurement,
        broadcast: Prices,
        memory: dict[str, Any],
    ) -> Now:
        """`broadcast` is the last one, which may be of an earlier step."""
        step, timeline = feeder.step, self._scenario.timeline
        start = step - broadcast.step
        return Now(
            timeline.time_of(step),
            step,
            timeline.step_h,
            self._states(devices),
            self._devices.copy(),
            self._forecast(broadcast.during(start, start + self._scenario.horizon_at(step))),
            pd.Series(feeder.voltage_pu, self._nodes, float),
            memory,
        )

    def _states(self, measured: DeviceMeasurement) -> pd.DataFrame:
        columns: dict[str, Floats] = {}

        def column(quantity: str) -> Floats:
            return columns.setdefault(quantity, np.full(len(self._kinds), np.nan))

        for kind, state in measured.states.items():
            for quantity, values in state.items():
                column(quantity)[self._kinds == kind] = values
        if self._kwh is not None:  # batteries measure the one, and vehicles the other
            soc, energy_kwh = column("soc"), column("energy_kwh")
            columns["soc"] = np.where(np.isnan(soc), energy_kwh / self._kwh, soc)
            columns["energy_kwh"] = np.where(np.isnan(energy_kwh), soc * self._kwh, energy_kwh)
        return pd.DataFrame(columns, self._devices.index)

    def _forecast(self, prices: Prices) -> pd.DataFrame:
        scenario, step, steps = self._scenario, prices.step, len(prices.energy)
        weather = self._forecasts.outlook(step, steps)
        columns = {
            "energy_price": prices.energy,
            "reg_up_price": prices.reg_up,
            "reg_down_price": prices.reg_down,
            **{
                name: scenario.values(f"controller.series.{name}", step, steps)
                for name in scenario.settings.controller.series
            },
            "load_scale": self._forecasts.load_scales(step, steps),
            "pv": weather.pv,
            "outdoor_c": weather.outdoor_c,
            **{
                f"pv.{name}": own[step : step + steps] * weather.own_pv_ratio
                for name, own in self._own_sunshine.items()
            },
        }
        first, length = scenario.timeline.time_of(step), scenario.timeline.step
        return pd.DataFrame(columns, pd.date_range(first, periods=steps, freq=length, name="time"))
