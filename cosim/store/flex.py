"""The results of `flex`: the largest envelope, and how it was tested."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosim.errors import InputError
from cosim.store.base import Stored
from cosim.store.findings import Finding, Level
from cosim.store.limit_summary import overloads
from cosim.store.worth import ESTIMATE, dearest, doubts_of, is_worth_naming, remarks
from cosim.wording import counted, number

_REPLAY_EXCESSES = {
    "replay_voltage_excess_pu": "voltage excess {:.5f} pu",
    "replay_current_excess": "current excess {:.2%}",
    "replay_transformer_excess": "transformer excess {:.2%}",
    "replay_unbalance_excess": "unbalance excess {:.3%}",
    "replay_connection_excess_kw": "{:.2f} kW beyond the limits on import and export",
    "replay_miss_share": "import off by {:.2%} of the width",
}
_LEAST_MWH = 1e-6
_TELLING_SHARE = 2e-4  # of the area; the search in AC cannot tell smaller changes apart
_SCHEDULES, _REGIONS = "Schedules: ", "P-Q regions: "
_DRAWN = {_SCHEDULES: "drawn mixes", _REGIONS: "draws of a point on every step's edge"}


class Mix(NamedTuple):
    """A mix of schedules."""

    weights: "pd.Series[float]"
    """By schedule. They add up to 1."""
    import_kw: "pd.Series[float]"
    """By step."""
    cost: float
    """Of the feeder's whole import, without the devices' own costs."""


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
        """What each port injects on the trajectories of lower and of upper import."""
        return self.table("setpoints")

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The network limits that are met with no room to spare."""
        return self.table("binding")

    @cached_property
    def worth(self) -> pd.DataFrame:
        """The MWh that relieving each of those limits would add, the dearest first."""
        if "worth" not in self.table_names:
            raise InputError(f"{self.folder}: an older cosim wrote this, without it. Run it again.")
        return self.table("worth")

    @cached_property
    def schedules(self) -> pd.DataFrame:
        """The import of each schedule at each step."""
        if "schedules" not in self.summary:
            raise InputError("this result has no schedules. Run flex with --schedules N.")
        return self.table("schedules")

    @cached_property
    def pq(self) -> pd.DataFrame:
        """The vertices of each step's region of import, and the limit along each edge."""
        if "pq" not in self.summary:
            raise InputError("this result has no P-Q regions. Run flex with --pq.")
        return self.table("pq")

    def cheapest_mix(self, prices: ArrayLike) -> Mix:
        """The mix of schedules whose import costs least, at a price per MWh for each step.

        Cost is linear in the weights, so one schedule always does as well as any blend.
        """
        import_kw = self.schedules.pivot(index="schedule", columns="step", values="import_kw")
        steps = import_kw.shape[1]
        try:
            per_mwh = np.asarray(prices, float)
        except (TypeError, ValueError):
            per_mwh = np.array(np.nan)
        if per_mwh.shape not in ((), (steps,)) or not np.isfinite(per_mwh).all():
            raise InputError(f"prices: give one finite number, or one for each of {steps} steps.")
        costs = (import_kw.to_numpy() * per_mwh).sum(axis=1) * self.summary["step_minutes"] / 60e3
        best = int(costs.argmin())
        weights = pd.Series(1.0 * (import_kw.index == best), import_kw.index, name="weight")
        return Mix(weights, import_kw.iloc[best].rename("import_kw"), float(costs[best]))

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
        found = [
            *self._on_network(),
            *self._on_overloads(),
            *self._on_offers(),
            *self._on_guarantee(),
            *self._on_tests(),
        ]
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
        if not facts.get("replay_within_limits", True):
            return ", but it does not hold in OpenDSS"
        if any(finding.level == "bad" for finding in overloads(facts)):
            return ", but the devices take the network beyond a rating or limit"
        for name, offer in self._offers().items():
            broken = any(finding.level == "bad" for finding in overloads(offer))
            if broken or offer.get("relaxed_steps") or offer.get("infeasible"):
                return f", but not every limit holds for the rest ({name.rstrip(': ')})"
        return ", on a network that is already beyond a limit" * any(overloads(facts))

    def _on_overloads(self) -> list[tuple[Level, str]]:
        """What is over its limit with every device at zero is said once, for the envelope."""
        return [
            (finding.level, name + finding.text)
            for name, facts in self._offers().items()
            for finding in overloads(facts)
            if not name or finding.level == "bad"
        ]

    def _on_offers(self) -> list[tuple[Level, str]]:
        facts, texts = self.summary, []
        if minutes := facts.get("reserve_minutes"):
            texts.append(
                f"market.reserve_minutes ({minutes:g}) plays no part here: each bound of the "
                "envelope can be held through the whole period."
            )
        if facts.get("end_energy") == "valued":
            texts.append(
                "The envelope holds over the whole period and may leave storage empty or full: "
                "controller.end_energy plays no part here, but final_soc does."
            )
        if facts.get("reactive_losses") == "ignored":
            texts.append("Reactive power relieves limits, and is not used to cause losses.")
        if menu := facts.get("schedules"):
            text = f"{counted(menu['count'], 'schedule')}, whose set-points can be mixed at will."
            if facts["method"] == "ac":
                text += (
                    " Losses are not linear, so a mix's import can differ from the mix of the "
                    f"imports, by up to {number(menu['mix_error_kw'])} kW."
                )
            texts.append(text)
        if "pq" in facts:
            texts.append(
                "Each P-Q region holds for its own step, if no device was controlled before it."
            )
        return [("note", text) for text in texts]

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
        if "worth" in self.table_names:
            texts += self._on_worth()
        elif len(self.binding):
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

    def _on_worth(self) -> list[str]:
        worth, texts = self.worth, remarks(self.worth)
        if is_worth_naming(worth, _LEAST_MWH):
            amount = f"about {number(worth['worth'].iloc[0], 2)} MWh"
            if not is_worth_naming(worth, _TELLING_SHARE * self.flexibility_mwh):
                amount = f"less than {_TELLING_SHARE:.2%}"
            texts[:0] = [f"That is {ESTIMATE}{cause}." for cause in doubts_of(worth)]
            return [dearest(worth, f"would add {amount}"), *texts]
        is_free = len(worth) and worth["worth"].notna().all()
        return ["Limits bind, but relieving any one of them adds nothing."] * bool(is_free) + texts

    def _on_guarantee(self) -> list[tuple[Level, str]]:
        found: list[tuple[Level, str]] = [
            ("warning", f"{name}{counted(count, 'step')} with the status {flag}.")
            for name, facts in self._offers().items()
            for flag, count in facts["statuses"].items()
        ]
        if not self.summary["settled"]:
            found.append(
                ("warning", "The search in AC did not settle: a larger envelope may exist.")
            )
        if self.summary.get("extend") and not self.summary.get("extend_imposed"):
            text = (
                "An earlier release made this study without the constraints of controller.extend."
            )
            found.append(("warning", text))
        if self.summary["controls"] == "live":
            text = "Regulators and capacitors were held where idle devices leave them."
            found.append(("warning", f"{text} Live ones would react, outside the guarantee."))
        if self.summary["method"] == "linear" and not self.summary["verified"]:
            found.append(("note", "It holds in the linear model. --verify measures it in AC."))
        return found

    def _on_tests(self) -> list[tuple[Level, str]]:
        found: list[tuple[Level, str]] = []
        overloaded = bool(self._on_overloads())
        for name, facts in self._offers().items() if self.summary["verified"] else ():
            drawn = _DRAWN.get(name, "drawn trajectories")
            tally = f"{name}{facts['infeasible']:,} of {facts['verified']:,} {drawn}"
            held = facts["replay_within_limits"]
            verb = "keep the enforced limits" if overloaded else "hold"
            excesses = [text.format(facts[k]) for k, text in _REPLAY_EXCESSES.items() if k in facts]
            replay = (
                f"{facts['replayed']} replayed in OpenDSS "
                f"{verb if held else 'do NOT all hold'}: {', '.join(excesses)}"
            )
            replay += (
                ", beyond the error stated above."
                if name == _SCHEDULES and self._model == "AC"
                else "."
            )
            passed: Level = "note" if overloaded else "good"
            level: Level = "bad" if facts["infeasible"] else passed if held else "warning"
            found.append((level, f"{tally} are infeasible in {self._model}. {replay}"))
        if kinds := self.summary.get("checked_by_own_physics"):
            text = f"Checked by the kind's own physics, not independently: {', '.join(kinds)}."
            found.append(("note", text))
        return found

    def _offers(self) -> dict[str, dict[str, Any]]:
        """The figures of each envelope and other offer, by the words that open a sentence on it."""
        facts = self.summary
        offers = {"": facts} | {f"Phase {k}: ": own for k, own in facts.get("phases", {}).items()}
        others = {_SCHEDULES: "schedules", _REGIONS: "pq"}
        return offers | {name: facts[key] for name, key in others.items() if key in facts}
