"""`cosim.flex`: the largest envelope over the whole period, and the test that it can be kept."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cosim import status
from cosim.arrays import Floats
from cosim.control.envelope import Envelope, Maximizer
from cosim.control.fleet_model import FleetModel
from cosim.control.period_central import PeriodCentral
from cosim.control.period_model import PeriodModel
from cosim.errors import InputError
from cosim.report.writing import write_report
from cosim.results.flex import FlexResults
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.settings import ForecastSection
from cosim.scenario.system import System
from cosim.studies.flex.tables import FlexTables, phase_label
from cosim.studies.flex.verification import REPLAY, Verification, verify_envelope
from cosim.studies.one_feeder import check_output, one_feeder, whole_number, write_study
from cosim.verification.devices import is_known

MAX_PORT_STEPS = 1_000_000
MAX_DRAWN_VALUES = 10_000_000
_RELAXED = {status.NETWORK_RELAXED, status.COMFORT_RELAXED}


def flex(
    scenario: Scenario | System | str | Path,
    out: str | Path | None = None,
    *,
    per_phase: bool = False,
    verify: int = 0,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> FlexResults:
    """Find the largest envelope of import over the whole period (MPA), and return the results.

    `per_phase` adds an envelope for each phase; these hold one at a time, not together. `verify`
    draws that many trajectories in each envelope, and checks that devices can deliver them.
    Without `out`, the results lie in a temporary folder for as long as the returned object lives.
    """
    scenario = one_feeder(scenario, "flex")
    verify = whole_number(verify, "verify", MAX_DRAWN_VALUES // scenario.timeline.steps)
    _check_size(scenario)
    check_output(out, overwrite)
    with threadpool_limits(1):
        study = _Study(_foreseen(scenario), per_phase, verify)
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


def _foreseen(scenario: Scenario) -> Scenario:
    """The scenario with every forecast right."""
    settings = scenario.settings.model_copy(update={"forecast": ForecastSection.model_validate({})})
    series = {key: s for key, s in scenario.series.items() if not key.startswith("forecast.")}
    return replace(scenario, settings=settings, series=series)


class _Study:
    def __init__(self, scenario: Scenario, per_phase: bool, verify: int) -> None:
        self._scenario, self._verify = scenario, verify
        self._period = PeriodModel(scenario)
        fed = np.flatnonzero(self._period.feeder.circuit.source_phases.any(axis=1)) + 1
        self._phases: list[int] = fed.tolist() if per_phase else []
        self.stages = (1 + len(self._phases)) * (2 if verify else 1)
        self.tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, Any] = {}

    def work(self) -> Iterator[str]:
        """Fill the tables and figures, naming each stage when it is done."""
        scenario, period, stated = self._scenario, self._period, self._scenario.settings.controller
        central = PeriodCentral(FleetModel(scenario.fleet, scenario.outlook), stated.solver)
        distributed = None
        if stated.coordination != "central":
            from cosim.distributed.local import local_coordinator

            distributed = local_coordinator(scenario)
        maximizer, envelopes = Maximizer(scenario, period, distributed or central), []
        for phase in (None, *self._phases):
            envelopes.append(maximizer.widest(phase))
            yield f"envelope {phase_label(envelopes[-1])}"
        self._describe(envelopes, Maximizer(scenario, period, central).without_network())
        if distributed:
            self.figures["iterations"] = distributed.iterations
            self.tables["convergence.parquet"] = pd.DataFrame(distributed.history())
        tests = {}
        for envelope in envelopes if self._verify else ():
            label = phase_label(envelope)
            tests[label] = verify_envelope(scenario, period, central, envelope, self._verify)
            yield f"verified {label}"
        if tests:
            self._describe_tests(tests)

    def _describe(self, envelopes: Sequence[Envelope], no_network_kw: Floats) -> None:
        scenario, (total, *phases) = self._scenario, envelopes
        tables, stated = FlexTables(scenario, self._period), scenario.settings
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
            "method": stated.controller.method,
            "coordination": stated.controller.coordination,
            "controls": stated.feeder.controls,
            "flexibility_mwh": area_mwh,
            "no_network_mwh": free_mwh,
            "network_cost_mwh": free_mwh - at_devices_mwh,
            "loss_effect_mwh": area_mwh - at_devices_mwh,
            "widened_limits": int(np.count_nonzero(broken)) * (stated.feeder.limits == "no_worse"),
            "statuses": _count_statuses(total),
            "relaxed_steps": sum(bool(flags & _RELAXED) for flags in total.flags),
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
                    "statuses": _count_statuses(envelope),
                }
                for envelope in phases
            }

    def _describe_tests(self, tests: dict[str, Verification]) -> None:
        self.tables["draws.parquet"] = _by_phase({k: test.draws for k, test in tests.items()})
        self.tables["checks.csv"] = _by_phase({k: test.checks for k, test in tests.items()})
        for label, (draws, checks) in tests.items():
            replay = checks[checks["test"] == REPLAY].set_index("limit")
            figures = self.figures if label == "total" else self.figures["phases"][label]
            figures |= {
                "verified": len(draws),
                "infeasible": int((~draws["feasible"]).sum()),
                "replayed": int(replay["checked"].max()),
                "replay_within_limits": not replay["failed"].any(),
                "replay_voltage_excess_pu": float(replay["worst_excess"]["voltage"]),
                "replay_current_excess": float(replay["worst_excess"]["current"]),
                "replay_miss_share": float(replay["worst_excess"]["import"]),
            }
        kinds = self._scenario.fleet.by_kind
        self.figures["checked_by_own_physics"] = [
            k for k in kinds if not is_known(self._scenario, k)
        ]

    def _area_mwh(self, bounds_kw: Floats) -> float:
        """Equation (11)."""
        return float((bounds_kw[1] - bounds_kw[0]).sum() * self._scenario.timeline.step_h / 1e3)


def _count_statuses(envelope: Envelope) -> dict[str, int]:
    flags = sorted(set().union(*envelope.flags))
    return {flag: sum(flag in of_step for of_step in envelope.flags) for flag in flags}


def _by_phase(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["phase"]).reset_index(level=0).reset_index(drop=True)
