"""Who gains: each device's energy, curtailment and share of a run's benefit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats, sums_by
from cosim.messages import Report
from cosim.scenario.resolved import Scenario
from cosim.store.reserve_pay import firm_reserve_pay
from cosim.store.system_summary import with_copies

DEVICE_STEPS = "device_steps"
REPORTED = ("real_devices", "twin_devices", "planned_ports")
"""The tables of the participants' reports from which `device_steps` is made."""
LOSSES, SHARED = "losses", "shared"
MONEY = ["energy_saving", "device_saving", "firm_reserve_income"]
_ADDED = ["p_kw", "passive_kw", "curtailed_kw", *MONEY]
_PRICES = ("reg_up_price", "reg_down_price", "reactive_price")
_DUST = 1e-6


class DeviceLedger:
    """Makes one feeder's rows of `device_steps`."""

    def __init__(self, scenario: Scenario) -> None:
        fleet, market = scenario.fleet, scenario.settings.market
        self._names = [device.name for kind in fleet.port_slices for device in fleet.by_kind[kind]]
        self._place = {name: place for place, name in enumerate(self._names)}
        kinds = [fleet.as_modelled(kind) for kind in fleet.port_slices]
        ports = [len(device.ports) for kind in fleet.port_slices for device in fleet.by_kind[kind]]
        self._device_of_port = np.repeat(np.arange(len(ports)), ports)
        inverter_kva = (kind.totals(kind.port_kva) * kind.free_reactive_power for kind in kinds)
        self._inverter_kva = np.concatenate([[], *inverter_kva])
        self._baseline = market.baseline if market else None
        self._mwh_per_kw = scenario.timeline.step_h / 1e3

    def rows(self, step: Mapping[str, Any], reports: Sequence[Report]) -> dict[str, Any]:
        """`step` is the feeder's row of `steps.csv`."""
        if not self._names:
            return {"device": []}
        real, twin = (self._by_device(reports, table) for table in REPORTED[:2])
        plan = next((r.tables["planned_ports"] for r in reports if "planned_ports" in r.tables), {})
        worth = step["energy_price"] * self._mwh_per_kw
        return {
            "device": self._names,
            "p_kw": real["p_kw"],
            "passive_kw": twin["p_kw"],
            "curtailed_kw": real["curtailed_kw"],
            "missing_kwh": twin["missing_kwh"],
            "energy_saving": worth * (real["p_kw"] - twin["p_kw"]),
            "device_saving": twin["cost"] - real["cost"],
            "firm_reserve_income": self._reserve_income(step, plan, twin["p_kw"]),
        }

    def _by_device(self, reports: Sequence[Report], table: str) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for part in (report.tables[table] for report in reports if table in report.tables):
            places = [self._place[name] for name in part["device"]]
            for name in part.keys() - {"device"}:
                columns.setdefault(name, np.zeros(len(self._names)))[places] = part[name]
        return columns

    def _reserve_income(
        self, step: Mapping[str, Any], plan: Mapping[str, list[float]], twin_kw: Floats
    ) -> Floats:
        """Each direction's pay, shared by the room that the devices hold in that direction."""
        income = np.zeros(len(self._names))
        if not plan:
            return income
        lower_kw, base_kw, upper_kw = (
            sums_by(self._device_of_port, np.array(plan[f"{name}_kw"]), len(income))
            for name in ("lower", "base", "upper")
        )
        # As in the feeder's pay, room counts from the twin or the base, whichever leaves less.
        if not step["lower_kw"] < step["passive_kw"] < step["upper_kw"]:
            twin_kw = lower_kw if step["passive_kw"] <= step["lower_kw"] else upper_kw
        base_kw = twin_kw if self._baseline == "passive" else base_kw
        is_base_lower = step["base_kw"] <= step["passive_kw"]
        up_from_kw, down_from_kw = (base_kw, twin_kw) if is_base_lower else (twin_kw, base_kw)
        rooms = lower_kw - up_from_kw, down_from_kw - upper_kw, self._inverter_kva
        for price, room in zip(_PRICES, np.maximum(rooms, 0), strict=True):
            if room.sum() > 0:
                alone = {**step, **{other: 0.0 for other in _PRICES if other != price}}
                income += firm_reserve_pay(alone, self._baseline) * room / room.sum()
        return income * self._mwh_per_kw


def accounts(
    chunks: Iterable[pd.DataFrame],
    devices: pd.DataFrame,
    steps: pd.DataFrame,
    run: Mapping[str, Any],
) -> pd.DataFrame:
    """From the pieces of `device_steps`. The figures are of all the copies of a feeder."""
    sums, missing, mwh_per_kw = [], [], run["step_minutes"] / 60 / 1e3
    for chunk in chunks:
        rows = chunk.astype({"feeder": str, "device": str}).set_index(["feeder", "device"])
        sums.append(rows[_ADDED].groupby(["feeder", "device"], sort=False).sum())
        missing.append(rows["missing_kwh"][rows["step"] == steps["step"].max()])
    table = devices[["feeder", "device", "kind"]].astype(str)
    if sums:
        totals = pd.concat(sums).groupby(["feeder", "device"]).sum().join(pd.concat(missing))
        table = table.join(totals, on=["feeder", "device"])
    table = table.reindex(columns=["feeder", "device", "kind", *_ADDED, "missing_kwh"])
    copies = np.array([run["copies"].get(feeder, 1) for feeder in table["feeder"]], float)
    table[[*_ADDED, "missing_kwh"]] = table[[*_ADDED, "missing_kwh"]].mul(copies, axis=0)
    rest = [
        row
        for feeder, own in with_copies(steps, run["copies"]).groupby("feeder", sort=False)
        for row in _beyond_the_devices(own, table[table["feeder"] == str(feeder)], run)
    ]
    table = pd.DataFrame([*table.to_dict("records"), *rest], columns=table.columns).fillna(0.0)
    end_cost = table["missing_kwh"] / 1e3 * run["missing_energy_price"]
    figures = {
        "energy_mwh": table["p_kw"] * mwh_per_kw,
        "curtailed_mwh": table["curtailed_kw"] * mwh_per_kw,
        "benefit": table[MONEY].sum(axis=1) - end_cost,
        **{name: table[name] for name in MONEY},
        "missing_energy_cost": end_cost,
    }
    return table[["device", "kind"]].assign(**figures, feeder=table["feeder"])


def _beyond_the_devices(
    steps: pd.DataFrame, devices: pd.DataFrame, run: Mapping[str, Any]
) -> Iterable[dict[str, Any]]:
    """What no single device can be named for, if there is any, and the network's own row."""
    mwh_per_kw, feeder = run["step_minutes"] / 60 / 1e3, steps["feeder"].iloc[0]
    totals = {
        "curtailed_kw": steps["curtailed_kw"].sum(),
        "device_saving": (steps["passive_device_cost"] - steps["device_cost"]).sum(),
        "firm_reserve_income": firm_reserve_pay(steps, run["baseline"]).sum() * mwh_per_kw,
    }
    shared = {name: total - devices[name].sum() for name, total in totals.items()}
    if any(abs(shared[name]) > _DUST * (1 + abs(total)) for name, total in totals.items()):
        yield {"feeder": feeder, "device": SHARED, "kind": SHARED} | shared
    saved = ((steps["passive_kw"] - steps["actual_kw"]) * steps["energy_price"]).sum() * mwh_per_kw
    yield {
        "feeder": feeder,
        "device": LOSSES,
        "kind": "network",
        "p_kw": -steps["losses_kw"].sum(),
        "energy_saving": saved - devices["energy_saving"].sum(),
    }
