"""The policy `dispatch`: step 3 of the paper's framework, beside a day with passive feeders."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Offer, Report
from cosim.scenario.system import System
from cosim.transmission.economic_dispatch import Reserves, Schedule, economic_dispatch
from cosim.transmission.power_system import Conditions, PowerSystem

JUST_BELOW = 0.99  # so that a feeder wins a tie with a later step, with lost load or with surplus
PASSIVE = "passive_"


@dataclass(frozen=True, eq=False)
class _Plan:
    step: int
    schedule: Schedule
    base_mw: Floats
    """Of the offered steps, with a column a bus."""


class Dispatcher:
    def __init__(self, system: System, memory: Mapping[str, Any] | None = None) -> None:
        self._names, self._scenario = list(system.feeders), system.farthest
        self._grid = PowerSystem(system.farthest)
        self._feeder_buses = self._grid.at_buses(
            feeder.settings.operator.bus for feeder in system.feeders.values()
        )
        initial_mw = self._grid.of_generators("initial_mw")
        self._output_mw = {
            case: np.array(memory[f"{case}output_mw"]) if memory else initial_mw
            for case in ("", PASSIVE)
        }
        self._plan: _Plan | None = None

    def __call__(self, offers: Mapping[str, Offer]) -> dict[str, Floats]:
        """Beyond the offered steps, each feeder is expected to stay at its last base."""
        ordered = [offers[name] for name in self._names]
        step, offered = ordered[0].step, len(ordered[0].base_kw)
        base_kw = np.column_stack([offer.base_kw for offer in ordered])
        less_kw = base_kw - np.column_stack([offer.lower_kw for offer in ordered])
        more_kw = np.column_stack([offer.upper_kw for offer in ordered]) - base_kw
        base_mw, less_mw, more_mw = map(self._by_bus_mw, (base_kw, less_kw, more_kw))
        seen, previous_mw, stated = (
            self._grid.seen_from(step),
            self._previous_mw(),
            self._grid.stated,
        )
        later = ((0, len(seen.demand_mw) - offered), (0, 0))
        expected_mw = np.pad(base_mw, later, "edge")
        foreseen = economic_dispatch(self._grid, seen, previous_mw, expected_mw).price
        reserves = Reserves(
            np.pad(less_mw, later),
            np.pad(more_mw, later),
            self._cost_of_less(step, foreseen),
            min(stated.activation_cost_per_mwh, JUST_BELOW * stated.surplus_cost_per_mwh),
        )
        schedule = economic_dispatch(self._grid, seen, previous_mw, expected_mw, reserves)
        self._plan = _Plan(step, schedule, base_mw)
        # The feeders at one bus all give the same share of their room.
        moved_mw = schedule.moved_mw[:offered]
        less_share, more_share = (
            np.clip(sign * moved_mw / np.where(room_mw > 0, room_mw, np.inf), 0, 1)
            @ self._feeder_buses.T
            for sign, room_mw in ((-1, less_mw), (1, more_mw))
        )
        command_kw = base_kw - less_share * less_kw + more_share * more_kw
        return dict(zip(self._names, command_kw.T, strict=True))

    def settle(self, step: int, meters: Mapping[str, Mapping[str, float]]) -> Report:
        """Balance the step against what the feeders drew, and against what passive ones would."""
        assert self._plan
        plan, offset, seen = self._plan, step - self._plan.step, self._grid.seen_from(step)
        tables: dict[str, dict[str, list[Any]]] = self._labels(step, seen)
        for case, column in (("", "actual_kw"), (PASSIVE, "passive_kw")):
            drawn_mw = self._by_bus_mw(np.array([meters[name][column] for name in self._names]))
            later_mw = drawn_mw if case else plan.base_mw[offset]
            feeders_mw = np.vstack([drawn_mw, *[later_mw] * (len(seen.demand_mw) - 1)])
            schedule = economic_dispatch(self._grid, seen, self._output_mw[case], feeders_mw)
            self._output_mw[case], price = schedule.generator_mw[0], schedule.price[0]
            # Where a feeder was marginal, only the dispatch that moved it knows the price.
            known = self._grid.events_known_at
            if not case and known(step) == known(plan.step):
                price = plan.schedule.price[offset]
            for name, columns in self._results(schedule, price, drawn_mw).items():
                tables[name] |= {case + key: values for key, values in columns.items()}
        if step + 1 == plan.step + len(plan.base_mw):
            self._plan = None
        memory = {f"{case}output_mw": output.tolist() for case, output in self._output_mw.items()}
        return Report(tables=tables, memory=memory)

    def _previous_mw(self) -> Floats:
        """A loop that is stepped by hand settles nothing: there, the last plan stands."""
        if self._plan is None:
            return self._output_mw[""]
        return np.asarray(self._plan.schedule.generator_mw[len(self._plan.base_mw) - 1])

    def _cost_of_less(self, step: int, foreseen: Floats) -> Floats:
        """Energy that a feeder gives now is missing at the dearest later step, and is bought back
        at best at the cheapest. With no later step, the broadcast price stands for both."""
        stated, costs = self._grid.stated, np.empty_like(foreseen)
        broadcast = self._scenario.values("market.energy_price", 0, step + len(foreseen))
        for row in range(len(foreseen)):
            later = foreseen[row + 1 :] if row + 1 < len(foreseen) else broadcast[-1:]
            bought_back = np.maximum(later.min(axis=0), 0) + stated.activation_cost_per_mwh
            costs[row] = np.maximum(JUST_BELOW * later.max(axis=0), bought_back)
        return np.minimum(costs, JUST_BELOW * stated.lost_load_cost_per_mwh)

    def _by_bus_mw(self, feeders_kw: Floats) -> Floats:
        return feeders_kw @ self._feeder_buses / 1e3

    def _labels(self, step: int, seen: Conditions) -> dict[str, dict[str, list[Any]]]:
        stated = self._grid.stated
        limits = zip(stated.lines, seen.line_share[0].tolist(), strict=True)
        return {
            "system": {
                "time": [str(self._scenario.timeline.time_of(step))],
                "demand_mw": [float(seen.demand_mw[0].sum())],
            },
            "generators": {
                "generator": [unit.name for unit in stated.generators],
                "available_mw": seen.max_mw[0].tolist(),
            },
            "prices": {"bus": self._grid.buses, "demand_mw": seen.demand_mw[0].tolist()},
            "flows": {
                "line": [line.name for line in stated.lines],
                "limit_mw": [line.max_mw and line.max_mw * share for line, share in limits],
            },
        }

    def _results(
        self, schedule: Schedule, price: Floats, drawn_mw: Floats
    ) -> dict[str, dict[str, list[Any]]]:
        grid, output_mw = self._grid, schedule.generator_mw[0]
        costs = grid.costs_per_hour(output_mw) * grid.step_h
        at_buses = {
            "feeders_mw": drawn_mw,
            "generation_mw": output_mw @ grid.generator_buses,
            "shortfall_mw": schedule.shortfall_mw[0],
            "surplus_mw": schedule.surplus_mw[0],
        }
        totals = {name: values.sum() for name, values in at_buses.items()}
        unbalanced_per_hour = (
            totals["shortfall_mw"] * grid.stated.lost_load_cost_per_mwh
            + totals["surplus_mw"] * grid.stated.surplus_cost_per_mwh
        )
        totals |= {
            "price": price @ grid.demand_shares,
            "generation_cost": costs.sum(),
            "system_cost": costs.sum() + unbalanced_per_hour * grid.step_h,
        }
        return {
            "system": {name: [float(total)] for name, total in totals.items()},
            "generators": {"output_mw": output_mw.tolist(), "cost": costs.tolist()},
            "prices": {name: v.tolist() for name, v in {"price": price, **at_buses}.items()},
            "flows": {"flow_mw": schedule.line_mw[0].tolist()},
        }
