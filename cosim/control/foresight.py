"""What earlier plans have paid, with stored energy, for the limits of later steps.

A battery keeps just the room that a later step needs. When that step comes, its limit is met at no
further cost and has no dual. Yet relief there would have freed the room for the earlier steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.optimize.duals import PricedLimit

REVISED_RATIO = 0.7  # of a dual to the foreseen one; a new tangent alone changes it by less


class _Foreseen(NamedTuple):
    per_pu: float
    per_kw: float
    """The dual in the last plan that had one."""
    share: float
    """Of a relief, what the storage of earlier steps would have taken up."""
    paid_per_pu: float
    """What that share was worth to their plans."""


class Revision(NamedTuple):
    per_pu: float
    """By how much a limit's dual differs from what was foreseen."""
    paid_per_pu: float
    """What the earlier steps have paid for the limit, beyond what its dual now says."""


class Foresight:
    def __init__(self) -> None:
        self._foreseen: dict[tuple[int, int], _Foreseen] = {}
        """By the step and the limit's number."""

    @property
    def memory(self) -> list[list[float]]:
        return [[*key, *foreseen] for key, foreseen in self._foreseen.items()]

    @memory.setter
    def memory(self, rows: list[list[float]]) -> None:
        self._foreseen = {(int(row[0]), int(row[1])): _Foreseen(*row[2:]) for row in rows}

    def note(
        self, first_step: int, limits: Sequence[PricedLimit], stored_kw_per_pu: Floats, later: int
    ) -> None:
        """A plan's limits, with how each one's relief moves storage in the present step.

        Those from `later` on are of later steps. What the others move back does not count.
        """
        taken = stored_kw_per_pu * [limit.per_kw / limit.per_pu for limit in limits]
        of_later = taken[later:].sum()
        net = min(max(taken.sum() / of_later, 0), 1) if of_later else 0
        shares = (net * np.abs(taken[later:])).clip(0, 1).tolist()
        for limit, share in zip(limits[later:], shares, strict=True):
            key = first_step + limit.point.step, limit.number
            before = self._foreseen.get(key, _Foreseen(0, 0, 0, 0))
            self._foreseen[key] = _Foreseen(
                limit.per_pu,
                limit.per_kw,
                share + (1 - share) * before.share,
                share * limit.per_pu + (1 - share) * before.paid_per_pu,
            )

    def revisions(self, step: int, priced: Sequence[PricedLimit]) -> dict[int, Revision]:
        """By number, in the `step` that has come, whose own limits are `priced`."""
        self._foreseen = {key: one for key, one in self._foreseen.items() if key[0] >= step}
        due = {number: one for (at, number), one in self._foreseen.items() if at == step}
        came = dict.fromkeys(due, 0.0) | {limit.number: limit.per_pu for limit in priced}
        # A dual that has only passed to another phase, or to an element in series, is not revised.
        net = sum(limit.per_kw for limit in priced) - sum(one.per_kw for one in due.values())
        ratios = {number: came[number] / one.per_pu for number, one in due.items()}
        changes = {
            number: due[number].per_kw * (ratio - 1)
            for number, ratio in ratios.items()
            if (ratio - 1) * net > 0 and not REVISED_RATIO < ratio < 1 / REVISED_RATIO
        }
        part = min(net / sum(changes.values()), 1) if changes else 0
        return {
            n: Revision(
                part * abs(came[n] - due[n].per_pu),
                part * (due[n].paid_per_pu - due[n].share * came[n]),
            )
            for n in changes
        }
