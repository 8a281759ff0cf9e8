"""`cosim init`: a commented scenario that runs, for any OpenDSS model."""

import os
from pathlib import Path

import tomli_w

from cosim.errors import InputError
from cosim.grid.feeder import Feeder
from cosim.grid.network import Loading, Network
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.engine import PowerFlowError
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.regulators import read_regulators
from cosim.grid.published import PUBLISHED_MASTERS, find_master
from cosim.scenario.resolving import open_master
from cosim.studies.check import describe_network
from cosim.studies.init.fleet import starter_fleet

_LARGE_NODES = 2_000
_PEAKS = (1.0, 0.7, 0.5, 0.3)
# fmt: off
_LOAD = (
    0.66, 0.70, 0.74, 0.78, 0.82, 0.86, 0.90, 0.94, 0.98, 1.00, 0.98, 0.92,
    0.84, 0.74, 0.64, 0.56, 0.52, 0.50, 0.50, 0.50, 0.52, 0.56, 0.60, 0.64,
)
# fmt: on
_ABOUT = {
    "storage": "Batteries of four hours, which start half full.",
    "pv": "PV that can be curtailed. Its inverters give reactive power too.",
    "hvac": "Cooled buildings, which may drift between min_c and max_c.",
}
_TEMPLATE = """\
# A first scenario for {name}.
{facts}
#
# The load curve, weather, prices and devices are synthetic. Replace them with your own.
# Paths start from this file's folder. `cosim check` says what was understood.
format = 2
seed = 0                      # fixes the operator's random commands

[time]
start = "2023-07-17 09:00"
# zone = "America/Chicago"    # needed only for clock changes, or stamps with offsets
step_minutes = 60
steps = {steps:<22}# up to 24 with the lists below

# A series is a number, a list with one value a step, or a column of a CSV, Excel or Parquet file:
#   energy_price = {{ file = "prices.csv", column = "LMP" }}
# Each list here is one day, from 09:00.

[feeder]
{master}
# Synthetic. Multiplies every load of the model.{lowered}
load = {load}
v_min_pu = 0.95
v_max_pu = 1.05
line_limits = true            # each conductor within its line's NormAmps
transformer_limits = true     # each winding within its normal rating
max_unbalance = 0.02          # negative- over positive-sequence voltage; 0 means no limit
# max_import_kw = 3000        # a series; no command may import more
# max_export_kw = 0           # and none may export more
limits = "no_worse"           # a limit that is broken already may not get worse; or "strict"
controls = {controls:<19}# when regulators and capacitors act: "between_steps", "live",
                              # "frozen" after the first step, or "off"
# load_shapes = "yearly"      # loads, PV and the source follow the model's shapes; or "daily"
# adopt = ["pv", "storage"]   # control the model's own PVSystem and Storage elements

[weather]
# Synthetic: a clear, hot day. pv is the available share of each PV's kw.
pv = [0.62, 0.76, 0.86, 0.90, 0.88, 0.80, 0.67, 0.50, 0.30, 0.12, 0.02, 0,
      0, 0, 0, 0, 0, 0, 0, 0, 0.01, 0.10, 0.27, 0.45]
outdoor_c = [27, 28, 30, 31, 32, 33, 33, 33, 32, 31, 30, 28,
             27, 26, 25, 24, 24, 23, 23, 23, 23, 23, 24, 26]

[market]
# Synthetic. Per MWh imported.
energy_price = [32, 30, 28, 28, 32, 38, 46, 58, 72, 85, 78, 60,
                46, 38, 32, 28, 25, 24, 23, 23, 25, 28, 32, 34]
reg_up_price = 15             # synthetic; per MW and hour, for standing ready to import less
reg_down_price = 12           # synthetic; and to import more

[controller]
method = "ac"                 # every promise is checked in the AC power flow; or "linear"
horizon_hours = 24            # how far each plan looks, if the series reach that far

[operator]
policy = "gaussian"           # a random command in the interval; "corners" picks its ends

# Synthetic devices, beside the largest loads and at most half their size. A bus is spelled as in
# OpenDSS. Write `count = 20` in its place to have that many placed on loads, or list your own:
#   [[fleet]]
#   file = "fleet.xlsx"       # with columns such as kind, bus, kw, kwh
# A device's phases are kept equal. Add `balanced = false` to set them one by one, as in the paper.
{devices}"""


def init(master: str | Path, out: str | Path | None = None, *, overwrite: bool = False) -> Path:
    """Write a scenario for a master file or a published feeder, and return its path."""
    found = find_master(str(master), Path.cwd())
    published = str(master).strip().lower()
    if published not in PUBLISHED_MASTERS or Path(master).is_file():
        published = ""
    path = Path(out).expanduser() if out else Path(f"{published or _name_of(found)}.toml")
    if path.is_dir() or path.suffix.lower() == ".dss":
        raise InputError(f"{path}: name a file for the scenario, such as study.toml.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists. Pass --overwrite to replace it, or -o for another file.")
    model, network = open_master(str(found), found.parent)
    text = _scenario_text(model, network, published or _path_from(path.resolve().parent, found))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write: {error.strerror}. Choose another with -o."
        ) from None
    return path


def _name_of(master: Path) -> str:
    return master.parent.name or master.stem if master.stem.lower() == "master" else master.stem


def _path_from(folder: Path, master: Path) -> str:
    """Relative if the two have a folder in common, so that they can be moved together."""
    if folder.parts[:2] != master.parts[:2]:
        return master.as_posix()
    return Path(os.path.relpath(master, folder)).as_posix()


def _scenario_text(model: FeederModel, network: Network, master: str) -> str:
    peak, large = _solvable_peak(model, network), len(network.node_names) > _LARGE_NODES
    load = [f"{peak * share:.2f}" for share in _LOAD]
    devices = (
        f"\n# {_ABOUT[kind]}" + "".join(f"\n[[{kind}]]\n{tomli_w.dumps(t)}" for t in tables)
        for kind, tables in starter_fleet(network).items()
    )
    return _TEMPLATE.format(
        name=_printable(model.name),
        facts="\n".join(f"#   {_printable(line)}" for line in describe_network(network)),
        master=tomli_w.dumps({"master": master}).strip(),
        controls=f'"{_controls(model, network)}"',
        steps=4 if large else 8,
        lowered="" if peak == 1 else " Lowered, as the power flow fails at full load.",
        load=f"[{', '.join(load[:12])},\n        {', '.join(load[12:])}]",
        devices="".join(devices),
    )


def _controls(model: FeederModel, network: Network) -> str:
    """A real regulator sees the devices, so a study of a real feeder starts that way."""
    if not network.controls_act:
        return "off"
    return "live" if read_regulators(open_circuit(model)) else "between_steps"


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _solvable_peak(model: FeederModel, network: Network) -> float:
    """The share of its own load that the model can carry."""
    failures = []
    for peak in _PEAKS:
        feeder = Feeder(model, network, ())
        try:
            for loading in (Loading(peak * _LOAD[0]), Loading(peak)):
                feeder.settle(loading)
                feeder.solve(loading)
        except PowerFlowError as error:
            failures.append(error)
        else:
            return peak
    raise failures[0]
