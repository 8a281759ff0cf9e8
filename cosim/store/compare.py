"""Several runs side by side. The folder needs none of theirs."""

from functools import cached_property

import pandas as pd

from cosim.store.base import Stored
from cosim.wording import money, rounded

HEADLINES = {
    "benefit": "Benefit over passive devices",
    "moved_mwh": "Energy moved (MWh)",
    "flexibility_value": "Value to the system",
    "offered_mwh": "Offered (MWh)",
    "offered_up_mwh": "Offered up (MWh)",
    "offered_down_mwh": "Offered down (MWh)",
    "curtailed_mwh": "PV curtailed (MWh)",
    "losses_mwh": "Losses (MWh)",
    "missed_commands": "Commands missed",
    "exceeded_steps": "Steps beyond a limit or rating",
    "v_min_pu": "Lowest voltage (pu)",
    "v_max_pu": "Highest voltage (pu)",
    "max_line_loading": "Highest line loading",
    "max_transformer_loading": "Highest transformer loading",
    "max_unbalance": "Highest unbalance",
    "tap_changes": "Tap changes",
    "peak_import_kw": "Peak import (kW)",
    "net_cost": "Net cost",
}
_MONEY = ("benefit", "flexibility_value", "net_cost")


class StoredComparison(Stored):
    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row a run: the scenario keys that differ, and the figures."""
        return self.table("compare")

    @property
    def differences(self) -> pd.DataFrame:
        """A row for each scenario key that differs, and a column a run."""
        keys = self.summary["differences"]
        return pd.DataFrame(list(keys.values()), list(keys), self.summary["runs"])

    @property
    def warnings(self) -> list[str]:
        """Why the runs' figures cannot simply be set against each other."""
        return [*self.summary["unlike"], *self.summary["troubles"]]

    def describe(self) -> str:
        return "\n".join([self._side_by_side(), *(f"warning: {text}" for text in self.warnings)])

    def _side_by_side(self) -> str:
        keys = self.differences.map(lambda text: text if len(text) <= 44 else f"{text[:41]}...")
        title = f"{len(self.runs)} runs; " + ("keys that differ, then figures" * (len(keys) > 0))
        title += "no scenario key differs" * keys.empty
        return f"{title}\n{pd.concat([keys, self._headlines()]).to_string()}"

    def _headlines(self) -> pd.DataFrame:
        """As text: a row a figure, and a column a run."""
        known = [key for key in HEADLINES if key in self.runs and self.runs[key].notna().any()]
        cells = [[_shown(key, value) for value in self.runs[key]] for key in known]
        return pd.DataFrame(cells, known, self.summary["runs"])

    def _read(self, name: str) -> pd.DataFrame:
        table, names = super()._read(name), self.summary["runs"]
        # From the summary, because a CSV cell cannot tell the name "007" from the number 7.
        if name == "compare":
            return table.assign(
                run=names, faults=table["faults"].astype(object).fillna("").astype(str)
            )
        lengths = self.summary["finished_steps"]
        return table.assign(run=pd.Series(names).repeat(lengths).tolist())


def _shown(key: str, value: float) -> str:
    if pd.isna(value):
        return "-"
    if key.startswith("max_"):
        return f"{value:.2%}" if key == "max_unbalance" else f"{value:.1%}"
    if key.endswith("_pu"):
        return f"{value:.4f}"
    return money(value) if key in _MONEY else rounded(value, 5)
