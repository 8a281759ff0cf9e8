"""The tables of a run's report. Each function gives none where there is nothing to list."""

import pandas as pd

from cosim import status
from cosim.report.content import PageTable
from cosim.report.feeder_map import LIMIT_NAMES
from cosim.report.limits import EXCESSES, exceeded_steps
from cosim.report.view import makes_offers, miss_of
from cosim.store.run import StoredRun
from cosim.store.run_summary import summarize_steps
from cosim.wording import money

_TOP_ROWS = 25
_BY_FEEDER = {
    "benefit": "Benefit", "moved_mwh": "Moved (MWh)", "offered_mwh": "Offered (MWh)",
    "curtailed_mwh": "PV curtailed (MWh)", "energy_cost": "Energy cost",
    "reserve_income": "Reserve income", "device_cost": "Device costs",
}  # fmt: skip


def benefit(results: StoredRun) -> list[PageTable]:
    summary = results.summary
    if pd.isna(summary["benefit"]):
        return []
    parts = {
        "Saved on energy": summary["energy_saving"],
        "Saved on device costs": summary["device_saving"],
        "Firm reserve income": summary["firm_reserve_income"],
        "Energy left in devices": -summary["missing_energy_cost"],
        "Benefit": summary["benefit"],
    }
    caption = (
        "Against passive devices; a loss is negative. Firm reserve leaves out what was traded as "
        "energy, and the steps whose command was missed. Energy that the devices hold "
        f"more or less of at the end counts at {money(summary['missing_energy_price'])} per MWh."
    )
    rows = pd.DataFrame({"Part": list(parts), "Money": list(parts.values())})
    return [PageTable("How the benefit adds up", rows, caption, decimals=2)]


def troubled_steps(results: StoredRun) -> list[PageTable]:
    steps = results.steps
    rows = steps[~steps["delivered"] | ~steps["within_limits"] | (steps["status"] != status.OK)]
    columns = {"Step": rows["step"], "Time": rows["time"].dt.strftime("%Y-%m-%d %H:%M")}
    if makes_offers(results):
        miss_kw = miss_of(rows).round(3)
        columns |= {"Delivered": rows["delivered"], "Miss (kW)": miss_kw}
    for column, (name, _, unit, scale) in EXCESSES.items():
        if (excess := (scale * rows[column]).round(5)).any():
            columns[f"{name.capitalize()} excess ({unit.strip()})"] = excess
    columns["Status"] = rows["status"]
    caption = "An excess is over an enforced limit, after any widening. steps.csv has every step."
    return _table(results, "Steps that fell short", rows, columns, caption)


def by_feeder(results: StoredRun) -> list[PageTable]:
    steps = results.steps
    if steps["feeder"].nunique() == 1:
        return []
    rows = []
    for name, own in steps.groupby("feeder", sort=False):
        figures = summarize_steps(own, results.summary | {"copies": {}}, 0)
        row = {"Feeder": name} | {
            title: round(figures[key], 4) for key, title in _BY_FEEDER.items()
        }
        row["Commands missed"] = (~own["delivered"]).sum()
        rows.append(row | {"Steps beyond a limit": len(exceeded_steps(results, str(name)))})
    table = pd.DataFrame(rows).dropna(axis="columns", how="all")
    return [PageTable("By feeder", table, "Each row is one feeder, without its copies.")]


def most_loaded(results: StoredRun) -> list[PageTable]:
    rows = results._digest.peak_loadings.groupby("kind", sort=False).head(_TOP_ROWS)
    times = results.steps.groupby("step")["time"].first().dt.strftime("%Y-%m-%d %H:%M")
    columns = {
        "Kind": rows["kind"],
        "Name": rows["name"],
        "Where": rows["where"],
        "Peak (% of rating)": (100 * rows["loading"].astype(float)).round(1),
        "Current (A)": rows["current_a"].astype(float).round(1),
        "Rating (A)": rows["rating_a"].astype(float).round(1),
        "Step": rows["step"],
        "Time": rows["step"].map(times),
    }
    caption = f"Up to {_TOP_ROWS} of each kind, at the conductor and step of the highest loading."
    return _table(results, "Lines and transformers at their peak", rows, columns, caption)


def binding_limits(results: StoredRun) -> list[PageTable]:
    binding = results._digest.binding
    rows = binding.sort_values("steps", ascending=False, kind="stable").head(_TOP_ROWS)
    columns = {
        "Limit": rows["limit"].map(LIMIT_NAMES),
        "Place": rows["place"],
        "Trajectory": rows["trajectory"],
        "Steps": rows["steps"],
    }
    caption = f"The {len(rows)} most frequent of {len(binding):,}; binding.csv has every one."
    return _table(results, "Limits that bound the interval", rows, columns, caption)


def fleet(results: StoredRun) -> list[PageTable]:
    if (devices := results.table("devices")).empty:
        return []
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


def iterations(results: StoredRun) -> list[PageTable]:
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
) -> list[PageTable]:
    feeder = {"Feeder": rows["feeder"]} if results.steps["feeder"].nunique() > 1 else {}
    return [PageTable(title, pd.DataFrame(feeder | columns), caption, folded)] if len(rows) else []
