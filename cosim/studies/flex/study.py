"""`cosim.flex`: the largest envelope over the whole period, and the test that it can be kept."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cosim import status
from cosim.arrays import Floats
from cosim.control.extension import user_terms
from cosim.control.knowledge import prices_of_the_run
from cosim.errors import InputError
from cosim.flexibility.envelope import Envelope, Maximizer
from cosim.flexibility.pq_region import PqRegion, polygon_area, regions
from cosim.flexibility.schedules import Menu
from cosim.optimize.central import Central
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.period import PeriodModel, Reach
from cosim.problems.user_terms import UserTerms
from cosim.report.writing import write_report
from cosim.results.flex import FlexResults
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.store.limit_summary import summarize_extremes
from cosim.studies.flex.tables import FlexTables, phase_label
from cosim.studies.flex.verification import (
    Verification,
    verify_envelope,
    verify_menu,
    verify_regions,
)
from cosim.studies.one_feeder import check_output, one_feeder, whole_number, write_study
from cosim.studies.progress import solver_messages
from cosim.verification.devices import is_known

MAX_PORT_STEPS = 1_000_000
MAX_DRAWN_VALUES = 10_000_000
MAX_SCHEDULES = 10_000
_RELAXED = {status.NETWORK_RELAXED, status.COMFORT_RELAXED, status.EXTENSION_RELAXED}


def flex(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    per_phase: bool = False,
    schedules: int = 0,
    pq: bool = False,
    verify: int = 0,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> FlexResults:
    """Find the largest envelope of import over the whole period (MPA), and return the results.

    `per_phase` adds an envelope for each phase; these hold one at a time, not together.
    `schedules` adds that many schedules of import, any mix of which can be delivered. `pq` adds
    each step's region of active and reactive import. `verify` draws that many trajectories in each
    envelope, and also mixes of the schedules and points on the regions' edges, and checks them.
    Without `out`, the results lie in a temporary folder for as long as the returned object lives.
    """
    scenario = one_feeder(scenario, "flex")
    verify = whole_number(verify, "verify", MAX_DRAWN_VALUES // scenario.timeline.steps)
    _check_size(scenario)
    if verify:
        _check_verifiable(scenario)
    values = scenario.timeline.steps * len(scenario.fleet.ports)
    schedules = whole_number(schedules, "schedules", min(MAX_DRAWN_VALUES // values, MAX_SCHEDULES))
    _check_central(scenario, schedules=bool(schedules), pq=pq)
    check_output(out, overwrite)
    with threadpool_limits(1), solver_messages(progress):
        study = _Study(scenario.foreseen(), per_phase, schedules, bool(pq), verify)
        with tqdm(total=study.stages, unit="stage", disable=not progress, leave=False) as bar:
            for stage in study.work():
                bar.set_postfix_str(stage, refresh=False)
                bar.update()
    folder = write_study("flex", scenario, study.tables, study.figures, out)
    results = FlexResults(folder)
    if report:
        write_report(results)
    return results


def _check_size(scenario: Scenario) -> None:
    ports, steps = len(scenario.fleet.ports), scenario.timeline.steps
    if not ports:
        raise InputError(
            f"{scenario.path.name}: no devices, so no flexibility. Add a [[pv]], [[storage]], "
            "[[hvac]] or [[flexible_load]]."
        )
    if ports * steps > MAX_PORT_STEPS:
        raise InputError(
            f"{scenario.path.name}: time.steps: flex solves all {steps:,} steps of {ports:,} "
            f"device ports as one problem. Lower it to {MAX_PORT_STEPS // ports:,} at most."
        )


def _check_verifiable(scenario: Scenario) -> None:
    stated = scenario.settings.controller
    if stated.method == "linear" and stated.linear_model != "fixed_point":
        raise InputError(
            f"{scenario.path.name}: controller.linear_model: the checker of verify builds only the "
            f'paper\'s model anew, not "{stated.linear_model}". Leave out verify, and measure '
            "that model with cosim validate --closed-loop."
        )


def _check_central(scenario: Scenario, **asked: bool) -> None:
    coordination = scenario.settings.controller.coordination
    for name in asked:
        if asked[name] and coordination != "central":
            raise InputError(
                f"{name}: needs hundreds of solves, too many for controller.coordination = "
                f'"{coordination}". Set it to "central", or leave out --{name}.'
            )


class _Study:
    def __init__(
        self, scenario: Scenario, per_phase: bool, schedules: int, pq: bool, verify: int
    ) -> None:
        self._scenario, self._schedules, self._pq, self._verify = scenario, schedules, pq, verify
        self._period = PeriodModel(scenario)
        self._tabler = FlexTables(scenario, self._period)
        fed = np.flatnonzero(self._period.feeder.circuit.source_phases.any(axis=1)) + 1
        self._phases: list[int] = fed.tolist() if per_phase else []
        self.stages = (1 + len(self._phases)) * (2 if verify else 1)
        self.stages += schedules + pq * scenario.timeline.steps
        self.tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, Any] = {}

    def work(self) -> Iterator[str]:
        """Fill the tables and figures, naming each stage when it is done."""
        yield from self._find_envelopes()
        if self._schedules:
            yield from self._find_schedules()
        if self._pq:
            yield from self._find_regions()

    def _find_envelopes(self) -> Iterator[str]:
        scenario, period = self._scenario, self._period
        central, distributed = _central(scenario), None
        if scenario.settings.controller.coordination != "central":
            from cosim.distributed.local import local_coordinator

            distributed = local_coordinator(scenario)
        outer = [t.on_mixes(np.eye(3)[::2], len(period.grids)) for t in _user_terms(scenario, 3)]
        maximizer, envelopes = (
            Maximizer(scenario, period, distributed or central, further=outer),
            [],
        )
        for phase in (None, *self._phases):
            envelopes.append(maximizer.widest(phase))
            if phase is None:
                self.tables["worth.csv"] = self._tabler.worth(envelopes[0], central.port_kva)
            yield f"envelope {phase_label(envelopes[-1])}"
        self._describe(
            envelopes, Maximizer(scenario, period, central, further=outer).without_network()
        )
        if distributed:
            self.figures["iterations"] = distributed.iterations
            self.tables["convergence.parquet"] = pd.DataFrame(distributed.history())
        for envelope in envelopes if self._verify else ():
            label = phase_label(envelope)
            test = verify_envelope(self._scenario, period, central, envelope, self._verify)
            self._append("draws.parquet", test.draws, phase=label)
            figures = self.figures if label == "total" else self.figures["phases"][label]
            self._describe_test(test, figures, label)
            yield f"verified {label}"

    def _find_schedules(self) -> Iterator[str]:
        scenario, tabler = self._scenario, self._tabler
        terms = _user_terms(scenario, 1)
        menu = Menu(scenario, self._period, _central(scenario), self._schedules, terms)
        yield from (f"schedule {number}" for number in menu.fill())
        menu.secure()
        table = tabler.schedules(menu)
        self.tables |= {
            "schedules.csv": table,
            "schedule_steps.csv": tabler.schedule_steps(menu),
            "schedule_setpoints.parquet": tabler.at_ports(table[["schedule", "step"]], menu.kva),
        }
        figures = self.figures["schedules"] = {
            "count": self._schedules,
            "mix_error_kw": float(menu.mix_error_kw.max()),
            **_statuses(menu.flags),
            "extremes": self._extremes("schedules", menu.reach),
        }
        if self._verify:
            self._describe_test(
                verify_menu(self._scenario, self._period, menu, self._verify), figures
            )

    def _find_regions(self) -> Iterator[str]:
        scenario, terms = self._scenario, _user_terms(self._scenario, 1)
        found, reach = list[PqRegion](), Reach()
        for step, region in enumerate(regions(scenario, self._period, _central(scenario), terms)):
            for reading in region.readings:
                reach.include(step, reading)
            found.append(replace(region, readings=[]))
            yield f"region {step}"
        table = self.tables["pq.csv"] = self._tabler.regions(found)
        kva = np.concatenate([region.kva for region in found])
        self.tables["pq_setpoints.parquet"] = self._tabler.at_ports(table[["step", "vertex"]], kva)
        figures = self.figures["pq"] = {
            "mean_area_kw_kvar": float(np.mean([polygon_area(r.import_kva) for r in found])),
            "states": "passive",
            **_statuses([region.flags for region in found]),
            "extremes": self._extremes("pq", reach),
        }
        if self._verify:
            self._describe_test(
                verify_regions(scenario, self._period, found, self._verify), figures
            )

    def _describe(self, envelopes: Sequence[Envelope], no_network_kw: Floats) -> None:
        scenario, (total, *phases) = self._scenario, envelopes
        tables, stated = self._tabler, scenario.settings
        self.tables |= {
            "envelope.csv": tables.envelope(total, no_network_kw),
            "kinds.csv": tables.kinds(total),
            "binding.csv": tables.binding(total),
            "controls.csv": tables.controls(),
            "setpoints.parquet": tables.setpoints(envelopes),
        }
        area_mwh, free_mwh = self._area_mwh(total.import_kw), self._area_mwh(no_network_kw)
        at_devices_mwh = self._area_mwh(-total.kva.real.sum(axis=-1))
        limits = scenario.stated_limits(self._period.feeder)
        broken = sum(limits.excess_pu(g.model.point.reading) > 0 for g in self._period.grids)
        self.figures |= {
            "steps": scenario.timeline.steps,
            "method": "ac" if self._period.is_ac else "linear",
            "coordination": stated.controller.coordination,
            "controls": stated.feeder.controls,
            "reactive_losses": stated.controller.reactive_losses,
            "reserve_minutes": stated.market and stated.market.reserve_minutes,
            "extend": bool(stated.controller.extend),
            "extend_imposed": bool(stated.controller.extend),
            "end_energy": stated.controller.end_energy,
            "flexibility_mwh": area_mwh,
            "no_network_mwh": free_mwh,
            "network_cost_mwh": free_mwh - at_devices_mwh,
            "loss_effect_mwh": area_mwh - at_devices_mwh,
            "widened_limits": int(np.count_nonzero(broken)) * (stated.feeder.limits == "no_worse"),
            **_statuses(total.flags),
            "extremes": self._extremes("envelope", self._reach(envelopes)),
            "settled": all(envelope.settled for envelope in envelopes),
            "verified": 0,
            "infeasible": 0,
        }
        if phases:
            bounds = {phase_label(envelope): tables.bounds(envelope) for envelope in phases}
            self.tables["phase_envelopes.csv"] = _by_phase(bounds)
            self.figures["phases_hold"] = "one at a time"
            self.figures["phases"] = {
                phase_label(envelope): {
                    "flexibility_mwh": self._area_mwh(envelope.import_kw),
                    **_statuses(envelope.flags),
                }
                for envelope in phases
            }

    def _describe_test(
        self, test: Verification, figures: dict[str, Any], phase: str = "total"
    ) -> None:
        self._append("checks.csv", test.checks, phase=phase)
        figures |= test.figures()
        kinds = self._scenario.fleet.by_kind
        self.figures["checked_by_own_physics"] = [
            k for k in kinds if not is_known(self._scenario, k)
        ]

    def _reach(self, envelopes: Sequence[Envelope]) -> Reach:
        reach = Reach()
        for kva in np.concatenate([envelope.kva for envelope in envelopes]):
            for step, grid in enumerate(self._period.grids):
                reach.include(step, self._period.evaluate(grid, kva[step]).reading)
        return reach

    def _extremes(self, offer: str, reach: Reach) -> dict[str, dict[str, Any]]:
        table = self._tabler.extremes(reach)
        self._append("extremes.csv", table, offer=offer)
        return summarize_extremes(table.assign(feeder=self._scenario.name))

    def _append(self, name: str, table: pd.DataFrame, **label: str) -> None:
        labelled = pd.DataFrame(label, table.index).join(table)
        self.tables[name] = pd.concat([self.tables.get(name), labelled], ignore_index=True)

    def _area_mwh(self, bounds_kw: Floats) -> float:
        """Equation (11)."""
        return float((bounds_kw[1] - bounds_kw[0]).sum() * self._scenario.timeline.step_h / 1e3)


def _central(scenario: Scenario) -> Central:
    """Without the structured solver, whose one dense factor suits a short horizon."""
    fleet = FleetModel(scenario.fleet, scenario.outlook)
    return Central(fleet, scenario.settings.controller.solver, structured=False)


def _user_terms(scenario: Scenario, trajectories: int) -> list[UserTerms]:
    """Those of one plan over the whole period."""
    fleet = FleetModel(scenario.fleet, scenario.outlook)
    return user_terms(scenario, fleet, prices_of_the_run(scenario), trajectories)


def _statuses(by_step: Sequence[set[str]]) -> dict[str, Any]:
    flags = sorted(set().union(*by_step))
    return {
        "statuses": {flag: sum(flag in of_step for of_step in by_step) for flag in flags},
        "relaxed_steps": sum(bool(of_step & _RELAXED) for of_step in by_step),
    }


def _by_phase(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["phase"]).reset_index(level=0).reset_index(drop=True)
