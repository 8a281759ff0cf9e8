"""Where other people's simulators meet a feeder: plain numbers, once a tick, from tick 0.

A resumed run starts its own simulators late, but takes the others through every tick again.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, get_args

import mosaik_api_v3

from cosim.errors import RunError
from cosim.scenario.schema.simulators import INPUTS, Output

OUTPUTS = get_args(Output)
_PLAUSIBLE = {
    "load": (-100, 100, "It multiplies the model's loads"),
    "source_pu": (0.5, 1.5, "It is in per unit"),
}


class _Gateway(mosaik_api_v3.Simulator):
    def __init__(self, lasting: Sequence[str], message: str, triggered: bool) -> None:
        """Others see `lasting` values; our own side sees one `message` a step."""
        model = {
            "public": True,
            "params": [],
            "attrs": [*lasting, message],
            "trigger": [message] if triggered else [],
            "non-persistent": [message],
        }
        meta: Any = {"api_version": "3.0", "type": "hybrid", "models": {"Entity": model}}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self._sent: Mapping[str, Any] = {}

    def create(self, num: int, model: str, **model_params: Any) -> Any:
        return [{"eid": "gateway", "type": model}]

    def get_data(self, outputs: Any) -> Any:
        wanted = outputs.get("gateway", ())
        return {"gateway": {name: self._sent[name] for name in wanted if name in self._sent}}


class Inlet(_Gateway):
    """Hands the feeder the latest value of each input. Before the first, the scenario's holds."""

    def __init__(self) -> None:
        super().__init__(INPUTS, "fed", triggered=False)
        self._latest: dict[str, float] = {}

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._first_step, self._label = sim_params["first_step"], sim_params["label"]
        return self.meta

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        for name, by_sender in inputs.get("gateway", {}).items():
            (value,) = by_sender.values()
            low, high, meaning = _PLAUSIBLE[name]
            if value is None:
                continue
            if not isinstance(value, Real) or math.isnan(value) or not low <= float(value) <= high:
                raise RunError(
                    f"{self._label}: simulators: {name} was fed {value!r:.40} at step {time}, "
                    f"which is not a number in {low}..{high}. {meaning}."
                )
            self._latest[name] = float(value)
        self._sent = {"fed": dict(self._latest)} if time >= self._first_step else {}
        return time + 1


class Outlet(_Gateway):
    """Gives the figures of each finished step."""

    def __init__(self) -> None:
        super().__init__(OUTPUTS, "row", triggered=True)

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._earlier_rows = sim_params["earlier_rows"]
        return self.meta

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        if time < len(self._earlier_rows):
            self._sent = self._earlier_rows[time]
        else:
            (self._sent,) = inputs["gateway"]["row"].values()
        return time + 1
