"""A step on a model whose power flow stalls, against one on its twin that converges.

python benchmarks/stalling.py

Both are the same synthetic feeder, with a delta service that has no ground. In one of them the
winding's tie to ground is so weak that rounding moves its voltages by a few millionths at every
iteration. That power flow converges to 1e-5 pu, and not to 1e-6.
"""

import gc
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cosim
from cosim.scenario.resolved import Scenario
from cosim.studies.one_feeder import one_feeder

STALLING_PPM, CONVERGING_PPM = 3e-5, 1.0
SERVICES = 20
STEPS, REPEATS = 6, 5


def script(antifloat_ppm: float, buses: int = 600) -> str:
    """A tree of three-phase lines with a load on each bus, and delta services on some."""
    lines = ["New Circuit.synthetic basekv=12.47 pu=1.03 bus1=b0"]
    for bus in range(1, buses + 1):
        lines += [
            f"New Line.l{bus} bus1=b{bus // 2} bus2=b{bus} length=0.5 units=km normamps=900",
            f"New Load.l{bus} phases=1 bus1=b{bus}.{bus % 3 + 1} kv=7.2 kw={6000 / buses} pf=0.95",
        ]
    for bus in range(buses - SERVICES, buses):
        lines += [
            f"New Transformer.t{bus} buses=[b{bus} s{bus}] conns=[wye delta] kvs=[12.47 0.48] "
            f"kvas=[150 150] xhl=2 ppm_antifloat={antifloat_ppm}",
            f"New Load.s{bus} bus1=s{bus} conn=delta kv=0.48 kw=40 pf=0.9",
        ]
    return "\n".join([*lines, "Set VoltageBases=[12.47 0.48]", "CalcVoltageBases", ""])


def scenario(master: Path) -> Scenario:
    document = {
        "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": STEPS},
        "feeder": {"master": str(master), "load": [0.6 + 0.04 * step for step in range(STEPS + 4)]},
        "market": {"energy_price": 40, "reg_up_price": 10, "reg_down_price": 10},
        "controller": {"horizon_steps": 4},
        "storage": [{"bus": f"b{bus}", "kw": 50, "kwh": 200} for bus in range(300, 500, 10)],
    }
    return one_feeder(cosim.load_scenario(document), "this benchmark")


def step_seconds(scenario: Scenario) -> Iterator[float]:
    """The processor time of each step of the closed loop."""
    plant, controller = cosim.Plant(scenario), cosim.Controller(scenario)
    operator = cosim.Operator(scenario)
    for step in range(STEPS):
        started = time.process_time()
        controller.observe(*plant.measure())
        offer = controller.aggregate(operator.prices(step))
        plant.apply(controller.disaggregate(operator.command(offer)))
        yield time.process_time() - started


def ratio() -> float:
    """The time of a step on the stalling model over that on its twin.

    The two take their steps in turns, so a slow spell of the machine falls on both.
    """
    pair = []
    with tempfile.TemporaryDirectory() as folder:
        for ppm in (STALLING_PPM, CONVERGING_PPM):
            master = Path(folder) / f"ppm_{ppm}.dss"
            master.write_text(script(ppm), encoding="utf-8")
            pair.append(scenario(master))
    if [one.network.convergence.stalls for one in pair] != [True, False]:
        raise RuntimeError("On this machine the pair is not one model that stalls and one not.")
    turns = []
    for _ in range(REPEATS):
        gc.collect()  # or one model would pay for what earlier runs left
        # The first step is mostly compiling, which would hide a difference.
        turns += list(zip(*map(step_seconds, pair), strict=True))[1:]
    stalling_s, converging_s = np.sum(turns, axis=0)
    return float(stalling_s / converging_s)


if __name__ == "__main__":
    print(f"A step on the stalling model takes {ratio():.2f} times that on its twin.")
