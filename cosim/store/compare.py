"""Several runs side by side. The folder needs none of theirs."""

from functools import cached_property

import pandas as pd

from cosim.store.base import Stored
from cosim.wording import counted, listed, money, rounded

HEADLINES = {
    "benefit": "Benefit over passive devices",
    "moved_mwh": "Energy moved (MWh)",
    "flexibility_value": "Value to the system",
    "share_of_optimum": "Share of the optimum",
    "offered_mwh": "Offered (MWh)",
    "offered_up_mwh": "Offered up (MWh)",
    "offered_down_mwh": "Offered down (MWh)",
    "curtailed_mwh": "PV curtailed (MWh)",
    "losses_mwh": "Losses (MWh)",
    "performance_score": "PJM performance score",
    "precision_score": "PJM precision score",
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
OPTIMUM = "optimum"


def deciding_figure(runs: pd.DataFrame) -> str:
    """Runs in a power system are ranked by what they are worth to it."""
    valued = runs.loc[runs["complete"].astype(bool), "flexibility_value"].notna()
    return "flexibility_value" if len(valued) and valued.all() else "benefit"


def is_sound(runs: pd.DataFrame) -> "pd.Series[bool]":
    return runs["complete"].astype(bool) & (runs["faults"] == "")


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
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n".join([self._side_by_side(), self._answer(), *warnings])

    def _answer(self) -> str:
        runs, figure = self.runs, deciding_figure(self.runs)
        if self.summary["unlike"]:
            return "These runs were not given the same task, so none is called the best."
        if (sound := runs[is_sound(runs)]).empty:
            return (
                "Every run is unfinished, missed a command or broke a limit, so none is the best."
            )
        # The optimum knows the future, so it is the yardstick and not a rival.
        rivals = sound[sound["method"] != OPTIMUM] if (sound["method"] != OPTIMUM).any() else sound
        best = rivals[rivals[figure].round(2) == rivals[figure].round(2).max()]
        names = listed([f'"{name}"' for name in best["run"]])
        what = "benefit" if figure == "benefit" else "value to the system"
        text = f"{names} {'has' if len(best) == 1 else 'share'} the highest {what}"
        text += " among the controllers" * (len(rivals) < len(sound))
        text += f", {money(best[figure].iloc[0])}"
        if not pd.isna(share := best.iloc[0].get("share_of_optimum")):
            text += f", which is {share:.1%} of the optimum's"
        if left_out := len(runs) - len(sound):
            faults = "did not finish, missed a command or broke a limit"
            text += f", leaving out {counted(left_out, 'run')} that {faults}"
        return f"{text}."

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
    if key.startswith(("max_", "share_")):
        return f"{value:.2%}" if key == "max_unbalance" else f"{value:.1%}"
    if key.endswith(("_pu", "_score")):
        return f"{value:.4f}"
    return money(value) if key in _MONEY else rounded(value, 5)
