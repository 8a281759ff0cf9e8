"""An agent's side of a rule: a `Now` as a vector of numbers, and a vector as set-points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.devices.base import Device
from cosim.devices.fleet import Fleet
from cosim.errors import InputError, did_you_mean
from cosim.rules.now import Now

Vector: TypeAlias = NDArray[np.float32]

# The zero and the unit of a quantity, by the ending of its name. They bring it near 1, and are
# fixed, because a scale taken from the data would tell the agent about the future.
_SCALES = {"_price": (0.0, 100.0), "_c": (20.0, 10.0), "_pu": (1.0, 0.05)}
_NOT_OBSERVED = ["reg_up_price", "reg_down_price"]  # a rule offers no reserve


class Observations:
    """Its entries are those of the `Now` that it is made from."""

    def __init__(self, first: Now, fleet: Fleet, horizon_steps: int) -> None:
        self._horizon_steps, self._episode_steps = horizon_steps, fleet.timeline.steps
        states = first.states.copy()
        if "soc" in states and "energy_kwh" in states:
            states.loc[states["soc"].notna(), "energy_kwh"] = np.nan  # the same again
        self._devices, self._quantities = states.index, states.columns
        self._measured = np.nonzero(states.notna().to_numpy())
        self._series = first.forecast.columns.drop(_NOT_OBSERVED)
        self._nodes = first.voltages.index
        kva = _device_kva(fleet)
        entries = [(name, 0.0, 1.0) for name in ("day_sin", "day_cos", "progress")]
        for row, column in zip(*self._measured, strict=True):
            device, quantity = self._devices[row], self._quantities[column]
            scale = (0.0, kva[device]) if quantity.endswith("_kwh") else _scale_of(quantity)
            entries.append((f"{device}.{quantity}", *scale))
        for name in self._series:
            entries += [(f"{name}[{lead}]", *_scale_of(name)) for lead in range(horizon_steps)]
        entries += [(f"voltage_pu[{node}]", *_scale_of("_pu")) for node in self._nodes]
        self.names: list[str] = [name for name, *_ in entries]
        self._zero, self._unit = np.array([scale for _, *scale in entries]).T

    def of(self, now: Now) -> Vector:
        clock = now.time
        angle = 2 * np.pi * (clock.hour + clock.minute / 60 + clock.second / 3600) / 24
        states = _picked(now.states, self._devices, self._quantities)[self._measured]
        # Where the data end within the horizon, their last values stand for the rest.
        leads = np.minimum(np.arange(self._horizon_steps), len(now.forecast) - 1)
        forecast = _picked(now.forecast, now.forecast.index, self._series)[leads]
        progress = now.step % self._episode_steps / self._episode_steps
        voltages = now.voltages.reindex(self._nodes).to_numpy()
        values = np.concatenate(
            [[np.sin(angle), np.cos(angle), progress], states, forecast.T.ravel(), voltages]
        )
        for lacking in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(
                f"the policy observes {self.names[lacking]}, which this scenario lacks. Run it on "
                "the feeder, devices and series of its environment."
            )
        return np.asarray((values - self._zero) / self._unit, np.float32)


class Actions:
    """Each entry runs from -1, the least that a device can inject, to 1, the most."""

    def __init__(self, fleet: Fleet, names: Sequence[str] | None, reactive: bool) -> None:
        by_name, kva = {device.name: device for device in fleet.devices}, _device_kva(fleet)
        names = list(dict.fromkeys([names] if isinstance(names, str) else names or by_name))
        for name in names:
            if name not in by_name:
                hint = did_you_mean(str(name), by_name) or f" They begin with {next(iter(kva))}."
                raise InputError(f'devices: the scenario has no device "{name}".{hint}')
        inverters = [
            n for n in names if reactive and fleet.kinds[by_name[n].kind].free_reactive_power
        ]
        self.names = [*(f"{name}.kw" for name in names), *(f"{name}.kvar" for name in inverters)]
        ranges = [_range_kw(by_name[name], kva[name]) for name in names]
        self._least, self._most = np.array([*ranges, *((-kva[n], kva[n]) for n in inverters)]).T
        self._devices, self._inverters = names, inverters
        self._pv = {
            i: vars(by_name[n].spec) for i, n in enumerate(names) if by_name[n].kind == "pv"
        }

    def setpoints(self, action: Any, now: Now) -> dict[str, complex]:
        try:
            shares = np.asarray(action, float).ravel()
        except (TypeError, ValueError):
            shares = np.zeros(0)
        if len(shares) != len(self.names) or not np.isfinite(shares).all():
            raise InputError(
                f"an action must be {len(self.names)} finite numbers from -1 to 1, one for each of "
                f"action_names, not {' '.join(repr(action).split()):.60}."
            )
        most, present, uncurtailed = self._most.copy(), now.forecast.iloc[0], set()
        for index, keys in self._pv.items():
            name = self._devices[index]
            sun = np.clip(present.get(f"pv.{name}", present["pv"]), 0, 1)
            limit_kw = np.inf if keys["limit_kw"] is None else keys["limit_kw"]
            most[index] = min(sun * keys["kw"], limit_kw)
            if shares[index] >= 1 and name not in self._inverters:
                uncurtailed.add(name)  # so that a low forecast spills no sunshine
        power = self._least + (np.clip(shares, -1, 1) + 1) / 2 * (most - self._least)
        count = len(self._devices)
        kvar = dict(zip(self._inverters, power[count:], strict=True))
        return {
            name: complex(kw, kvar.get(name, 0))
            for name, kw in zip(self._devices, power[:count], strict=True)
            if name not in uncurtailed
        }


@dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A policy as a rule. It holds no plant, so it can travel to other processes."""

    policy: Callable[[Vector], Any]
    observations: Observations
    actions: Actions

    def __call__(self, now: Now) -> dict[str, complex]:
        return self.actions.setpoints(self.policy(self.observations.of(now)), now)


def _scale_of(quantity: str) -> tuple[float, float]:
    return next((scale for end, scale in _SCALES.items() if quantity.endswith(end)), (0.0, 1.0))


def _picked(table: pd.DataFrame, rows: "pd.Index[Any]", columns: "pd.Index[Any]") -> NDArray[Any]:
    """NaN for what it lacks. This is ten times as quick as `reindex`."""
    values = np.full((len(table) + 1, table.shape[1] + 1), np.nan)
    values[:-1, :-1] = table.to_numpy(float)
    return values[np.ix_(_places(table.index, rows), _places(table.columns, columns))]


def _places(present: "pd.Index[Any]", wanted: "pd.Index[Any]") -> list[int]:
    if present is wanted:
        return list(range(len(present)))
    place = {label: index for index, label in enumerate(present.tolist())}
    return [place.get(label, -1) for label in wanted.tolist()]


def _device_kva(fleet: Fleet) -> dict[str, float]:
    sizes: dict[str, float] = {}
    for name, devices in fleet.by_kind.items():
        kind = fleet.as_modelled(name)
        sizes |= zip([d.name for d in devices], kind.totals(kind.port_kva).tolist(), strict=True)
    return sizes


def _range_kw(device: Device, kva: float) -> tuple[float, float]:
    """A user's own kind states only its size, and cuts what it cannot do."""
    keys = vars(device.spec)
    match device.kind:
        case "pv":
            return 0, keys["kw"]
        case "storage":
            return -keys["kw"], keys["kw"]
        case "hvac":
            return -keys["kw"], 0
        case "ev":
            return -keys["kw"], keys["discharge_kw"]
        case "flexible_load":
            return -keys["max_kw"], -keys["min_kw"]
    return -kva, kva
