"""`cosim.linear_model`: equation (2) for any feeder and operating point, as labelled tables."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Number, Real
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, did_you_mean
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits
from cosim.grid.models.built_in import Linearizer, load_ports
from cosim.grid.models.lindistflow import LIVE_V
from cosim.grid.models.tables import LinearPowerFlow, PowerFlowValues, tabulate
from cosim.grid.network import Loading, Network, Port, volts_across
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import read_model
from cosim.grid.opendss.probe import probe_model
from cosim.grid.published import PUBLISHED_MASTERS, find_master
from cosim.optimize.period import idle_positions
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.feeder import FeederSection
from cosim.scenario.validation import blaming
from cosim.studies.one_feeder import one_feeder, whole_number

__all__ = ["LinearPowerFlow", "PowerFlow", "linear_model"]

PowerFlow = PowerFlowValues  # as the last release named it


def linear_model(
    source: Scenario | str | Path,
    *,
    step: int | None = None,
    load: float | None = None,
    injections: Mapping[str, complex] | None = None,
    ports: Iterable[str] | None = None,
    model: str | Callable[[LinearPowerFlow], Any] = "fixed_point",
) -> LinearPowerFlow:
    """Linearize a scenario's feeder, an OpenDSS master, or a published feeder such as "ieee13".

    The operating point is a scenario's `step` (default 0) or the master's own load; `load` replaces
    the multiplier, and `injections` adds kW + j kvar at ports such as "675.1.0". Regulators and
    capacitors settle before the injections are added.

    `ports` are the columns: by default those of a scenario's devices, or else of the loads.
    `model` is "fixed_point" (the paper's), "no_load" (the same, taken at no load), "jacobian",
    "lindistflow", or a function of your own.
    """
    with blaming("model"):
        choice = ModelChoice.load(model, Path.cwd())
    if load is not None and not (isinstance(load, Real) and math.isfinite(load)):
        raise InputError(f"load: must be a number that multiplies the loads, not {load!r}.")
    scenario = None if _is_master(source) else one_feeder(source, "linear_model")
    if scenario is None:
        if step is not None:
            raise InputError("step: a master has no steps. Give load, or a scenario.")
        master = read_model(find_master(str(source), Path.cwd()))
        probe_model(master)
        network = read_network(master)
    else:
        master, network = scenario.model, scenario.network
    injected = _injections(injections or {}, network)
    columns = _columns(ports, scenario, network, injected)
    across = scenario.settings.feeder.voltage_across if scenario else "auto"
    feeder, loading = Feeder(master, network, columns, across), Loading()
    if scenario:
        step = whole_number(0 if step is None else step, "step", scenario.timeline.steps - 1)
        list(idle_positions(scenario, feeder, step + 1))
        loading = scenario.loading(step)
    if load is not None:
        loading = replace(loading, scale=float(load))
    if scenario is None or (load is not None and scenario.settings.feeder.controls != "frozen"):
        feeder.settle(loading)
    kva = np.array([injected.get(port, 0) for port in columns], complex)
    if scenario:
        limits = scenario.stated_limits(feeder)
    else:
        usual = FeederSection(master=str(source))
        limits = Limits.stated(feeder.watch, usual.v_min_pu, usual.v_max_pu)
    point = feeder.solve(loading, kva)
    return tabulate(feeder, point, choice.at(Linearizer(feeder), point, limits), limits)


def _is_master(source: object) -> bool:
    if not isinstance(source, str | Path):
        return False
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return False
    return bool(path.suffix) or str(source).strip().lower() in PUBLISHED_MASTERS


def _injections(injections: Mapping[str, complex], network: Network) -> dict[Port, complex]:
    found: dict[Port, complex] = {}
    for name, kva in injections.items():
        if not isinstance(kva, Number) or not np.isfinite(kva):
            raise InputError(f'injections: "{name}" must be kW + j kvar, not {kva!r:.40}.')
        port = _parse_port(name, network)
        found[port] = found.get(port, 0) + kva
    return found


def _columns(
    ports: Iterable[str] | None,
    scenario: Scenario | None,
    network: Network,
    injected: Iterable[Port],
) -> list[Port]:
    if ports is None:
        chosen = list(scenario.fleet.ports if scenario else ()) or list(load_ports(network))
    else:
        chosen = [
            _parse_port(name, network) for name in ([ports] if isinstance(ports, str) else ports)
        ]
    if not (columns := list(dict.fromkeys([*chosen, *injected]))):
        raise InputError('ports: there is none to inject at. Name some, as in ["675.1.0"].')
    return columns


def _parse_port(name: str, network: Network) -> Port:
    bus, *nodes = str(name).strip().lower().split(".")
    if bus not in network.buses:
        raise InputError(f'port "{name}": no bus "{bus}".{did_you_mean(bus, network.buses)}')
    own = [n.rpartition(".")[2] for n in network.node_names if n.rpartition(".")[0] == bus]
    if len(nodes) != 2 or nodes[0] not in own or nodes[1] not in (*own, "0"):
        raise InputError(
            f'port "{name}": write it as bus.node.node, such as "{bus}.{own[0]}.0" to ground. The '
            f"bus has the nodes {', '.join(own)}."
        )
    port = Port(bus, int(nodes[0]), int(nodes[1]))
    if abs(volts_across(network.port_nodes([port]), network.reference_volts)[0]) <= LIVE_V:
        raise InputError(f'port "{name}": has no voltage across it. Choose live nodes.')
    return port
