"""`cosim.linear_model`: equation (2) for any feeder and operating point, as labelled tables."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Number, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.errors import InputError, did_you_mean
from cosim.grid.feeder import Feeder
from cosim.grid.linear import OperatingPoint, along
from cosim.grid.network import Loading, Network, Port, volts_across
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import read_model
from cosim.grid.opendss.probe import probe_model
from cosim.grid.published import PUBLISHED_MASTERS, find_master
from cosim.optimize.period import idle_positions
from cosim.scenario.resolved import Scenario
from cosim.studies.linearizations import LIVE_V, MODELS, Linearization, ModelName, load_ports
from cosim.studies.one_feeder import one_feeder, whole_number

MAX_ENTRIES = 200_000_000
ROWS_AT_ONCE = 128
_PHASES = pd.Index(["a", "b", "c"], name="phase")


class PowerFlow(NamedTuple):
    voltage_pu: "pd.Series[float]"
    current_a: "pd.Series[complex]"
    import_kw: "pd.Series[float]"
    """By phase."""


@dataclass(frozen=True, eq=False, repr=False)
class LinearPowerFlow:
    """v = A x + a in pu, i = B x + b in amps, and the import by phase p = D x + d in kW.

    x is what the ports inject on top of the feeder's own loads, which a, b and d hold. Its labels
    are ("p_kw", port) and ("q_kvar", port). B and b are complex, because a linear magnitude would
    be wrong once a flow reverses: take `abs` last.
    """

    A: pd.DataFrame
    a: "pd.Series[float]"
    B: pd.DataFrame
    b: "pd.Series[complex]"
    D: pd.DataFrame
    d: "pd.Series[float]"
    x0: "pd.Series[float]"
    """x at the operating point."""
    controls: Mapping[str, str]
    """The positions of regulators and capacitors, which the model holds."""
    _feeder: Feeder
    _loading: Loading

    def predict(self, x: Any) -> PowerFlow:
        """The linear model at `x`: a Series labelled like `x0`, or an array in its order."""
        x = self._checked(x)
        return PowerFlow(self.A @ x + self.a, self.B @ x + self.b, self.D @ x + self.d)

    def solve(self, x: Any) -> PowerFlow:
        """OpenDSS's nonlinear power flow at `x`, labelled alike, to compare with `predict`."""
        p_kw, q_kvar = self._checked(x).to_numpy().reshape(2, -1)
        point = self._feeder.solve(self._loading, p_kw + 1j * q_kvar)
        return PowerFlow(
            pd.Series(point.reading.voltage_pu, self.a.index),
            pd.Series(point.reading.phasors[self._feeder.watch.lines], self.b.index),
            pd.Series(self._feeder.fixed_point_model(point).phase_import_kw(), _PHASES),
        )

    def __repr__(self) -> str:
        return (
            f"<LinearPowerFlow: {len(self.a)} voltages, {len(self.b)} currents and 3 imports, "
            f"from the p and q of {len(self.x0) // 2} ports>"
        )

    def _checked(self, x: Any) -> "pd.Series[float]":
        labels = self.x0.index
        if isinstance(x, pd.Series) and len(x) == len(labels) and set(x.index) == set(labels):
            x = x.reindex(labels)
        elif isinstance(x, pd.Series) or np.shape(x) != labels.shape:
            raise InputError(f"x: needs the {len(labels)} entries of x0. Change a copy of that.")
        if np.iscomplexobj(x) or not np.isfinite(np.asarray(x, float)).all():
            raise InputError("x: must hold finite real numbers, in kW and kvar.")
        return pd.Series(np.asarray(x, float), labels)


def linear_model(
    source: Scenario | str | Path,
    *,
    step: int | None = None,
    load: float | None = None,
    injections: Mapping[str, complex] | None = None,
    ports: Iterable[str] | None = None,
    model: ModelName = "fixed_point",
) -> LinearPowerFlow:
    """Linearize a scenario's feeder, an OpenDSS master, or a published feeder such as "ieee13".

    The operating point is a scenario's `step` (default 0) or the master's own load; `load` replaces
    the multiplier, and `injections` adds kW + j kvar at ports such as "675.1.0". Regulators and
    capacitors settle before the injections are added.

    `ports` are the columns: by default those of a scenario's devices, or else of the loads.
    `model` is "fixed_point" (the paper's), "no_load" (the same, taken at no load) or "jacobian".
    """
    if model not in MODELS:
        raise InputError(f"model: must be one of {', '.join(MODELS)}, not {model!r}.")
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
    return _tabulate(feeder, columns, feeder.solve(loading, kva), model)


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


def _tabulate(
    feeder: Feeder, ports: list[Port], point: OperatingPoint, name: ModelName
) -> LinearPowerFlow:
    nodes = pd.Index(feeder.watch.voltage_names, name="node")
    conductors = pd.Index(feeder.network.conductor_names, name="conductor")
    if (len(nodes) + 2 * len(conductors)) * 2 * len(ports) > MAX_ENTRIES:
        raise InputError(
            f"ports: {len(ports):,} ports by {len(nodes):,} voltages would need gigabytes. Name "
            "the ports that you need."
        )
    columns = pd.MultiIndex.from_product(
        [["p_kw", "q_kvar"], [str(port) for port in ports]], names=["power", "port"]
    )

    def side_by_side(gradient: Complexes) -> Any:
        own = gradient[..., : len(ports)]
        return np.concatenate([own.real, own.imag], axis=-1)

    linearization = Linearization(feeder, ports, point, name)
    model, inputs = linearization.model, linearization.inputs(point.loading, 0 * point.kva)
    a_rows, b_rows = [], []
    for first in range(0, max(len(nodes), len(conductors)), ROWS_AT_ONCE):
        rows = (
            np.arange(len(index))[first : first + ROWS_AT_ONCE] for index in (nodes, conductors)
        )
        voltage, current = map(side_by_side, model.gradients(*rows))
        a_rows.append(voltage)
        b_rows.append(current[:, 0] + 1j * current[:, 1])
    at_zero, by_phase = model.predict(inputs[None])[0], model.phase_import_gradients()
    return LinearPowerFlow(
        pd.DataFrame(np.concatenate(a_rows), nodes, columns),
        pd.Series(at_zero.voltage_pu, nodes),
        pd.DataFrame(np.concatenate(b_rows), conductors, columns),
        pd.Series(at_zero.phasors[feeder.watch.lines], conductors),
        pd.DataFrame(side_by_side(by_phase), _PHASES, columns),
        pd.Series(model.phase_import_kw() + along(by_phase, inputs - model.point.kva), _PHASES),
        pd.Series(side_by_side(point.kva), columns),
        dict(feeder.settings),
        feeder,
        point.loading,
    )
