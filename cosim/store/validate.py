"""The results of `validate`: how far each linear model is from OpenDSS, and why."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd

from cosim.errors import InputError
from cosim.store.base import Stored
from cosim.store.findings import Finding
from cosim.wording import counted, listed, number

PAPER_BOUNDS_PCT = (0.2, 0.6)
"""The voltage errors that the paper quotes, for IEEE 13 and for a feeder of 2,000 nodes."""
EXPERIMENTS = {
    "load": "the load continuation",
    "injection": "the injection continuation",
    "dispatch": "random dispatches",
    "run": "the run's dispatches",
}
CAUSES = ("linearizing", "load_models", "taps", "total")
FEW_CASES = 20
AC = "ac"
"""The last row of the closed loop, which corrects its linear model in the power flow."""
_DEVICES = {
    "zero": "",
    "passive": "passive devices injecting {} kW, ",
    "run": "the run's devices injecting {} kW, ",
}
_WITHIN = "total_within_limits"
_CLOSED_LOOP_SHOWN = [
    "model", "offered_mwh", "worst_miss_kw", "voltage_excess_pu", "current_excess", "benefit",
]  # fmt: skip
_PHASORS = {
    "transformer": "{}% of a winding's rating in its current",
    "unbalance": "{} percentage points in voltage unbalance",
}


class StoredValidation(Stored):
    @cached_property
    def errors(self) -> pd.DataFrame:
        """Percentiles, maximum and worst place, by experiment, model, cause and quantity."""
        return self.table("errors")

    @cached_property
    def cases(self) -> pd.DataFrame:
        """The worst errors in each power flow."""
        return self.table("cases")

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """The levels between which the voltage error stays within 0.2% and within 0.6%."""
        return self.table("ranges")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """The worst error of each voltage."""
        return self.table("nodes")

    @cached_property
    def run_errors(self) -> pd.DataFrame:
        """With `run`: the worst errors at each step's real dispatch."""
        return self._optional("run_errors", "run= or --run")

    @cached_property
    def closed_loop(self) -> pd.DataFrame:
        """With `closed_loop`: each model's offer, misses, broken limits and money, and `ac`'s."""
        return self._optional("closed_loop", "closed_loop=True or --closed-loop")

    def describe(self) -> str:
        headline, findings = self._findings()
        lines = [headline, *(finding.text for finding in findings)]
        worst = self._worst("voltage")
        if "max_within_limits" in self.errors:
            inside = self._worst("voltage", "max_within_limits")
            kept = inside[["experiment", "model", "total"]].rename(columns={"total": _WITHIN})
            worst = worst.merge(kept, how="left")
        lines += ["The worst voltage error in %, by cause:", _text(worst)]
        if "closed_loop" in self.table_names:
            lines += ["In the closed loop:", _text(self.closed_loop[_CLOSED_LOOP_SHOWN])]
        return "\n".join(lines)

    def _optional(self, name: str, option: str) -> pd.DataFrame:
        if name not in self.table_names:
            raise InputError(f'this result has no "{name}". Validate again with {option}.')
        return self.table(name)

    def _worst(self, quantity: str, column: str = "max") -> pd.DataFrame:
        rows = self.errors[self.errors["quantity"] == quantity]
        order = pd.MultiIndex.from_frame(rows[["experiment", "model"]].drop_duplicates())
        table = rows.pivot(index=["experiment", "model"], columns="cause", values=column)
        table = table.reindex(order, columns=CAUSES)
        return table.reset_index().rename_axis(columns=None)

    def _headline_errors(self) -> tuple[str, bool, pd.DataFrame]:
        """The last experiment, whether any case of it is within the limits, and its voltage rows.

        Their column `worst` is over those cases if there are any, and else over all.
        """
        experiment = self.errors["experiment"].iloc[-1]
        rows = self.errors[self.errors["experiment"] == experiment].query("quantity == 'voltage'")
        is_within = "cases_within_limits" in rows and bool(rows["cases_within_limits"].any())
        rows = rows.assign(worst=rows["max_within_limits" if is_within else "max"])
        return experiment, is_within, rows.set_index(["model", "cause"])

    def _headline(self) -> str:
        experiment, is_within, rows = self._headline_errors()
        papers = rows.reindex([("fixed_point", "linearizing"), ("fixed_point", "total")])
        (alone, total), everywhere = map(number, papers["worst"]), map(number, papers["max"])
        errs = (
            f"the paper's model errs by up to {alone}% in voltage, and {total}% with load models "
            "and moving taps."
        )
        start = f"{self.summary['scenario']}: over {EXPERIMENTS[experiment]}"
        if "within_limits" not in self.cases:  # an older folder
            return f"{start}, {errs}"
        cases = self.cases[self.cases["experiment"] == experiment].drop_duplicates("case")
        inside = int(cases["within_limits"].sum())
        if not is_within:
            return f"{start}, no case is within the limits. Outside them, {errs}"
        if inside == len(cases):
            return f"{start}, all {inside:,} within the limits, {errs}"
        return (
            f"{start} within the limits ({inside:,} of {len(cases):,}), {errs} With those outside "
            f"the limits, it is {'% and '.join(everywhere)}%."
        )

    def _findings(self) -> tuple[str, list[Finding]]:
        facts, ranges = self.summary, self.ranges
        devices = _DEVICES[facts.get("devices", "zero")].format(
            number(facts.get("injection_kw", 0))
        )
        setting = (
            f"{counted(self.cases['model'].nunique(), 'linear model')} against {facts['cases']:,} "
            f"cases in OpenDSS, around step {facts['step']} ({devices}load scale "
            f"{number(facts['load_scale'])}, import {number(facts['import_kw'])} kW)."
        )
        papers = ranges[(ranges["model"] == "fixed_point") & (ranges["cause"] == "linearizing")]
        findings = [Finding("note", setting), *self._on_other_models()]
        for experiment, rows in papers.dropna().groupby("experiment", sort=False):
            unit = "times the step's load" if experiment == "load" else "kW of injection"
            stretches = ", and ".join(
                f"within {bound:g}% from {number(first)} to {number(last)}"
                for bound, first, last in rows[["bound_pct", "from_level", "to_level"]].to_numpy()
            )
            text = f"Linearizing alone, the paper's model keeps voltages {stretches} {unit}."
            findings.append(Finding("note", text))
        findings += [*self._on_phasors(), *self._on_the_sample(), *self._on_closed_loop()]
        findings += [Finding("warning", text) for text in facts.get("left_out", ())]
        if unsolved := facts["unsolved_cases"]:
            text = "a power flow had no solution, or controls hunted. The figures leave those out."
            findings.append(Finding("warning", f"In {counted(unsolved, 'case')} {text}"))
        return self._headline(), findings

    def _on_other_models(self) -> Iterator[Finding]:
        _, is_within, rows = self._headline_errors()
        parts = [
            f"{number(worst)}% for {model}"
            for (model, cause), worst in zip(rows.index, rows["worst"], strict=True)
            if cause == "linearizing" and model != "fixed_point"
        ]
        if parts:
            where = "Within the limits, linearizing" if is_within else "Linearizing"
            yield Finding("note", f"{where} alone errs by up to {listed(parts)}.")

    def _on_phasors(self) -> Iterator[Finding]:
        experiment, is_within, _ = self._headline_errors()
        own = self.errors[self.errors["experiment"] == experiment]
        rows = own.query("model == 'fixed_point' and cause == 'linearizing'")
        worst = rows["max_within_limits" if is_within else "max"]
        parts = [
            _PHASORS[quantity].format(number(error))
            for quantity, error in zip(rows["quantity"], worst, strict=True)
            if quantity in _PHASORS
        ]
        over = EXPERIMENTS[experiment] + " within the limits" * is_within
        if parts:
            text = f"Over {over}, the paper's model, by linearizing alone, errs by up to "
            yield Finding("note", f"{text}{', and '.join(parts)}.")

    def _on_the_sample(self) -> Iterator[Finding]:
        experiment, _, rows = self._headline_errors()
        if experiment == "dispatch" and "cases_within_limits" in rows:
            inside, drawn = rows["cases_within_limits"].max(), rows["cases"].max()
            if inside < min(FEW_CASES, drawn):
                yield Finding(
                    "warning",
                    "Few random dispatches keep the limits, so a controller can meet larger errors "
                    "within them. Raise --samples, or try a run's own dispatches with --run.",
                )

    def _on_closed_loop(self) -> Iterator[Finding]:
        for row in self.closed_loop.to_dict("records") if "closed_loop" in self.table_names else ():
            if isinstance(row["failure"], str):
                text = f"The closed loop on {row['model']} failed: {row['failure']}"
                yield Finding("warning", text)
            elif row["broken_steps"]:
                steps = f"{row['broken_steps']:.0f} of {row['steps']:.0f} steps"
                text = f"In the closed loop, {row['model']} broke a limit in {steps}."
                yield Finding("warning", text)


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.4f}".format, na_rep="n/a")
