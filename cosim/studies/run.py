"""`cosim.run`: the closed loop, written to disk as it goes."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cosim.errors import CosimWarning, InputError, RunError
from cosim.regulation.resolution import hidden_by_ticks
from cosim.report.writing import write_report
from cosim.results.run import RunResults
from cosim.rules.controllers import makes_offers
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.loading import load_scenario
from cosim.scenario.resolved import Scenario
from cosim.scenario.saving import save_scenario
from cosim.scenario.system import System
from cosim.scenario.system_files import MEMBERS, save_system
from cosim.scenario.system_parts import SUBFOLDER
from cosim.store.base import is_older, read_summary
from cosim.store.folder import REVISION, SUMMARY, ResultFolder
from cosim.store.journal import Journal, convert_to_parquet, discard_journal, read_checkpoints
from cosim.store.layout import write_layout
from cosim.store.recorder import Recorder
from cosim.store.run_summary import HEADERS
from cosim.store.system_summary import summarize_dispatch
from cosim.studies.progress import step_bar
from cosim.transmission.operator import Operator
from cosim.world.event_loop import deferred_interrupts
from cosim.world.wiring import simulate


def run(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> RunResults:
    """Run the closed loop, and return its results.

    Without `out`, they lie in a temporary folder for as long as the returned object lives.
    `resume` goes on with the run in `out`, if there is one. `report` writes `report.html`.
    """
    if not isinstance(scenario, Scenario | System):
        scenario = load_scenario(scenario)
    system = System.of(scenario)
    for feeder in system.feeders.values():
        feeder.parts.require_code()
    Operator(system)  # refuses a scenario without a market
    offering = any(map(makes_offers, system.feeders.values()))
    if resume and (overwrite or out is None):
        raise InputError("resume needs the folder of the run, and cannot go with overwrite.")
    resuming = resume and (Path(str(out)).expanduser() / SUMMARY).is_file()
    if resuming:
        folder = _reopen(Path(str(out)).expanduser().resolve(), scenario)
        summary = read_summary(folder.path)
        # With no step to keep, there is no reason to keep an older format either.
        resuming = summary["complete"] or read_checkpoints(folder.path)[1].steps > 0
    if not resuming:
        folder = ResultFolder.create(out, overwrite or resume, resumable=True)
    with folder.locked(), _keeping_finished_steps(folder, kept=out is not None):
        if not resuming:
            _begin(folder, scenario, offering)
        if not read_summary(folder.path)["complete"]:
            _run_steps(folder, system, progress)
            convert_to_parquet(folder)
            finished = RunResults(folder)
            if finished._has_accounts:
                folder.write_table("accounts.csv", finished.accounts)
            if finished._has_worth:
                folder.write_table("worth.csv", finished.worth)
            folder.write_summary("run", _final_summary(finished, system))
        discard_journal(folder)
        results = RunResults(folder)
        if report:
            write_report(results)
    return results


def _reopen(path: Path, scenario: Scenario | System) -> ResultFolder:
    summary = read_summary(path)
    if summary["study"] != "run" or not _has_the_inputs(path, summary, scenario.digest):
        raise InputError(
            f"{path}: cannot resume, because the scenario, its feeder or its series changed since "
            f"that run. Resume with {path / 'scenario.toml'}, or start afresh with --overwrite."
        )
    return ResultFolder(path)


def _has_the_inputs(path: Path, summary: dict[str, Any], digest: str) -> bool:
    """An older release digested fewer keys, so there the stored scenario is digested again."""
    if (same := bool(summary["inputs_digest"] == digest)) or not is_older(summary):
        return same
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CosimWarning)  # the given scenario has raised them
        return load_scenario(path / "scenario.toml").digest == digest


def _begin(folder: ResultFolder, scenario: Scenario | System, offering: bool) -> None:
    system = System.of(scenario)
    folder.claim("scenario.toml")
    if isinstance(scenario, System):
        folder.claim(MEMBERS)
        save_system(scenario, folder.path)
    else:
        folder.claim("feeder")
        folder.claim(SUBFOLDER)
        save_scenario(scenario, folder.path)
    write_layout(folder, system.feeders.values())
    stated, federate = system.farthest.settings, system.farthest.parts.federate
    methods = {feeder.settings.controller.method for feeder in system.feeders.values()}
    facts = {
        "revision": REVISION,
        "complete": False,
        "steps": 0,
        "scenario": scenario.name,
        "planned_steps": scenario.timeline.steps,
        "step_minutes": scenario.timeline.step_minutes,
        "zone": stated.time.zone,
        "method": "+".join(sorted(methods)),
        "makes_offers": offering,
        "feeders": len(system.feeders),
        "copies": {name: one.settings.operator.copies for name, one in system.feeders.items()},
        "policy": "helics" if federate and federate.commands else stated.operator.policy,
        "reserve_minutes": stated.market and stated.market.reserve_minutes,
        "baseline": stated.market and stated.market.baseline,
        "missing_energy_price": end_price_per_mwh(system.farthest),
        "inputs_digest": scenario.digest,
    }
    if scenario.timeline.ticks:
        facts["tick_seconds"] = scenario.timeline.tick_s
        facts |= hidden_by_ticks(system.feeders.values())
    folder.write_summary("run", facts | _stated_confidence(system))


def _stated_confidence(system: System) -> dict[str, float]:
    """Only where a controller keeps a margin against forecast errors."""
    stated = [
        one.settings.controller.confidence
        for one in filter(makes_offers, system.feeders.values())
        if one.settings.controller.network
        and not one.plans_whole_run
        and (one.settings.forecast.load_error or one.settings.forecast.pv_error)
    ]
    return {"confidence": min(stated)} if stated else {}


def _run_steps(folder: ResultFolder, system: System, progress: bool) -> None:
    start, earlier = read_checkpoints(folder.path)[1], RunResults(folder).steps
    earlier = earlier[earlier["step"] < start.steps]
    rows: dict[str, Any] = {
        name: earlier[earlier["feeder"] == name].to_dict("records") for name in system.feeders
    }
    steps, older = system.timeline.steps, is_older(read_summary(folder.path))
    with (
        step_bar(steps, start.steps, progress) as advance,
        closing(Journal(folder, start, HEADERS, older)) as journal,
        threadpool_limits(1),
        deferred_interrupts() as stop_if_interrupted,
    ):

        def after_step(step: int) -> None:
            advance(step)
            stop_if_interrupted()

        if start.steps < steps:
            simulate(system, Recorder(system.feeders, journal, start, after_step), start, rows)


def _final_summary(results: RunResults, system: System) -> dict[str, Any]:
    summary, stated = results.summary | {"complete": True}, system.farthest.settings.operator
    if stated.has_grid:  # flexibility has a value only over the whole run
        summary |= summarize_dispatch(
            results.table("system"),
            results.steps,
            system.timeline.step_h,
            stated.refill_cost_per_mwh,
            results.summary.get("copies"),
        )
    return summary


@contextmanager
def _keeping_finished_steps(folder: ResultFolder, kept: bool) -> Iterator[None]:
    """Leave a current summary when a run stops early, and say where its steps are."""
    try:
        yield
    except InputError:
        if not read_checkpoints(folder.path)[0].steps:
            folder.restore_replaced()
        raise
    except (RunError, OSError, KeyboardInterrupt) as error:
        summary: dict[str, Any] = {"steps": 0}
        with suppress(OSError, InputError):
            summary = RunResults(folder).summary
            folder.write_summary("run", summary)
        rest = f" {summary['steps']} finished steps are in {folder.path}; --resume goes on."
        rest = rest if kept and summary["steps"] else ""
        if not summary["steps"] and folder.restore_replaced():
            rest = f" The earlier result in {folder.path} is unchanged."
        elif folder.replaced.is_dir():
            rest += f" Until then, the earlier result is in {folder.replaced}."
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"interrupted.{rest}") from None
        cause = f"cannot write the results: {error}." if isinstance(error, OSError) else error
        raise RunError(f"{cause}{rest}") from error
