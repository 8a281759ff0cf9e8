"""The tables of a run's report. Each function gives none where there is nothing to list."""

import pandas as pd

from cosim import status
from cosim.report.content import Table
from cosim.report.feeder_map import LIMIT_NAMES
from cosim.store.run import StoredRun

_TOP_ROWS = 25


def troubled_steps(results: StoredRun) -> list[Table]:
    steps = results.steps
    rows = steps[~steps["delivered"] | ~steps["within_limits"] | (steps["status"] != status.OK)]
    columns = {
        "Step": rows["step"],
        "Time": rows["time"].dt.strftime("%Y-%m-%d %H:%M"),
        "Delivered": rows["delivered"],
        "Within limits": rows["within_limits"],
        "Miss (kW)": (rows["actual_kw"] - rows["command_kw"]).round(3),
        "Voltage excess (pu)": rows["voltage_excess_pu"].round(5),
        "Current excess (%)": (100 * rows["current_excess"]).round(2),
        "Status": rows["status"],
    }
    return _table(results, "Steps that fell short", rows, columns, "steps.csv has every step.")


def by_feeder(results: StoredRun) -> list[Table]:
    steps, mwh_per_kw = results.steps, results.summary["step_minutes"] / 60 / 1e3
    if steps["feeder"].nunique() == 1:
        return []
    figures = {
        "Offered (MWh)": (steps["upper_kw"] - steps["lower_kw"]) * mwh_per_kw,
        "Commands missed": ~steps["delivered"],
        "Steps with a broken limit": ~steps["within_limits"],
        "Energy cost": steps["energy_cost"],
        "Reserve income": steps["reserve_income"],
        "Device costs": steps["device_cost"],
    }
    totals = pd.DataFrame(figures).groupby(steps["feeder"].rename("Feeder"), sort=False).sum()
    return [Table("By feeder", totals.reset_index())]


def binding_limits(results: StoredRun) -> list[Table]:
    binding = results._digest.binding
    rows = binding.sort_values("steps", ascending=False, kind="stable").head(_TOP_ROWS)
    columns = {
        "Limit": rows["limit"].map(LIMIT_NAMES),
        "Node or conductor": rows["place"],
        "Trajectory": rows["trajectory"],
        "Steps": rows["steps"],
    }
    caption = f"The {len(rows)} most frequent of {len(binding):,}; binding.csv has every one."
    return _table(results, "Limits that bound the interval", rows, columns, caption)


def fleet(results: StoredRun) -> list[Table]:
    devices = results.table("devices")
    sizes = devices.reindex(columns=["kw", "max_kw", "kwh"]).astype(float)
    figures = {
        "Devices": 1,
        "Power (kW)": sizes["kw"].fillna(sizes["max_kw"]),
        "Energy (kWh)": sizes["kwh"],
    }
    groups = pd.DataFrame(figures).groupby([devices["feeder"], devices["kind"]], sort=False)
    rows = groups.sum(min_count=1).reset_index()
    columns = {"Kind": rows["kind"]} | {name: rows[name] for name in figures}
    return _table(results, "The fleet", rows, columns, "devices.csv has every device.")


def iterations(results: StoredRun) -> list[Table]:
    solves = results._digest.solves
    if solves.empty:
        return []
    groups = solves.groupby(["feeder", "problem"], sort=False, observed=True)["iteration"]
    rows = groups.agg(["size", "median", "max"]).reset_index()
    columns = {
        "Problem": rows["problem"],
        "Solves": rows["size"],
        "Median iterations": rows["median"],
        "Most iterations": rows["max"],
    }
    return _table(results, "Iterations", rows, columns, "", folded=False)


def _table(
    results: StoredRun,
    title: str,
    rows: pd.DataFrame,
    columns: dict[str, pd.Series],
    caption: str,
    folded: bool = True,
) -> list[Table]:
    feeder = {"Feeder": rows["feeder"]} if results.steps["feeder"].nunique() > 1 else {}
    return [Table(title, pd.DataFrame(feeder | columns), caption, folded)] if len(rows) else []
