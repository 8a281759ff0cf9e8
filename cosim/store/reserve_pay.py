"""What an offer earns, in kW times prices per MW, for a row of `steps.csv` or for the table."""

from typing import Any

import numpy as np

from cosim.status import DELIVERY_FLOOR_KW


def passive_within_offer_kw(step: Any) -> Any:
    """What lies between the twin's import and an interval that misses it is forced, not reserve."""
    return np.clip(step["passive_kw"], step["lower_kw"], step["upper_kw"])


def reserve_pay(step: Any, up_from_kw: Any, down_from_kw: Any) -> Any:
    range_kvar = np.nan_to_num(step.get("upper_kvar", 0) - step.get("lower_kvar", 0))
    return (
        step["reg_up_price"] * (up_from_kw - step["lower_kw"])
        + step["reg_down_price"] * (step["upper_kw"] - down_from_kw)
        + np.nan_to_num(step.get("reactive_price", 0)) * range_kvar
    )


def firm_reserve_pay(step: Any, baseline: str | None) -> Any:
    """The pay that the benefit counts. A missed command forfeits it.

    The move from the twin's import to a declared base is traded as energy, so it is no reserve:
    neither as room that the twin had, nor as room to move back.
    """
    base_kw = passive_kw = passive_within_offer_kw(step)
    if baseline != "passive":
        base_kw = np.clip(step["base_kw"], step["lower_kw"], step["upper_kw"])
    pay = reserve_pay(step, np.minimum(base_kw, passive_kw), np.maximum(base_kw, passive_kw))
    return np.where(step["delivered"], pay * _followed_share(step), 0.0)


def _followed_share(step: Any) -> Any:
    """With ticks, the mean miss counts against the reserve, which is half the width each way."""
    if "miss_kw" not in step:
        return 1.0
    width_kw = np.maximum(step["upper_kw"] - step["lower_kw"], DELIVERY_FLOOR_KW)
    return np.maximum(1 - 2 * step["miss_kw"] / width_kw, 0)
