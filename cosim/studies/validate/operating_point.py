"""Where `validate` takes its models: a step with idle or passive devices, or of a finished run."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes
from cosim.errors import InputError
from cosim.grid.network import Loading
from cosim.grid.opendss.controls import Settings
from cosim.messages import Injections
from cosim.plant.devices import DevicePlant
from cosim.scenario.resolved import Scenario
from cosim.store.run import StoredRun

REPLAY_KW, REPLAY_SHARE = 0.05, 1e-4
"""How near a run's import must come again, for the run to be of this scenario."""


class FeederState(NamedTuple):
    """The feeder at one step."""

    step: int
    loading: Loading
    kva: Complexes
    """At the devices' ports."""
    settings: Settings


def peak_step(scenario: Scenario, steps: int) -> int:
    """Of the first `steps`, the one in which the loads' series and shapes draw the most."""
    background = scenario.network.background
    if not scenario.load_profiles:
        return int(scenario.values("feeder.load", 0, steps).argmax())

    def load_kw(step: int) -> float:
        loading = scenario.loading(step)
        kva, _ = background.injection_kva(background.base_v, loading.scale, loading.load_factors)
        return -float(kva.real[background.load_index >= 0].sum())

    return max(range(steps), key=load_kw)


def uncontrolled_state(scenario: Scenario, last_step: int, passive: bool) -> FeederState:
    """As the plant would reach it, with devices that are passive or at zero from the start."""
    feeder, controls = scenario.open_feeder(), scenario.settings.feeder.controls
    plants = [DevicePlant(scenario, kind) for kind in scenario.fleet.port_slices if passive]
    kva = feeder.no_injection
    for step in range(last_step + 1):
        loading = scenario.loading(step)
        if plants:
            kva = np.concatenate(list(_left_alone(scenario, plants, step)))
        if _settles(scenario, step):
            feeder.settle(loading)
        if controls == "live":
            feeder.settle(loading, kva)
    return FeederState(last_step, loading, kva, feeder.settings)


def _left_alone(scenario: Scenario, plants: list[DevicePlant], step: int) -> Iterator[Complexes]:
    for plant, ports in zip(plants, scenario.fleet.port_slices.values(), strict=True):
        nothing = np.zeros(ports.stop - ports.start)
        plant.measure(step)
        applied, _ = plant.apply(step, Injections(nothing, nothing, nothing == 0))
        yield applied.p_kw + 1j * applied.q_kvar


def _settles(scenario: Scenario, step: int) -> bool:
    """Whether the plant's controls act before this step, with every device at zero."""
    is_free = scenario.settings.feeder.controls != "frozen"
    return step == 0 or (is_free and scenario.commitment_at(step) > 0)


class RunStep(NamedTuple):
    applied: FeederState
    planned_at: Settings
    """The positions before the dispatch, at which a controller takes its model."""
    within_limits: bool


def steps_of_run(scenario: Scenario, run: StoredRun) -> list[RunStep]:
    """The finished steps of `run`, each checked by solving it again on the scenario's feeder."""
    if run.steps.empty:
        raise InputError(f"{run.folder}: the run has no finished step. Resume it.")
    names = list(run.steps["feeder"].unique())
    if len(names) > 1 and scenario.name not in names:
        raise _mismatch(scenario, run, f"its feeders are {', '.join(map(str, names))}")
    steps, setpoints, controls = (
        table[table["feeder"] == scenario.name] if len(names) > 1 else table
        for table in (run.steps, run.setpoints, run.controls)
    )
    if len(steps) > scenario.timeline.steps:
        raise _mismatch(scenario, run, f"it has {len(steps)} steps, not {scenario.timeline.steps}")
    ports = [(device.name, str(port)) for device in scenario.fleet.devices for port in device.ports]
    labels = list(zip(setpoints["device"].astype(str), setpoints["port"], strict=True))
    all_kva = setpoints["p_kw"].to_numpy() + 1j * setpoints["q_kvar"].to_numpy()
    injected = dict(zip(zip(setpoints["step"], labels, strict=True), all_kva, strict=True))
    if set(labels) != set(ports):
        raise _mismatch(scenario, run, "its devices or their ports are others")
    positions = {step: rows[["element", "setting"]] for step, rows in controls.groupby("step")}
    feeder, found = scenario.open_feeder(), []
    elements = [element for element, _ in feeder.settings]
    for row in steps.to_dict("records"):
        step = int(row["step"])
        loading = replace(scenario.loading(step), scale=float(row["load_scale"]))
        if np.isfinite(source_pu := row.get("source_pu", np.nan)):
            loading = replace(loading, source_pu=float(source_pu))
        kva = np.array([injected[step, port] for port in ports], complex)
        settings = tuple(map(tuple, positions[step].to_numpy())) if step in positions else ()
        if [element for element, _ in settings] != elements:
            raise _mismatch(scenario, run, "its regulators or capacitors are others")
        planned_at = settings
        if scenario.settings.feeder.controls == "live":
            if _settles(scenario, step):
                feeder.settle(loading)
            planned_at = feeder.settings
        feeder.hold(settings)
        # With ticks, a step's import is a mean, which its mean dispatch does not give again.
        column, at = ("idle_kw", 0 * kva) if "ticks" in run.table_names else ("actual_kw", kva)
        import_kw = feeder.solve(loading, at).reading.import_kw
        if abs(import_kw - row[column]) > REPLAY_KW + REPLAY_SHARE * abs(import_kw):
            imports = f"imports {import_kw:,.1f} kW here, and {row[column]:,.1f} kW in the run"
            raise _mismatch(scenario, run, f"step {step} {imports}")
        applied = FeederState(step, loading, kva, settings)
        found.append(RunStep(applied, planned_at, bool(row["within_limits"])))
    return found


def _mismatch(scenario: Scenario, run: StoredRun, reason: str) -> InputError:
    return InputError(
        f'run: {run.folder} is not a run of "{scenario.name}" as given: {reason}. Give that folder '
        "as the scenario too."
    )
