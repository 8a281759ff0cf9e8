"""Between the operator and the AC power flow. Arrays are by bus, unless their name says more."""

from dataclasses import dataclass

from cosim.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class FlowRequest:
    """The dispatch of one step, and what the feeders draw, with all their copies."""

    step: int
    twin: bool
    """Whether it is of the system with passive feeders."""
    generator_mw: Floats
    generator_min_mw: Floats
    """How far each generator can go in this step, to cover what the dispatch did not foresee."""
    generator_max_mw: Floats
    dc_line_mw: Floats
    """Into each DC line, at its from end."""
    shortfall_mw: Floats
    surplus_mw: Floats
    feeders_mw: Floats
    feeders_mvar: Floats


@dataclass(frozen=True, eq=False)
class GridFlow:
    """A solved AC power flow."""

    step: int
    vg_shift_pu: float
    """The furthest that a generator's voltage set-point had to move, for a solution to exist."""
    v_pu: Floats
    angle_deg: Floats
    net_mw: Floats
    """Generation and DC lines less served demand and feeders, without the case's shunts."""
    net_mvar: Floats
    feeders_mw: Floats
    feeders_mvar: Floats
    shortfall_mw: Floats
    surplus_mw: Floats
    losses_mw: Floats
    """In the bus's shunt, and half of the losses of each of its branches."""
    v_excess_pu: Floats
    """How far the voltage is above its upper limit, or (negative) below its lower one."""
    generator_mw: Floats
    generator_mvar: Floats
    line_mw: Floats
    """Into each branch, at its from end."""
    line_mvar: Floats
    dc_line_mvar: Floats
    """Into each DC line's converter, at its from end."""
    line_loading: Floats
    """The MVA at the more loaded end, over what remains of rateA. It is 0 without a rating."""


@dataclass(frozen=True, eq=False)
class ReactiveRanges:
    """The reactive import that each of some feeders offers, with all its copies."""

    bus: Indices
    lower_mvar: Floats
    preferred_mvar: Floats
    upper_mvar: Floats


@dataclass(frozen=True, eq=False)
class FlowQuery:
    """With `ranges`, the first request is solved with the Mvar that best support its voltages."""

    requests: tuple[FlowRequest, ...]
    ranges: ReactiveRanges | None = None


@dataclass(frozen=True, eq=False)
class FlowAnswer:
    flows: tuple[GridFlow, ...]
    supporting_mvar: Floats | None = None
