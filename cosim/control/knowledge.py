"""What a controller knows: its forecasts, its last measurements, and its own models."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Complexes
from cosim.control.extension import user_terms
from cosim.errors import InputError
from cosim.grid.blame import MODEL, power_flows_of
from cosim.grid.linear import LinearModel
from cosim.messages import DeviceMeasurement, FeederMeasurement, Prices
from cosim.optimize.central import Central
from cosim.optimize.correction import Corrector
from cosim.optimize.coupling import Coordinator
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.problem import Problem
from cosim.problems.device_terms import FREE_END, EndValue
from cosim.problems.network_losses import Losses
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario


def prices_of_the_run(scenario: Scenario) -> Prices:
    """The market's, as they really are."""
    keys = ("energy_price", "reg_up_price", "reg_down_price")
    energy, up, down = (scenario.values(f"market.{k}", 0, scenario.timeline.steps) for k in keys)
    return Prices(0, energy, up, down)


class Knowledge:
    def __init__(self, scenario: Scenario, coordinator: Coordinator | None) -> None:
        self.scenario, self.settings = scenario, scenario.settings
        stated, self.forecasts = scenario.settings.controller, Forecasts(scenario)
        self.fleet: FleetModel | None = None
        """None where the facilities keep their devices to themselves."""
        self.central: Central | None = None
        if coordinator is None:
            if stated.coordination != "central":
                raise InputError(
                    f"{scenario.path.name}: controller.coordination: a Controller that you step by "
                    f'hand solves centrally. Use cosim.run for "{stated.coordination}".'
                )
            self.fleet = FleetModel(scenario.fleet, self.forecasts.outlook)
            coordinator = self.central = Central(self.fleet, stated.solver, stated.structured)
        self.grid_model = GridModel(scenario)
        self.corrector = Corrector(coordinator, stated.max_rounds)
        self.measured: FeederMeasurement | None = None

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement | None) -> None:
        self.measured, self.grid_model.positions = feeder, feeder.settings
        if self.fleet and devices:
            self.fleet.observe(devices.states, devices.pv)

    def within_horizon(self, prices: Prices) -> Prices:
        if self.measured is None or self.measured.step != prices.step:
            raise InputError(f"step {prices.step} has no measurements yet. Call observe first.")
        return prices.during(0, self.scenario.horizon_at(prices.step))

    def grids(self, steps: int, first_as_measured: bool = False) -> list[StepGrid]:
        """From the step last observed, as forecast."""
        assert self.measured
        step, loading = self.measured.step, self.measured.loading
        loadings = self.forecasts.loadings(step, steps, loading)
        with power_flows_of(MODEL, self.scenario.name, step):
            return self.grid_model.steps(
                step, [loading] * first_as_measured + loadings[first_as_measured:]
            )

    def end_value(self, prices: Prices, summary_price: float | None = None) -> EndValue:
        """Of what the devices hold after these prices' last step. `summary_price` is per MWh."""
        scenario, stop = self.scenario, prices.step + len(prices.energy)
        if self.settings.controller.end_energy == "free":
            return FREE_END
        ends_run = stop == scenario.reach == scenario.timeline.steps
        if stated := scenario.series.get("controller.end_energy_price"):
            return EndValue(float(stated.values[stop - 1]) / 1e3, ends_run)
        if ends_run:
            price = end_price_per_mwh(scenario) if summary_price is None else summary_price
            return EndValue(price / 1e3, ends_run=True)
        # Where the series end, the horizon shrinks. Prices that are past then keep up its length.
        first = min(max(stop - self.settings.controller.horizon_steps, 0), prices.step)
        past = scenario.values("market.energy_price", first, prices.step - first)
        return EndValue(float(np.median(np.append(past, prices.energy))) / 1e3)

    def extended(self, problem: Problem, prices: Prices) -> Problem:
        """With the user's terms."""
        if self.fleet is None:
            return problem
        count = len(problem.trajectories)
        return problem.requiring(*user_terms(self.scenario, self.fleet, prices, count))

    def losses(
        self, grids: Sequence[StepGrid], models: Sequence[LinearModel], near_kva: Complexes
    ) -> Losses | None:
        """Around a schedule that may be shorter than `models`. The paper's method has none."""
        if not self.grid_model.is_ac:
            return None
        size_kva = self.corrector.coordinator.port_kva
        known_kva = near_kva if len(near_kva) else np.zeros((1, len(size_kva)), complex)
        centre_kva = np.take(known_kva, range(len(models)), axis=0, mode="clip")
        return Losses(models, centre_kva, grids[0].model, size_kva)
