"""`cosim init`, `run`, `export` and `verify` on each public feeder.

python benchmarks/feeders.py [NAME ...] [--policy corners] [--keep DIR]

The environment variable COSIM_DATA names the folder that holds `feeders`.
"""

import argparse
import os
import tempfile
from collections import Counter
from pathlib import Path

import cosim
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
COLUMNS = ("feeder", "devices", "interval kW", "status", "s a step", "export miss kW", "verify")


def try_feeder(data: Path, name: str, policy: str, folder: Path) -> list[object]:
    path, out = folder / f"{name}.toml", folder / f"{name}_{policy}"
    try:
        init(data / "feeders" / MASTERS[name], path, overwrite=True)
        scenario = one_feeder(
            cosim.load_scenario(path, {"operator.policy": policy}), "this benchmark"
        )
        results = cosim.run(scenario, out, overwrite=True, progress=False, report=False)
        exported = export(out, scenario.timeline.steps - 1)
        failed = [name for verdict in verify(out) for name in verdict.failed]
    except cosim.CosimError as error:
        return [name, "", "", error, "", "", ""]
    steps = results.steps
    return [
        name,
        len(scenario.fleet.devices),
        f"{(steps.upper_kw - steps.lower_kw).mean():.1f}",
        ", ".join(f"{count} {status}" for status, count in Counter(steps.status).items()),
        f"{results.summary['seconds_per_step']:.2f}",
        f"{abs(exported.import_kw - exported.reported_kw):.4f}",
        ", ".join(failed) or "ok",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MASTERS))
    parser.add_argument("--policy", default="gaussian")
    parser.add_argument("--keep", type=Path, help="keep the scenarios and results here")
    arguments = parser.parse_args()
    if "COSIM_DATA" not in os.environ:
        parser.error("set COSIM_DATA to the folder that holds the public feeders")
    data = Path(os.environ["COSIM_DATA"]).resolve()
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}", flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.names or MASTERS:
            folder = arguments.keep or Path(temporary)
            row = try_feeder(data, name, arguments.policy, folder)
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
