"""`cosim init`, `run`, `export` and `verify` on each public feeder.

python benchmarks/feeders.py [NAME ...] [--policy corners] [--steps 4] [--keep DIR]

The feeders that cosim knows by name are downloaded once. The others are looked for in the folder
`feeders` of COSIM_DATA, at the paths in MASTERS, and are listed as skipped if they are not there.
Exits with 1 if a run stops, or `verify` rejects it.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from common import print_table, tally

import cosim
from cosim.grid.published import PUBLISHED_MASTERS, find_master
from cosim.studies.export import export
from cosim.studies.init.study import init
from cosim.studies.one_feeder import one_feeder
from cosim.studies.verify import verify

IEEE = "electricdss-tst/Version8/Distrib/IEEETestCases"
EPRI = "electricdss-tst/Version8/Distrib/EPRITestCircuits"
MASTERS = {
    "ieee4_dy": f"{IEEE}/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "ieee4_oyod": f"{IEEE}/4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "ieee13": f"{IEEE}/13Bus/IEEE13Nodeckt.dss",
    "ieee34": f"{IEEE}/34Bus/ieee34Mod1.dss",
    "ieee37": f"{IEEE}/37Bus/ieee37.dss",
    "ieee123": f"{IEEE}/123Bus/IEEE123Master.dss",
    "nev": f"{IEEE}/NEVTestCase/NEVMASTER.DSS",
    "european_lv": f"{IEEE}/LVTestCase/Master.dss",
    "heco": "heco_secondary/Master_Spohn_existing_VV.dss",
    "pnnl": "pnnl_i2x_radial/radial/HCABase.dss",
    "iowa240": "iowa240/Master.dss",
    "smartds": "smartds_p7udt173/Master.dss",
    "ckt5": f"{EPRI}/ckt5/Master_ckt5.dss",
    "ckt24": f"{EPRI}/ckt24/master_ckt24.dss",
    "brazil": "brazil_ULAS628/Master_ULAS628_DU.dss",
    "ieee8500": f"{IEEE}/8500-Node/Master.dss",
    "ieee9500": f"{IEEE}/ieee9500dss/ieee9500_base.dss",
}
COLUMNS = ("Model", "Result", "Devices", "Mean interval, kW", "Export's miss, kW", "Steps")


def locate(name: str) -> Path | None:
    if name in PUBLISHED_MASTERS:
        return find_master(name, Path.cwd())
    data = os.environ.get("COSIM_DATA", "").strip('" ')
    path = Path(data, "feeders", MASTERS[name]).expanduser().resolve()
    return path if data and path.is_file() else None


def try_feeder(name: str, overrides: dict[str, object], folder: Path) -> tuple[list[object], bool]:
    """The cells after the name, and whether the run failed."""
    blank = [""] * (len(COLUMNS) - 2)
    if (master := locate(name)) is None:
        return ["skipped: not in COSIM_DATA", *blank], False
    path, out = folder / f"{name}.toml", folder / name
    try:
        init(master, path, overwrite=True)
        scenario = one_feeder(cosim.load_scenario(path, overrides), "this benchmark")
        results = cosim.run(scenario, out, overwrite=True, progress=False, report=False)
    except cosim.InputError as error:
        return [f"refused: {str(error).replace(f'{master.parent}{os.sep}', '')}", *blank], False
    except cosim.RunError as error:
        return [f"FAILS: {error}", *blank], True
    exported = export(out, scenario.timeline.steps - 1)
    failed = [finding for verdict in verify(out) for finding in verdict.failed]
    steps = results.steps
    return [
        f"FAILS: {', '.join(failed)}" if failed else "passes",
        len(scenario.fleet.devices),
        f"{(steps.upper_kw - steps.lower_kw).mean():,.1f}",
        f"{abs(exported.import_kw - exported.reported_kw):.3f}",
        tally(steps.status),
    ], bool(failed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MASTERS))
    parser.add_argument("--policy", default="corners")
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--keep", type=Path, help="keep the scenarios and results here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MASTERS):
        parser.error(f"no model {', '.join(unknown)}. Choose from {', '.join(MASTERS)}.")
    overrides = {"operator.policy": arguments.policy, "time.steps": arguments.steps}
    rejected = []

    def row(name: str, folder: Path) -> list[object]:
        cells, failed = try_feeder(name, overrides, folder)
        rejected.append(failed)
        return [f"`{name}`", *cells]

    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        print_table(COLUMNS, (row(name, folder) for name in arguments.names or MASTERS), 2)
    return int(any(rejected))


if __name__ == "__main__":
    sys.exit(main())
