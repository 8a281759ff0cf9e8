"""`cosim verify`: replays a run in plain OpenDSS, and says what holds and what does not."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim import status
from cosim.errors import InputError, RunError
from cosim.grid.opendss.model import read_model, write_script
from cosim.results.loading import load_results
from cosim.results.run import RunResults
from cosim.store.ticks import TICKS, whole_steps
from cosim.studies.stored_inputs import stored_feeders, stored_positions
from cosim.verification.replay.circuit import PlainCircuit
from cosim.verification.replay.conditions import Conditions
from cosim.verification.replay.findings import Deviation, commands, each_voltage, figures, limits
from cosim.verification.replay.meters import Meters
from cosim.verification.replay.tick_totals import tick_totals
from cosim.verification.replay.ticks import TickReplay

_OFFERING_METHODS = ("ac", "linear")
_ADMISSIONS = (
    status.UNDELIVERED, status.NETWORK_RELAXED, status.LIMIT_BROKEN, status.COMFORT_RELAXED,
    status.COMFORT_BROKEN,
)  # fmt: skip


@dataclass
class Tally:
    """The worst step of each figure or promise, and how many steps failed it."""

    worst: dict[str, tuple[Deviation, int | None]] = field(default_factory=dict)
    failures: Counter[str] = field(default_factory=Counter)

    def add(self, findings: Iterable[Deviation], step: int | None) -> None:
        """Without a step, they are of the whole run."""
        for finding in findings:
            if finding.name not in self.worst or finding.rank > self.worst[finding.name][0].rank:
                self.worst[finding.name] = finding, step
            if finding.fails:
                self.failures[finding.name] += 1

    def lines(self) -> Iterator[str]:
        for name, (finding, step) in self.worst.items():
            text = f"{finding.amount:.3g} {finding.unit}".strip()
            if finding.amount and step is not None:
                text += f" at step {step}" + f", {finding.place}" * bool(finding.place)
            if finding.fails:
                where = f" at {self.failures[name]} step(s)" * (step is not None)
                text += f"; FAILS{where}, allowed {finding.allowed:.3g}"
            yield f"    {name:<34}{text}"


@dataclass
class FeederReplay:
    """Of one feeder."""

    feeder: str
    steps: int
    figures: Tally = field(default_factory=Tally)
    promises: Tally = field(default_factory=Tally)
    admitted: Counter[str] = field(default_factory=Counter)
    """How many steps the run itself marked as missed or relaxed, by status."""

    @property
    def failed(self) -> list[str]:
        return [*self.figures.failures, *self.promises.failures, *self.admitted]

    def lines(self) -> Iterator[str]:
        yield f"{self.feeder}: {self.steps:,} step(s) replayed in plain OpenDSS"
        yield "  figures: the worst difference from what the run reported"
        yield from self.figures.lines()
        if not self.promises.worst:
            yield "  promises: none, as this run's method makes no offer"
            return
        yield "  promises: the worst miss and excess"
        yield from self.promises.lines()
        for word, count in self.admitted.items():
            yield f"    the run itself reported {word} at {count} step(s), so its promise FAILS"


def verify(folder: str | Path) -> Iterator[FeederReplay]:
    """Replay each feeder of a run, from the model and the tables in its folder."""
    results = load_results(folder)
    if not isinstance(results, RunResults):
        study = results.summary["study"]
        raise InputError(f"{folder}: holds a {study}, which has no steps. Give a run's folder.")
    if not results.complete:
        raise InputError(f"{folder}: the run is not finished. Finish it with --resume first.")
    try:
        feeders = stored_feeders(results.folder)
        for name, (path, scenario) in feeders.items():
            # The replay runs a copy, without any line that would write a file or start a program.
            model = read_model(path.parent / scenario["feeder"]["master"])
            with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as copy:
                verdict = _replay(
                    results, name, scenario, path.parent, write_script(model, Path(copy))
                )
            if "tick_seconds" in scenario["time"] and name == list(feeders)[-1]:
                pieces = whole_steps(results._chunks(TICKS))
                verdict.figures.add(tick_totals(pieces, results.summary), None)
            yield verdict
    except (KeyError, IndexError, FileNotFoundError) as error:
        raise RunError(
            f"{folder}: a file, column or row is missing or damaged ({error!r}). Repeat the run."
        ) from error


def _replay(
    results: RunResults, name: str, scenario: dict[str, Any], home: Path, master: Path
) -> FeederReplay:
    stated, offers = scenario["feeder"], scenario["controller"]["method"] in _OFFERING_METHODS
    steps, buses = (t[t["feeder"] == name] for t in (results.steps, results.table("buses")))
    if steps["step"].tolist() != list(range(scenario["time"]["steps"])):
        raise RunError(f'{results.folder}: steps.csv does not hold every step of "{name}" once.')
    bases_kv = dict(zip(buses["bus"], buses["base_kv"], strict=True))
    circuit = PlainCircuit(master, bases_kv)
    ports = (_of(chunk, name)["port"].unique() for chunk in results._chunks("setpoints"))
    circuit.connect(dict.fromkeys(port for some in ports for port in some))
    has_ticks, verdict = "tick_seconds" in scenario["time"], FeederReplay(name, len(steps))
    replay = TickReplay(circuit, scenario, home) if has_ticks else Conditions(circuit, scenario)
    meters, positions = None, set[tuple[str, str]]()
    names = ("tick_setpoints" if has_ticks else "setpoints", "controls", "nodes", "ticks")
    tables = [_by_step(results, table, name, len(steps)) for table in names]
    rows: list[Any] = steps.to_dict("records")
    for row, setpoints, controls, nodes, ticks in zip(rows, *tables, strict=True):
        step = row["step"]
        if isinstance(replay, Conditions):
            replay.apply(step, row["time"], row["load_scale"], row.get("source_pu", np.nan))
        before, positions = positions, set(stored_positions(controls))
        for element, setting in sorted(positions - before):
            circuit.position(element, setting)
        if isinstance(replay, TickReplay):
            replay.begin(row, ticks)
        circuit.solve({})
        meters = meters or Meters(circuit, nodes["node"].tolist(), bases_kv)
        recorded_pu = nodes["voltage_pu"].to_numpy(float)
        if isinstance(replay, TickReplay):
            found, promised = replay.step(row, ticks, setpoints, meters, recorded_pu)
        else:
            idle = meters.read()
            circuit.solve(_injections(setpoints))
            now, places = meters.read(), meters.places
            voltages = each_voltage(recorded_pu, now.values["voltage"], places["voltage"])
            found = [*figures(row, idle, now), voltages]
            promised = [*commands(row, now), *limits(row, stated, idle, now, places)]
        verdict.figures.add(found, step)
        if offers:
            verdict.promises.add(promised, step)
            verdict.admitted.update(w for w in row["status"].split("+") if w in _ADMISSIONS)
    circuit.run("clear")
    return verdict


def _of(table: pd.DataFrame, feeder: str) -> pd.DataFrame:
    return table[table["feeder"] == feeder]


def _injections(setpoints: pd.DataFrame) -> dict[str, complex]:
    kva: dict[str, complex] = {}
    for row in setpoints.to_dict("records"):
        kva[row["port"]] = kva.get(row["port"], 0) + complex(row["p_kw"], row["q_kvar"])
    return kva


def _by_step(results: RunResults, table: str, feeder: str, steps: int) -> Iterator[pd.DataFrame]:
    """One feeder's rows for each step. A long run's table may not fit in memory."""
    groups = (
        group for chunk in results._chunks(table) for group in _of(chunk, feeder).groupby("step")
    )
    ahead: Any = next(groups, None)
    for step in range(steps):
        parts = []
        while ahead and ahead[0] <= step:
            parts.append(ahead[1])
            ahead = next(groups, None)
        yield pd.concat(parts) if parts else pd.DataFrame()
