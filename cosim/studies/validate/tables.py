"""The errors of an experiment as tables: by case, by place, and as statistics."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Flags, Floats
from cosim.store.validate import CAUSES, PAPER_BOUNDS_PCT
from cosim.studies.validate.bench import Bench, Errors

PERCENTILES = (50, 95, 99)
_QUANTITIES = {
    "voltage": ("%", "pct"),
    "current": ("A", "a"),
    "import": ("kW", "kw"),
    "transformer": ("% of rating", "pct"),
    "unbalance": ("points of %", "pct"),
}
_FACTS = ["case", "level", "import_kw", "v_min_pu", "v_max_pu", "controls_moved", "within_limits"]
_EXACT_AT_NO_LOAD = ("no_load", "lindistflow")


class ExperimentTables(NamedTuple):
    cases: pd.DataFrame
    errors: pd.DataFrame
    nodes: pd.DataFrame


def measure(
    bench: Bench, experiment: str, cases: Iterable[tuple[float, Errors]]
) -> ExperimentTables:
    """The worst errors of each case, their statistics, and the worst error of each voltage."""
    watch, facts = bench.feeder.watch, []
    sizes: dict[str, list[Floats]] = {quantity: [] for quantity in _QUANTITIES}
    for index, (level, found) in enumerate(cases):
        for of_quantity, error in zip(sizes.values(), found[: len(sizes)], strict=True):
            of_quantity.append(np.abs(np.asarray(error)).astype(np.float32))
        fact = {"case": index, "level": level, "controls_moved": found.controls_moved}
        if truth := found.truth:
            fact |= {"import_kw": truth.import_kw}
            fact |= {"v_min_pu": truth.voltage_pu.min(), "v_max_pu": truth.voltage_pu.max()}
        facts.append(fact | {"within_limits": found.within_limits})
    fact_table = pd.DataFrame(facts, columns=_FACTS)
    within = fact_table["within_limits"].to_numpy(bool)
    places = {
        "voltage": watch.voltage_names,
        "current": watch.phasor_names[watch.lines],
        "import": ("source",),
        "transformer": watch.phasor_names[watch.windings],
        "unbalance": watch.phasor_names[watch.buses],
    }
    by_case, statistics, by_node = [], [], []
    for model, cause in np.ndindex(len(bench.models), len(CAUSES)):
        key = {"experiment": experiment, "model": bench.models[model], "cause": CAUSES[cause]}
        table = pd.DataFrame(key, fact_table.index).join(fact_table)
        for quantity, (unit, suffix) in _QUANTITIES.items():
            size = np.array([of_case[model, cause] for of_case in sizes[quantity]], float)
            solved = ~np.isnan(size).any(axis=1)
            table[f"{quantity}_error_{suffix}"] = size.max(axis=1) if size.size else np.nan
            if size[solved].size:
                named = key | {"quantity": quantity, "unit": unit}
                found_in = _statistics(size[solved], within[solved], places[quantity])
                statistics.append(named | found_in)
            if quantity == "voltage":
                worst = pd.Series(np.array(places[quantity])[size.argmax(axis=1)])
                table["worst_node"] = worst.where(table["voltage_error_pct"].notna())
                errors = {"node": places[quantity], "voltage_error_pct": np.fmax.reduce(size)}
                inside = np.fmax.reduce(size[within], initial=np.nan)
                by_node.append(pd.DataFrame(key | errors | {"within_limits_pct": inside}))
        by_case.append(table)
    return ExperimentTables(pd.concat(by_case), pd.DataFrame(statistics), pd.concat(by_node))


def _statistics(size: Floats, within: Flags, places: Sequence[str]) -> dict[str, Any]:
    """Over every solved case and every place."""
    found = dict(zip((f"p{p}" for p in PERCENTILES), np.percentile(size, PERCENTILES), strict=True))
    worst = places[int(size.max(axis=0).argmax())] if size.any() else None
    return found | {
        "max": size.max(),
        "worst_place": worst,
        "cases": len(size),
        "max_within_limits": size[within].max() if within.any() else np.nan,
        "cases_within_limits": int(within.sum()),
    }


def ranges(cases: pd.DataFrame) -> pd.DataFrame:
    """The unbroken stretch of each continuation, around a model's own point, within each bound."""
    rows = []
    wanted = cases["experiment"].isin(["load", "injection"]) & cases["cause"].isin(CAUSES[::3])
    for key, table in cases[wanted].groupby(["experiment", "model", "cause"], sort=False):
        levels, errors_pct = table["level"].to_numpy(), table["voltage_error_pct"].to_numpy()
        own_level = 1 if key[0] == "load" and key[1] not in _EXACT_AT_NO_LOAD else 0
        for bound_pct in PAPER_BOUNDS_PCT:
            within = errors_pct <= bound_pct
            home = np.abs(levels - own_level).argmin()
            if not within[home] and key[1] not in ("fixed_point", "no_load", "jacobian"):
                home = np.nan_to_num(errors_pct, nan=np.inf).argmin()  # it has no point of its own
            stretch = np.cumsum(~within)
            inside = levels[within & (stretch == stretch[home])] if within[home] else [np.nan]
            rows.append((*key, bound_pct, inside[0], inside[-1]))
    columns = ["experiment", "model", "cause", "bound_pct", "from_level", "to_level"]
    return pd.DataFrame(rows, columns=columns)
