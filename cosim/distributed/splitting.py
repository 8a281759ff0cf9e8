"""The two algorithms. Each makes the facilities' injections and the aggregator's copy agree."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cosim.arrays import Floats
from cosim.distributed.aggregator import Aggregator
from cosim.distributed.proximal import Signal


@dataclass(frozen=True, eq=False)
class SplitIterate:
    """Arrays are shaped like a signal's."""

    answer_kw: Floats
    """The facilities' injections."""
    copy_kw: Floats
    """The aggregator's, which keep the network's limits."""
    price: Floats
    stiffness: Floats


class Advance(NamedTuple):
    iterate: SplitIterate
    market_cost: float
    market_slope: Floats
    """Of the aggregator's cost, at its copy."""


class Splitting(Protocol):
    default_iterations: int
    rescale_every: int

    def signal(self, old: SplitIterate, aggregator: Aggregator) -> Signal:
        """What to tell the facilities."""

    def advance(
        self, old: SplitIterate, sent: Signal, answer_kw: Floats, stiffness: Floats,
        aggregator: Aggregator, unit_kw: float,
    ) -> Advance:  # fmt: skip
        """Take their answer, and go on with a new stiffness."""


class Admm:
    """The alternating direction method of multipliers, over-relaxed."""

    default_iterations, rescale_every = 500, 1
    RELAXATION = 1.6

    def signal(self, old: SplitIterate, aggregator: Aggregator) -> Signal:
        return Signal(old.price, old.copy_kw, old.stiffness)

    def advance(
        self, old: SplitIterate, sent: Signal, answer_kw: Floats, stiffness: Floats,
        aggregator: Aggregator, unit_kw: float,
    ) -> Advance:  # fmt: skip
        # In Douglas-Rachford's form, which stays right when the stiffness changes.
        own = Signal(sent.marginal_cost(answer_kw), answer_kw, stiffness)
        copy_kw, cost = aggregator.solve(own, unit_kw)
        price = -own.price + (self.RELAXATION - 1) * stiffness * (answer_kw - copy_kw)
        return Advance(
            SplitIterate(answer_kw, copy_kw, price, stiffness), cost, own.marginal_cost(copy_kw)
        )


class Pcpm:
    """The paper's Algorithm 1, on rows of W that are orthonormal in the scaled injections.

    Prices are held as W'mu, one an injection. The method is Chambolle and Pock's for the matrix
    [W, -I], whose norm is then the root of 2, so it converges with any step below 0.707.
    """

    default_iterations, rescale_every = 5_000, 2
    STEP = 0.7

    def signal(self, old: SplitIterate, aggregator: Aggregator) -> Signal:
        ahead_kw = old.price / old.stiffness + self.STEP * (old.answer_kw - old.copy_kw)
        virtual_price = old.stiffness * aggregator.visible(ahead_kw, old.stiffness)  # its step 2
        return Signal(virtual_price, old.answer_kw, old.stiffness / self.STEP)

    def advance(
        self, old: SplitIterate, sent: Signal, answer_kw: Floats, stiffness: Floats,
        aggregator: Aggregator, unit_kw: float,
    ) -> Advance:  # fmt: skip
        own = Signal(-sent.price, old.copy_kw, sent.stiffness)  # its step 3: blind to the answer
        copy_kw, cost = aggregator.solve(own, unit_kw)
        residual_kw = aggregator.visible(answer_kw - copy_kw, old.stiffness)
        price = old.price + self.STEP * old.stiffness * residual_kw  # its step 4
        price = old.stiffness * aggregator.visible(price / old.stiffness, old.stiffness)
        new = SplitIterate(answer_kw, answer_kw - residual_kw, price, stiffness)
        return Advance(new, cost, own.marginal_cost(copy_kw))


SPLITTINGS: dict[str, Splitting] = {"admm": Admm(), "pcpm": Pcpm()}
