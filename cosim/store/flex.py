"""The results of `flex`: the largest envelope, and how it was tested."""

from functools import cached_property
from typing import Any

import pandas as pd

from cosim.store.base import Stored
from cosim.store.findings import Finding, Level
from cosim.wording import counted, number


class StoredFlex(Stored):
    @property
    def flexibility_mwh(self) -> float:
        """The area of the envelope."""
        return float(self.summary["flexibility_mwh"])

    @cached_property
    def envelope(self) -> pd.DataFrame:
        """The lower and upper import at each step, with the network and without it."""
        return self.table("envelope")

    @cached_property
    def kinds(self) -> pd.DataFrame:
        """What each kind of device injects on the trajectories of lower and of upper import."""
        return self.table("kinds")

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """The same for each port."""
        return self.table("setpoints")

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The network limits that are met with no room to spare."""
        return self.table("binding")

    def describe(self) -> str:
        headline, findings = self._findings()
        return "\n".join([headline, *(finding.text for finding in findings)])

    def _findings(self) -> tuple[str, list[Finding]]:
        facts = self.summary
        headline = (
            f"{facts['scenario']}: {number(facts['flexibility_mwh'], 4)} MWh of flexibility over "
            f"{counted(facts['steps'], 'step')} of {facts['step_minutes']:g} minutes "
            f"(method {facts['method']}){self._caveat()}."
        )
        found = [*self._on_network(), *self._on_guarantee(), *self._on_tests()]
        return headline, [Finding(level, text) for level, text in found]

    @property
    def _model(self) -> str:
        return "AC" if self.summary["method"] == "ac" else "the linear model"

    def _caveat(self) -> str:
        facts = self.summary
        if facts["relaxed_steps"]:
            return f", but limits gave way in {counted(facts['relaxed_steps'], 'step')}"
        if facts["infeasible"]:
            return ", but some trajectories in it cannot be delivered"
        return (
            "" if facts.get("replay_within_limits", True) else ", but it does not hold in OpenDSS"
        )

    def _on_network(self) -> list[tuple[Level, str]]:
        facts = self.summary
        free, cost, losses = (
            round(facts[key], 6)
            for key in ("no_network_mwh", "network_cost_mwh", "loss_effect_mwh")
        )
        texts = [
            f"With the network ignored: {number(free, 4)} MWh. The network costs {number(cost)} "
            f"MWh of that; losses and voltage-dependent loads {'add' if losses >= 0 else 'take'} "
            f"{number(abs(losses))} MWh."
        ]
        if len(self.binding):
            names = self.binding["limit"] + " at " + self.binding["place"].astype(str)
            steps = self.binding["step"].groupby(names).nunique()
            how_often = counted(int(steps.max()), "step")
            ties = int((steps == steps.max()).sum()) - 1
            others = f", and {counted(ties, 'other')} as often" if ties else ""
            texts.append(f"The limit that binds most: {steps.idxmax()}, in {how_often}{others}.")
        if facts["widened_limits"]:
            texts.append(
                f"{counted(facts['widened_limits'], 'limit')} broken with every device at zero: "
                "widened to the value there."
            )
        if phases := facts.get("phases"):
            areas = ", ".join(f"{k} {number(p['flexibility_mwh'], 4)}" for k, p in phases.items())
            texts.append(f"By phase: {areas} MWh. These hold one at a time, not together.")
        if "iterations" in facts:
            texts.append(
                f"{facts['coordination']} took {counted(facts['iterations'], 'iteration')}."
            )
        return [("note", text) for text in texts]

    def _on_guarantee(self) -> list[tuple[Level, str]]:
        found: list[tuple[Level, str]] = [
            ("warning", f"{name}{counted(count, 'step')} with the status {flag}.")
            for name, facts in self._envelopes().items()
            for flag, count in facts["statuses"].items()
        ]
        if not self.summary["settled"]:
            found.append(
                ("warning", "The search in AC did not settle: a larger envelope may exist.")
            )
        if self.summary["controls"] == "live":
            text = "Regulators and capacitors were held where idle devices leave them."
            found.append(("warning", f"{text} Live ones would react, outside the guarantee."))
        if self.summary["method"] == "linear" and not self.summary["verified"]:
            found.append(("note", "It holds in the linear model. --verify measures it in AC."))
        return found

    def _on_tests(self) -> list[tuple[Level, str]]:
        found: list[tuple[Level, str]] = []
        for name, facts in self._envelopes().items() if self.summary["verified"] else ():
            tally = f"{name}{facts['infeasible']:,} of {facts['verified']:,} drawn trajectories"
            held = facts["replay_within_limits"]
            replay = (
                f"{facts['replayed']} replayed in OpenDSS "
                f"{'hold' if held else 'do NOT all hold'}: voltage excess "
                f"{facts['replay_voltage_excess_pu']:.5f} pu, current excess "
                f"{facts['replay_current_excess']:.2%}, import off by "
                f"{facts['replay_miss_share']:.2%} of the width."
            )
            level: Level = "bad" if facts["infeasible"] else "good" if held else "warning"
            found.append((level, f"{tally} are infeasible in {self._model}. {replay}"))
        if kinds := self.summary.get("checked_by_own_physics"):
            text = f"Checked by the kind's own physics, not independently: {', '.join(kinds)}."
            found.append(("note", text))
        return found

    def _envelopes(self) -> dict[str, dict[str, Any]]:
        """The figures of each envelope, by the words that open a sentence about it."""
        phases = self.summary.get("phases", {})
        return {"": self.summary} | {f"Phase {k}: ": facts for k, facts in phases.items()}
