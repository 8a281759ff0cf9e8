"""Small synthetic feeders and scenarios, built from keyword tables."""

import numpy as np
import pandas as pd
import tomli_w

import cosim

LOAD_KW = 300
"""What `line_feeder` draws at a load multiplier of 1."""


def line_feeder(r_ohm=1e-6, x_ohm=1e-6, amps=10_000, source_pu=1.0, extra=""):
    """4.16 kV: an ideal source, three uncoupled conductors, and a constant-power load at "b".

    With the defaults it is stiff and lossless: import is the load less the injections.
    """
    return f"""Clear
New Circuit.synthetic bus1=a basekv=4.16 pu={source_pu} r1=0 x1=1e-5 r0=0 x0=1e-5
New Line.ab bus1=a bus2=b r1={r_ohm} r0={r_ohm} x1={x_ohm} x0={x_ohm} c1=0 c0=0 normamps={amps}
New Load.town bus1=b phases=3 kv=4.16 kw={LOAD_KW} kvar=0 vminpu=0.5 vmaxpu=1.5
{extra}
Set VoltageBases=[4.16]
CalcVoltageBases
"""


STIFF = line_feeder()
NO_TIE_BREAKS = {"reactive_tie_break": 0, "evenness_tie_break": 0}
_DEFAULTS = {
    "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": 2},
    "feeder": {"master": "feeder.dss"},
    "weather": {"pv": 0.8, "outdoor_c": 30},
    "market": {"energy_price": 40, "reg_up_price": 10, "reg_down_price": 10},
    "controller": {"horizon_steps": 2},
}


def pv(**keys):
    return {"bus": "b", "kw": 100} | keys


def battery(**keys):
    return {"bus": "b", "kw": 100, "kwh": 200, "min_soc": 0} | keys


def building(**keys):
    plain = {"bus": "b", "kw": 50, "time_constant_h": 5, "capacity_kwh_per_c": 10}
    return plain | {"min_c": 21, "max_c": 25} | keys


def flexible_load(**keys):
    return {"bus": "b", "min_kw": 10, "max_kw": 40} | keys


def write_scenario(folder, dss=STIFF, **tables):
    """Write feeder.dss and case.toml. A table adds to the defaults; None removes a key or table."""
    document, defaults = {}, dict(_DEFAULTS)
    # Weather that no device reads would be warned of.
    if not tables.get("fleet") and "adopt" not in (tables.get("feeder") or {}):
        readers = {"pv": tables.get("pv"), "outdoor_c": tables.get("hvac")}
        defaults["weather"] = {k: v for k, v in defaults["weather"].items() if readers[k]}
    for name, table in (defaults | tables).items():
        if isinstance(table, dict):
            merged = defaults.get(name, {}) | table
            document[name] = {key: value for key, value in merged.items() if value is not None}
        elif table is not None:
            document[name] = table
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "feeder.dss").write_text(dss, encoding="utf-8")
    (folder / "case.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return folder / "case.toml"


def make_scenario(folder, dss=STIFF, **tables):
    """For example `make_scenario(tmp_path, storage=[battery(kwh=50)], time={"steps": 4})`."""
    return cosim.load_scenario(write_scenario(folder, dss, **tables))


def run_case(folder, dss=STIFF, **tables):
    """Run the closed loop quietly into `folder / "out"`."""
    return run_quietly(make_scenario(folder, dss, **tables), folder / "out")


def run_quietly(scenario, output):
    return cosim.run(scenario, output, report=False, progress=False)


def step_by_hand(scenario, command_kw=None):
    """The closed loop without mosaik: a row a step, and the set-points, shaped (steps, ports).

    `command_kw` has one import a step, and replaces the operator's policy.
    """
    plant, controller = cosim.Plant(scenario), cosim.Controller(scenario)
    operator, rows, kva = cosim.Operator(scenario), [], []
    for step in range(scenario.timeline.steps):
        controller.observe(*plant.measure())
        if promised := scenario.commitment_at(step):
            offer = controller.aggregate(operator.prices(step))
            command = operator.command(offer)
            if command_kw is not None:
                command = cosim.Command(step, np.array(command_kw[step : step + promised], float))
        setpoints = controller.disaggregate(command)
        names = ("lower_kw", "base_kw", "upper_kw")
        row = {name: getattr(offer, name)[step - offer.step] for name in names}
        row["command_kw"] = command.import_kw[step - offer.step]
        rows.append(row | plant.apply(setpoints).to_dict())
        kva.append(setpoints.p_kw + 1j * setpoints.q_kvar)
    return pd.DataFrame(rows), np.array(kva)
