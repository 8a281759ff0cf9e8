"""The results of `validate`: how far each linear model is from OpenDSS, and why."""

import math
from functools import cached_property

import pandas as pd

from cosim.store.base import Stored
from cosim.store.findings import Finding
from cosim.wording import counted, number

PAPER_BOUNDS_PCT = (0.2, 0.6)
"""The voltage errors that the paper quotes, for IEEE 13 and for a feeder of 2,000 nodes."""
EXPERIMENTS = {
    "load": "the load continuation",
    "injection": "the injection continuation",
    "dispatch": "random dispatches",
}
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

    def describe(self) -> str:
        headline, findings = self._findings()
        table = self._worst("voltage").to_string(index=False, float_format="{:.4f}".format)
        texts = (finding.text for finding in findings)
        return "\n".join([headline, *texts, "The worst voltage error in %, by cause:", table])

    def _worst(self, quantity: str) -> pd.DataFrame:
        rows = self.errors[self.errors["quantity"] == quantity]
        table = rows.pivot_table("max", ["experiment", "model"], "cause", sort=False)
        return table.reset_index().rename_axis(columns=None)

    def _findings(self) -> tuple[str, list[Finding]]:
        facts, ranges = self.summary, self.ranges
        last = self._worst("voltage").query("model == 'fixed_point'").iloc[-1]
        headline = (
            f"{facts['scenario']}: over {EXPERIMENTS[last['experiment']]}, the paper's model errs "
            f"by up to {number(last.get('linearizing', math.nan))}% in voltage, and "
            f"{number(last.get('total', math.nan))}% with load models and moving taps."
        )
        setting = (
            f"Three linear models against {facts['cases']:,} cases in "
            f"OpenDSS, around step {facts['step']} (load scale {number(facts['load_scale'])}, "
            f"import {number(facts['import_kw'])} kW)."
        )
        papers = ranges[(ranges["model"] == "fixed_point") & (ranges["cause"] == "linearizing")]
        findings = [Finding("note", setting)]
        for experiment, rows in papers.dropna().groupby("experiment", sort=False):
            unit = "times the step's load" if experiment == "load" else "kW of injection"
            stretches = ", and ".join(
                f"within {bound:g}% from {number(first)} to {number(last)}"
                for bound, first, last in rows[["bound_pct", "from_level", "to_level"]].to_numpy()
            )
            text = f"Linearizing alone, the paper's model keeps voltages {stretches} {unit}."
            findings.append(Finding("note", text))
        findings += self._on_phasors(last["experiment"])
        if unsolved := facts["unsolved_cases"]:
            text = "a power flow had no solution, or controls hunted. The figures leave those out."
            findings.append(Finding("warning", f"In {counted(unsolved, 'case')} {text}"))
        return headline, findings

    def _on_phasors(self, experiment: str) -> list[Finding]:
        own = self.errors[self.errors["experiment"] == experiment]
        rows = own.query("model == 'fixed_point' and cause == 'linearizing'")
        parts = [
            _PHASORS[quantity].format(number(error))
            for quantity, error in zip(rows["quantity"], rows["max"], strict=True)
            if quantity in _PHASORS
        ]
        text = f"Over {EXPERIMENTS[experiment]}, linearizing alone errs by up to "
        return [Finding("note", f"{text}{', and '.join(parts)}.")] if parts else []
