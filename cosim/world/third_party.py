"""Connects the simulators that a scenario's `[[simulators]]` name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from inspect import isgeneratorfunction
from pathlib import Path
from typing import Any

from mosaik.starters import PythonStarter

from cosim.errors import CosimError, InputError, RunError, did_you_mean
from cosim.scenario.resolved import Scenario
from cosim.scenario.system_parts import OwnSimulator

GATEWAYS: Any = {
    "Inlet": {"python": "cosim.simulators.gateway:Inlet"},
    "Outlet": {"python": "cosim.simulators.gateway:Outlet"},
}


def connect_simulators(
    world: Any,
    scenario: Scenario,
    feeder: Any,
    recorder: Any,
    earlier_rows: Sequence[Mapping[str, Any]],
    folder: Path,
) -> None:
    """`earlier_rows` are those of the steps before a resume. Input files are put in `folder`."""
    simulators, label = scenario.parts.simulators, scenario.path.name
    if any(own.stated.feeds for own in simulators):
        inlet = world.start("Inlet", first_step=len(earlier_rows), label=label).Entity()
        world.connect(inlet, feeder, "fed")
    if any(own.stated.reads for own in simulators):
        outlet = world.start("Outlet", earlier_rows=earlier_rows).Entity()
        world.connect(recorder, outlet, "row")
    member = feeder.eid.partition("/")[0]
    for index, own in enumerate(simulators):
        key = f"{label}: simulators[{index}]"
        with _blaming(f"{key}: {own.code.name} could not be started", InputError):
            entity = _start(world, own, key, folder / f"{member}-{index}")
            for fed, theirs in own.stated.feeds.items():
                world.connect(entity, inlet, (theirs, fed))
            for theirs, ours in own.stated.reads.items():
                # One that also feeds us must speak before the step, so it hears the step before.
                late = {"time_shifted": True} if own.stated.feeds else {}
                waits = late and not entity.triggered_by(theirs)
                first = {"initial_data": {ours: None}} if waits else {}
                world.connect(outlet, entity, (ours, theirs), **late, **first)


def _start(world: Any, own: OwnSimulator, key: str, folder: Path) -> Any:
    stated, files = own.stated, {k: str(path) for k, path in own.write_files(folder).items()}
    starter = PythonStarter(_with_plain_errors(own.code.get(), f"{key}: {own.code.name}"))
    factory = world.start(starter, f"{own.code.name}-{folder.name}", **stated.parameters | files)
    models = factory.meta["models"]
    if stated.model not in models:
        hint = did_you_mean(stated.model, models) or f" Choose from {', '.join(models)}."
        raise InputError(f'{key}.model: {own.code.name} has no "{stated.model}".{hint}')
    attributes = models[stated.model].get("attrs")
    any_input = models[stated.model].get("any_inputs")
    for name in (*stated.feeds.values(), *(() if any_input else stated.reads)):
        if attributes is not None and name not in attributes:
            hint = did_you_mean(name, attributes) or f" Choose from {', '.join(attributes)}."
            raise InputError(f'{key}: {stated.model} has no attribute "{name}".{hint}')
    return getattr(factory, stated.model)(**stated.model_parameters)


def _with_plain_errors(simulator: type, label: str) -> type:
    """A subclass whose failures name the scenario's entry."""

    def guarded(name: str) -> Callable[..., Any]:
        def call(self: Any, *args: Any, **kwargs: Any) -> Any:
            with _blaming(f"{label} failed in {name}", RunError):
                result = getattr(simulator, name)(self, *args, **kwargs)
            if name == "step" and isinstance(result, int) and result <= args[0]:
                raise RunError(
                    f"{label} asked for tick {result} after tick {args[0]}. One tick is one step: "
                    "give it data no finer than time.step_minutes, or shorten the steps."
                )
            return result

        return call

    names = (n for n in ("step", "get_data") if not isgeneratorfunction(getattr(simulator, n)))
    return type(simulator.__name__, (simulator,), {name: guarded(name) for name in names})


@contextmanager
def _blaming(what: str, kind: type[CosimError]) -> Iterator[None]:
    try:
        yield
    except CosimError:
        raise
    except Exception as error:
        raise kind(f"{what}: {type(error).__name__}: {' '.join(str(error).split())}") from error
