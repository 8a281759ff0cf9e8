"""The operator's buses, generators and lines as arrays, from a case or the scenario's tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pypower.idx_brch import ANGMAX, ANGMIN, BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import GS, PD
from pypower.idx_gen import GEN_BUS, PMAX, PMIN

from cosim.arrays import Flags, Floats, Indices
from cosim.scenario.case import Costs, MatpowerCase
from cosim.scenario.case_dc_lines import DcLines
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import ONLY_BUS, OperatorSection
from cosim.transmission.dc_network import Lines

_NO_ANGLE_LIMIT_DEG = 360


@dataclass(frozen=True, eq=False)
class Buses:
    names: list[str]
    demand: Floats
    """In MW, for each unit of the operator's series of demand."""
    shunt_mw: Floats


@dataclass(frozen=True, eq=False)
class Generators:
    names: list[str]
    bus: Indices
    min_mw: Floats
    max_mw: Floats
    ramp_mw_per_hour: Floats
    """Infinite where there is no limit."""
    initial_mw: Floats
    """NaN where the first step is free of the ramp."""
    costs: Costs
    fuels: list[str]
    co2_t_per_mwh: Floats
    is_curtailable: Flags
    """Where a series gives the power that is available."""
    is_relaxed: Flags
    """Where the dispatch chooses the share by which the unit is on."""

    @classmethod
    def plain(cls, names: list[str], *fields: Any) -> "Generators":
        """From the fields up to `fuels`, before any `[[operator.units]]`."""
        flags = np.zeros(len(names), bool)
        fields += (np.zeros(len(names)), flags, flags)
        return cls(names, *fields)


def equipment_of(scenario: Scenario) -> tuple[Buses, Generators, Lines, DcLines]:
    stated, case, given = scenario.settings.operator, scenario.parts.case, scenario.parts.series
    buses, units, lines = _of_case(case) if case else _of_tables(stated)
    keys = [given.units.get(name, {}) for name in units.names]
    curtailable, committed = (np.array([k in own for own in keys]) for k in ("available_mw", "on"))
    can_give = (units.max_mw != 0) | (units.min_mw != 0)
    units = replace(
        units,
        min_mw=np.where(curtailable, 0, units.min_mw),
        ramp_mw_per_hour=np.where(curtailable, np.inf, units.ramp_mw_per_hour),
        fuels=[own.get("fuel", fuel) for own, fuel in zip(keys, units.fuels, strict=True)],
        co2_t_per_mwh=np.array([own.get("co2_t_per_mwh", 0.0) for own in keys]),
        is_curtailable=curtailable,
        is_relaxed=(stated.commitment == "relaxed") & can_give & ~curtailable & ~committed,
    )
    return buses, units, lines, case.dc_lines if case else DcLines.of(None, [])


def _of_case(case: MatpowerCase) -> tuple[Buses, Generators, Lines]:
    """In MATPOWER's DC model, a branch's reactance is x times its ratio, and shunts are at 1 pu."""
    gen, branch = case.gen, case.branch
    generators = Generators.plain(
        case.generators.own,
        gen[:, GEN_BUS].astype(int),
        gen[:, PMIN],
        gen[:, PMAX],
        case.ramp_mw_per_hour,
        np.full(len(gen), np.nan),
        case.costs,
        case.fuels,
    )
    mw_per_radian = case.base_mva / (branch[:, BR_X] * np.where(branch[:, TAP], branch[:, TAP], 1))
    degrees = branch[:, [ANGMIN, ANGMAX]]
    limited = degrees.any(axis=1, keepdims=True) & (abs(degrees) < _NO_ANGLE_LIMIT_DEG)
    across = np.radians(np.where(limited, degrees, [-np.inf, np.inf]) - branch[:, [SHIFT]])
    lines = Lines(
        case.lines.own,
        branch[:, [F_BUS, T_BUS]].astype(int),
        mw_per_radian,
        np.radians(branch[:, SHIFT]),
        np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf),
        np.sort(mw_per_radian[:, None] * across, axis=1),
        branch[:, BR_R] / case.base_mva,
    )
    return Buses(case.buses.own, case.bus[:, PD], case.bus[:, GS]), generators, lines


def _of_tables(stated: OperatorSection) -> tuple[Buses, Generators, Lines]:
    def of_units(key: str, default: float = np.nan) -> Floats:
        values = (getattr(unit, key) for unit in stated.generators)
        return np.array([default if value is None else value for value in values], float)

    names, none, count = stated.buses, np.zeros(0), len(stated.lines)
    shares = stated.demand_shares if stated.lines else {ONLY_BUS: 1.0}
    demand = np.array([shares.get(bus, 0) for bus in names], float)
    linear, square = of_units("cost_per_mwh"), of_units("cost_per_mw2h")
    generators = Generators.plain(
        [unit.name for unit in stated.generators],
        np.array([names.index(str(unit.bus)) if count else 0 for unit in stated.generators]),
        of_units("min_mw"),
        of_units("max_mw"),
        of_units("ramp_mw_per_hour", np.inf),
        of_units("initial_mw"),
        Costs(np.zeros(len(linear)), linear, square, np.zeros(0, int), none, none),
        [""] * len(linear),
    )
    ends = [names.index(bus) for line in stated.lines for bus in (line.from_bus, line.to_bus)]
    lines = Lines(
        [line.name for line in stated.lines],
        np.array(ends, int).reshape(count, 2),
        np.array([1 / line.reactance_pu for line in stated.lines]),
        np.zeros(count),
        np.array([line.max_mw or np.inf for line in stated.lines]),
        np.tile([-np.inf, np.inf], (count, 1)),
        np.zeros(count),
    )
    return Buses(names, demand / demand.sum(), np.zeros(len(names))), generators, lines
