"""What a passive twin expects to draw, so that its operator can look ahead like the real one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.messages import PassiveForecast
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed


class PassiveForecaster:
    """It has an engine of its own, and the forecasts that the feeder's controller has."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._feeder = scenario, scenario.open_feeder()
        self._forecasts, self._first_settings = Forecasts(scenario), self._feeder.settings
        self._kinds = {name: scenario.fleet.uncontrolled(name) for name in scenario.fleet.by_kind}

    @timed("plant")
    def forecast(
        self, step: int, steps: int, source_pu: float | None, memory: Mapping[str, Any] | None
    ) -> PassiveForecast:
        """From the twin's `memory` of the last step, and as far as the feeder's series reach."""
        scenario, feeder = self._scenario, self._feeder
        steps, controls = min(steps, scenario.reach - step), scenario.settings.feeder.controls
        loadings, weather = (
            self._forecasts.loadings(step, steps),
            self._forecasts.outlook(step, steps),
        )
        if scenario.plans_whole_run:
            loadings = [scenario.loading(step + lead) for lead in range(steps)]
            weather = scenario.outlook(step, steps)
        states = {name: kind.initial_state() for name, kind in self._kinds.items()}
        for name, state in memory["states"].items() if memory else ():
            states[name] = {key: np.array(values) for key, values in state.items()}
        settings = memory["feeder"]["settings"] if memory else self._first_settings
        feeder.hold(tuple((element, setting) for element, setting in settings))
        import_kw, device_kw = np.zeros((2, steps))
        for lead, loading in enumerate(loadings):
            now = weather.at(lead)
            parts = [np.zeros(0, complex)]
            for name, kind in self._kinds.items():
                p_kw = np.asarray(kind.passive_kw(states[name], now), float)
                outcome = kind.apply(states[name], p_kw, kind.passive_kvar(states[name], now), now)
                states[name] = outcome.state
                parts.append(outcome.p_kw + 1j * outcome.q_kvar)
            kva = np.concatenate(parts)
            loading = replace(loading, source_pu=source_pu or loading.source_pu)
            if not step + lead or (scenario.commitment_at(step + lead) and controls != "frozen"):
                feeder.settle(loading)
            if controls == "live":
                feeder.settle(loading, kva)
            import_kw[lead] = feeder.solve(loading, kva).reading.import_kw
            device_kw[lead] = kva.real.sum()
        return PassiveForecast(import_kw, device_kw)
