"""The words of a step's status. A status is `ok`, or those that apply, joined by `+`."""

from collections.abc import Iterable

OK = "ok"
NETWORK_RELAXED = "network_relaxed"
"""No dispatch was found that holds every network limit."""
COMFORT_RELAXED = "comfort_relaxed"
"""The controller could not keep every device within its comfort limits."""
EXTENSION_RELAXED = "extension_relaxed"
"""The plan could not meet every constraint of `controller.extend`."""
NARROWED = "narrowed"
"""Refinement did not converge, and the interval is the part that was verified."""
UNCONVERGED = "unconverged"
"""A distributed solver reached its iteration limit."""
NO_MARGIN = "no_margin"
"""Forecast errors exceed the flexibility, so no command is deliverable with the confidence."""
ROUNDS_EXHAUSTED = "rounds_exhausted"
"""The exchange of schedules reached its limit of rounds, and the best mix so far was used."""
VOLTAGE_UNSETTLED = "voltage_unsettled"
"""The feeders and the transmission voltages came to no rest within the step."""
UNDELIVERED = "undelivered"
"""The command was missed."""
LIMIT_BROKEN = "limit_broken"
"""The plant broke a network limit that `ac` expected to hold."""
COMFORT_BROKEN = "comfort_broken"
"""A device in the plant ended the step outside its comfort limits."""

DELIVERY_SHARE = 1e-3  # of the interval's width
DELIVERY_FLOOR_KW = 0.05
TICK_DELIVERY_SHARE = 0.1  # of the width, for the mean miss over a step's ticks


def delivery_tolerance_kw(width_kw: float) -> float:
    """A command counts as delivered within this."""
    return max(DELIVERY_FLOOR_KW, DELIVERY_SHARE * width_kw)


def is_delivered(width_kw: float, *misses: float) -> bool:
    """Whether a command was met. `misses` are the import less the command, in kW and any kvar."""
    return all(abs(miss) <= delivery_tolerance_kw(width_kw) for miss in misses)


def join(flags: Iterable[str]) -> str:
    return "+".join(sorted(set(flags))) or OK


def of_solution(comfort_relaxed: Iterable[bool], converged: bool) -> list[set[str]]:
    """The flags that a solver's result puts on each step."""
    common = set() if converged else {UNCONVERGED}
    return [common | ({COMFORT_RELAXED} if relaxed else set()) for relaxed in comfort_relaxed]
