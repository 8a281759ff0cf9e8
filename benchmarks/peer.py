"""cosim's linear models beside distopf's LinDistFlow, each against OpenDSS at the same injections.

    python benchmarks/peer.py [ieee13 ieee123] [--draws 100]

It needs distopf (pip install distopf). Both tools read the same script, in which the loads draw
constant power and the regulators stay where they settled at the published load. Each draw injects
kW and kvar at every loaded phase-to-ground terminal. The truth is plain OpenDSS.

A second table gives the largest difference between the two tools' LinDistFlow.
"""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect
import pandas as pd
from common import print_table
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import cosim
from cosim.arrays import Complexes, Floats
from cosim.grid.opendss.model import read_model, write_script
from cosim.grid.published import find_master

PHASES = {"1": "a", "2": "b", "3": "c"}
CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"
BASE_KVA = 1e3  # distopf's unit of power in each phase
COLUMNS = (
    "Feeder", "Model", "Voltage with no injection, worst pu", "Voltage, mean pu",
    "Voltage, worst pu", "Change of voltage, worst pu", "Import, worst kW",
)  # fmt: skip
DIFFERENCES = ("Feeder", "As published, pu", "With distopf's split of delta loads, pu")


class Flows(NamedTuple):
    """A row for each draw."""

    voltage_pu: pd.DataFrame
    import_kw: Floats


def common_script(name: str, folder: Path) -> tuple[Path, "pd.Series[float]"]:
    """The script for all three, and the load in kW at each phase-to-ground terminal."""
    path = write_script(read_model(find_master(name, Path.cwd())), folder)
    added = [f"batchedit load..* {CONSTANT_POWER}", "set tolerance=1e-9 maxiterations=100"]
    dss = engine(path, [*added, "solve"])
    for control in dss.RegControls:
        dss.Transformers.Name(control.Transformer())
        dss.Transformers.Wdg(winding := control.TapWinding())
        tap = dss.Transformers.Tap()
        added.append(f"edit transformer.{control.Transformer()} wdg={winding} tap={tap}")
    with path.open("a", encoding="utf-8") as script:
        script.write("\n".join(["", *added, "set controlmode=off", "solve", ""]))
    load_kw: dict[str, float] = {}
    for load in dss.Loads:
        bus, phases = dss.CktElement.BusNames()[0].split(".")[0], dss.CktElement.NumPhases()
        for node in [] if load.IsDelta() else dss.CktElement.NodeOrder()[:phases]:
            load_kw[f"{bus}.{node}"] = load_kw.get(f"{bus}.{node}", 0) + load.kW() / phases
    return path, pd.Series(load_kw)


def engine(path: Path, commands: list[str]) -> Any:
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    for command in [f'redirect "{path}"', *commands]:
        dss.Text.Command(command)
    return dss


def draw(load_kw: "pd.Series[float]", count: int) -> Complexes:
    """First no injection. Then a level from doubling the load to reversing it, with scatter."""
    random, shape = np.random.default_rng(0), (count, len(load_kw))
    share = random.uniform(-1, 2, (count, 1)) * random.uniform(0.5, 1.5, shape)
    share = share + 1j * (random.uniform(-0.3, 0.3, (count, 1)) * random.uniform(0.5, 1.5, shape))
    return np.vstack([np.zeros(len(load_kw)), share * load_kw.to_numpy()])


def by_opendss(path: Path, nodes: list[str], kva: Complexes) -> Flows:
    dss = engine(path, [])
    for number, node in enumerate(nodes):
        dss.Circuit.SetActiveBus(node.split(".")[0])
        where = f"phases=1 bus1={node} kv={dss.Bus.kVBase()}"
        dss.Text.Command(f"new load.injection_{number} {where} {CONSTANT_POWER}")
    voltages, imports = [], []
    for row in kva:
        for number, one in enumerate(row):
            dss.Text.Command(f"edit load.injection_{number} kw={-one.real} kvar={-one.imag}")
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError("OpenDSS found no solution for a draw.")
        voltages.append(dss.Circuit.AllBusMagPu())
        imports.append(-dss.Circuit.TotalPower()[0])
    return Flows(pd.DataFrame(voltages, columns=dss.Circuit.AllNodeNames()), np.array(imports))


def by_cosim(path: Path, nodes: list[str], kva: Complexes, name: Any) -> Flows:
    model = cosim.linear_model(path, ports=[f"{node}.0" for node in nodes], model=name)
    flows = [model.predict(np.append(row.real, row.imag)) for row in kva]
    voltage_pu = pd.DataFrame([flow.voltage_pu for flow in flows])
    return Flows(
        voltage_pu.rename(columns=lambda port: port.removesuffix(".0")),
        np.array([flow.import_kw.sum() for flow in flows]),
    )


def by_distopf(path: Path, nodes: list[str], kva: Complexes) -> Flows:
    """Through its own importer, with the injections taken off the loads of its equations."""
    import distopf

    # It writes the path into an OpenDSS command without quotes, so the path may hold no space.
    opendssdirect.Basic.DataPath(str(path.parent))
    with chdir(path.parent):
        case, voltages, imports = distopf.create_case(Path(path.name)), [], []
    model = distopf.LinDistModel(
        case.branch_data, case.bus_data, case.gen_data, case.cap_data, case.reg_data
    )
    ids = dict(zip(case.bus_data["name"], case.bus_data["id"], strict=True))
    source = case.bus_data.loc[case.bus_data["bus_type"] == distopf.SWING_BUS, "id"].item()
    # Its own `pf` keeps every variable positive, which forbids reverse flows.
    solve = splu(csc_array(model.a_eq)).solve
    for row in kva / BASE_KVA:
        loads = model.b_eq.ravel().copy()
        for node, one in zip(nodes, row, strict=True):
            bus, phase = node.split(".")
            loads[model.idx("pij", ids[bus] - 1, PHASES[phase])] -= one.real
            loads[model.idx("qij", ids[bus] - 1, PHASES[phase])] -= one.imag
        x = solve(loads)
        found = model.get_voltages(x).set_index("name")
        voltages.append(
            {f"{bus}.{n}": pu for n, p in PHASES.items() for bus, pu in found[p].dropna().items()}
        )
        flows = model.get_p_flows(x)
        imports.append(BASE_KVA * flows.loc[flows["fb"] == source, list("abc")].sum().sum())
    return Flows(pd.DataFrame(voltages), np.array(imports))


def with_delta_loads_split(path: Path) -> Path:
    """As distopf reads them: as the power that each phase gives them in OpenDSS's solution."""
    dss, commands = engine(path, []), []
    for load in dss.Loads:
        if load.IsDelta():
            element = dss.CktElement
            bus, powers = element.BusNames()[0].split(".")[0], np.reshape(element.Powers(), (-1, 2))
            commands += [
                f"new load.{load.Name()}_{node} phases=1 bus1={bus}.{node} kv={load.kV() / 3**0.5} "
                f"kw={kw} kvar={kvar} {CONSTANT_POWER}"
                for node, (kw, kvar) in zip(element.NodeOrder(), powers, strict=True)
            ]
            commands.append(f"disable load.{load.Name()}")
    split = path.with_stem("split")
    split.write_text("\n".join([path.read_text("utf-8"), *commands, "solve", ""]), "utf-8")
    return split


def compare(name: str, draws: int) -> tuple[list[list[object]], list[object]]:
    """The rows of each model's errors, and the row of differences."""
    with tempfile.TemporaryDirectory() as folder:
        path, load_kw = common_script(name, Path(folder))
        case = path, list(load_kw.index), draw(load_kw, draws)
        truth, theirs = by_opendss(*case), by_distopf(*case)
        models = {"distopf's LinDistFlow": theirs}
        for model in ("lindistflow", "no_load", "fixed_point", "jacobian"):
            models[f"cosim's `{model}`"] = by_cosim(*case, model)
        split = by_cosim(with_delta_loads_split(path), *case[1:], "lindistflow")
    # cosim watches a bus without a ground between its phases. distopf does not model such a bus.
    watched = models["cosim's `jacobian`"].voltage_pu.columns
    floating = {port.split(".")[0] for port in watched if port.count(".") == 2}
    nodes = [node for node in truth.voltage_pu.columns if node.split(".")[0] not in floating]
    apart_pu = [
        abs(ours.voltage_pu[nodes] - theirs.voltage_pu[nodes]).to_numpy().max()
        for ours in (models["cosim's `lindistflow`"], split)
    ]
    return list(rows(name, models, truth, nodes)), [f"`{name}`", *(f"{pu:.5f}" for pu in apart_pu)]


def rows(
    name: str, models: dict[str, Flows], truth: Flows, nodes: list[str]
) -> Iterator[list[object]]:
    for label, flows in models.items():
        error_pu = flows.voltage_pu[nodes].to_numpy() - truth.voltage_pu[nodes].to_numpy()
        voltage = (
            abs(error_pu[0]).max(), abs(error_pu[1:]).mean(), abs(error_pu[1:]).max(),
            abs(error_pu - error_pu[0]).max(),
        )  # fmt: skip
        yield [
            f"`{name}` ({len(nodes)} voltages)", label, *(f"{pu:.4f}" for pu in voltage),
            f"{abs(flows.import_kw - truth.import_kw)[1:].max():.0f}",
        ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=["ieee13", "ieee123"])
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    if not find_spec("distopf"):
        parser.error("distopf is missing. Install it with: pip install distopf")
    found = [compare(name, arguments.draws) for name in arguments.feeders]
    print_table(COLUMNS, (row for errors, _ in found for row in errors), 2)
    print_table(DIFFERENCES, (differences for _, differences in found), 1)
    print(f"distopf {version('distopf')}")


if __name__ == "__main__":
    main()
