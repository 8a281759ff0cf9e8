"""Random scenarios that cross the features, for the laws of money."""

import copy
import warnings
from dataclasses import dataclass
from importlib.resources import files

import cvxpy
import numpy as np
import tomli_w
from cases import STIFF, run_quietly, write_scenario
from random_cases import random_case

import cosim

KINDS = ("pv", "storage", "hvac", "flexible_load", "ev")
REGULATOR = """
New Transformer.reg phases=3 windings=2 buses=[head n0] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=20 r=2 x=2 ctprim=200
"""
STEPS = 6
FALSE_STOPS = {"undelivered", "limit_broken", "unconverged"}


def slow_battery(plan):
    for one in (plan.lower, plan.base, plan.upper):
        plan.require(cvxpy.abs(one.p_kw["storage_1"]) <= 19)


def idle_limits(plan):
    for one in (plan.lower, plan.base, plan.upper):
        plan.require(one.p_kw["storage_1"] <= 5000, one.import_kw <= 20_000)


def threshold_rule(now):
    prices = now.forecast["energy_price"]
    return {"storage_1": 15.0 * np.sign(prices.iloc[0] - prices.mean())}


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 26])

    def chance(self, share):
        return bool(self.rng.random() < share)

    def one_of(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)


@dataclass
class Case:
    """One feeder's tables. With an `operator` that dispatches, it may stand for several feeders."""

    tables: dict
    code: dict
    """Overrides that hold functions."""

    def changed(self, **tables):
        """Tables add to those that are there. A list of devices replaces its like."""
        own = copy.deepcopy(self.tables)
        for name, table in tables.items():
            own[name] = own.get(name, {}) | table if isinstance(table, dict) else table
        return Case(own, dict(self.code))

    @property
    def is_system(self):
        return self.tables["operator"]["policy"] == "dispatch"

    @property
    def figure(self):
        return "flexibility_value" if self.is_system else "benefit"

    @property
    def is_exact(self):
        return not any(self.tables.get(name) for name in ("forecast", "measurement"))

    @property
    def money(self):
        """What every rating is worth over the run at 50 per MWh. Tolerances are shares of it."""
        ratings_kw = (d.get("kw", d.get("max_kw")) for kind in KINDS for d in self.tables[kind])
        copies = self.tables["operator"].get("copies", 1)
        return copies * sum(ratings_kw) * STEPS * self.tables["time"]["step_minutes"] / 60 * 0.05

    def run(self, folder, **overrides):
        """No run may stop. With exact forecasts, `ac` may miss no command and break no limit."""
        overrides = self.code | {key.replace("__", "."): value for key, value in overrides.items()}
        results = run_file(write_scenario(folder, **self.tables), overrides)
        method = overrides.get("controller.method", self.tables["controller"].get("method", "ac"))
        if method == "optimum" or (method == "ac" and self.is_exact):
            words = set(results.steps.status.str.split("+").sum())
            assert not words & FALSE_STOPS, results.steps.status.tolist()
        return results

    def run_feeders(self, folder, feeders):
        """Each entry has a name, and perhaps `copies` and `set`."""
        shared = {key: dict(self.tables[key]) for key in ("time", "market", "operator")}
        shared["operator"].pop("copies", None)
        place = {key: shared["operator"].pop(key) for key in ("bus",) if key in shared["operator"]}
        write_scenario(folder / "member", **self.tables | {"operator": None})
        feeders = [{"scenario": "member/case.toml"} | place | one for one in feeders]
        document = {"format": 2, "feeders": feeders} | shared
        (folder / "system.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
        return run_file(folder / "system.toml", self.code)


def run_file(path, overrides):
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):
        return run_quietly(cosim.load_scenario(path, overrides), None)


def crossed_case(seed, *, exact=False, system=None, lossless=False, foresight=False):
    """`foresight` gives a run that ends with its data, a horizon over all of it, and no reserve."""
    draw, tables = Draw(seed), random_case(seed) | {"format": 2}
    controller, market, code = tables["controller"], tables["market"], {}
    tables["operator"] = {"policy": draw.one_of("base", "base", "corners", "uniform")}
    if lossless:
        tables["dss"] = STIFF
        for device in (device for kind in KINDS for device in tables[kind]):
            device |= {"bus": "b", "conn": "wye"}
    elif draw.chance(0.25):
        dss = tables["dss"].replace("bus1=n0 basekv", "bus1=head basekv")
        tables["dss"] = dss.replace("\nNew Line.", f"{REGULATOR}New Line.", 1)
        tables["feeder"]["controls"] = draw.one_of("live", "between_steps")
    _vary_storage(draw, tables)
    if foresight or draw.chance(0.3):
        for table in (tables["feeder"], tables["weather"], market):
            table |= {key: v[:STEPS] for key, v in table.items() if isinstance(v, list)}
    if foresight or draw.chance(0.4):
        market |= {"reg_up_price": 0, "reg_down_price": 0}
    if draw.chance(0.2):  # prices that are negative for most of the time
        market["energy_price"] = [price - 100 for price in market["energy_price"]]
    if foresight:
        controller |= {"horizon_steps": STEPS, "reactive_tie_break": 0}
        tables["operator"] = {"policy": "base"}
    elif draw.chance(0.25):
        market["reserve_minutes"] = draw.one_of(10, 45, 60)
    if draw.chance(0.15) and not foresight:
        controller["reactive"], market["reactive_price"] = True, market["reg_up_price"]
    if draw.chance(0.2):
        controller["offers"] = False
    if draw.chance(0.15):
        code["controller.extend"] = slow_battery
    if not (exact or foresight) and draw.chance(0.4):
        errors = ("load_error", "pv_error", "price_error")
        tables["forecast"] = {key: draw.between(0.01, 0.15) for key in errors if draw.chance(0.6)}
        if draw.chance(0.3):
            tables["measurement"] = {"soc_error": 0.02, "delay_steps": draw.one_of(0, 1)}
    if draw.chance(0.3) if system is None else system:
        tables["operator"] = _dispatch(draw, len(market["energy_price"]), foresight)
    return Case(tables, code)


def _vary_storage(draw, tables):
    hours = STEPS * tables["time"]["step_minutes"] / 60
    for battery in tables["storage"]:
        battery["wear_cost_per_mwh"] = draw.one_of(0, 2, 10)
        if draw.chance(0.12):
            battery["initial_soc"] = draw.one_of(0.0, 1.0)
        elif draw.chance(0.2):
            gain = 0.5 * min(battery["kw"], 19) * hours / battery["kwh"] - 0.02 * hours
            battery["final_soc"] = float(np.clip(battery["initial_soc"] + gain, 0, 0.9))


def _dispatch(draw, length, foresight):
    operator = {"policy": "dispatch", "copies": draw.one_of(1, 1, 3)}
    if not foresight:
        operator["offers"] = draw.one_of("schedules", "interval")
    if not foresight and draw.chance(0.15):
        case = files("cosim.scenarios") / "cases/td_ac.m"
        demand = [draw.between(0.7, 1) for _ in range(length)]
        return operator | {"case": str(case), "power_flow": "ac", "bus": "4", "demand": demand}
    steam = {"name": "steam", "max_mw": 6, "cost_per_mwh": 20, "cost_per_mw2h": draw.between(1, 4)}
    if draw.chance(0.5):
        steam["ramp_mw_per_hour"] = draw.between(1, 4)
    peaker = {"name": "peaker", "max_mw": draw.one_of(1.5, 8), "cost_per_mwh": 90}
    demand_mw = [draw.between(3, 7.5) for _ in range(length)]
    # Intervals offer unpaid room by a near tie, which the cost of missing reserve magnifies.
    if draw.chance(0.3) and operator.get("offers") != "interval":
        operator |= {"reserve_up_mw": draw.between(1, 3), "reserve_down_mw": draw.one_of(0, 0.5)}
    return operator | {"demand_mw": demand_mw, "generators": [steam, peaker]}
