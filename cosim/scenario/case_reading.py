"""From a MATPOWER file to a `MatpowerCase`. What cannot be honoured is refused by name."""

import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, RATE_B, RATE_C, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, VA, VMAX, VMIN
from pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PC1, PC2, PMAX, PMIN, QMAX, QMIN, VG

from cosim.arrays import Flags, Floats, Indices
from cosim.errors import CosimWarning, InputError
from cosim.readers.matpower import Field, read_fields
from cosim.readers.text import read_bytes
from cosim.scenario.case import Costs, MatpowerCase, bus_names, generator_names, line_names, listed
from cosim.scenario.case_dc_lines import DcLines
from cosim.scenario.schema.operator import MAX_BUSES, MAX_MW
from cosim.scenario.validation import blaming

_COLUMNS = {"bus": (13, 13), "gen": (10, 21), "branch": (11, 13)}  # the least, and those used
_UNSUPPORTED = {
    "costs of DC lines": ("dclinecost",),
    "a DC grid": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    "constraints of its own": ("A", "l", "u"),
    "costs of its own": ("N", "fparm", "H", "Cw"),
    "code": ("userfcn", "user_constraints"),
    "interface limits": ("if",),
    "reserve requirements": ("reserves",),
    "soft limits": ("softlims",),
    "storage": ("storage",),
    "switches": ("switch",),
    "three-phase elements": ("bus3p", "buslink"),
}
_KNOWN = {
    *_COLUMNS, "version", "baseMVA", "gencost", "bus_name", "gen_name", "branch_name",
    "dcline", "genfuel",
    # These describe the case or an earlier solution, and change no result.
    "areas", "gentype", "order", "et", "success", "iterations", "f", "x", "om", "mu",
    "var", "lin", "nle", "nli", "qdc", "raw", "cost",
}  # fmt: skip
_SLOPE_ROUNDING = 1e-3  # published points are rounded, which can bend a straight curve


def read_case(path: Path, started: tuple[str, ...] = ()) -> MatpowerCase:
    """The generators that `started` names or matches are in service, whatever their status."""
    content = read_bytes(path)
    with blaming(path.name):
        return _parsed(path.name, content, started)


def check_for_ac(case: MatpowerCase) -> None:
    gen, names = case.gen, case.generators.own
    _refuse(gen[:, QMIN] > gen[:, QMAX], names, "Qmin is above Qmax", "Swap them.")
    _refuse(abs(gen[:, VG] - 1) > 0.5, names, "Vg is outside 0.5..1.5", "Give it in per unit.")
    curved = gen[:, PC1] != gen[:, PC2]
    _refuse(curved, names, "a capability curve is not supported", "Set Pc1 and Pc2 to 0.")
    loads = (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0) & gen[:, [QMIN, QMAX]].any(axis=1)
    problem = "a dispatchable load with reactive power is not supported"
    _refuse(loads, names, problem, "Move it to the bus's Pd and Qd.")
    links, problem = case.dc_lines, "a terminal's voltage or reactive limits are wrong"
    holds = links.min_mvar < links.max_mvar
    wrong = (links.min_mvar > links.max_mvar) | (holds & (abs(links.set_pu - 1) > 0.5))
    _refuse(
        wrong.any(axis=1), links.names, problem, "Give Vf and Vt in per unit, and Qmin <= Qmax."
    )
    swapped = case.bus[:, VMIN] > case.bus[:, VMAX]
    _refuse(swapped, [f"bus {name}" for name in case.buses.own], "Vmin is above Vmax", "Swap them.")


@lru_cache(maxsize=2)  # the feeders of a system all name the same file
def _parsed(file_name: str, content: bytes, started: tuple[str, ...]) -> MatpowerCase:
    fields = read_fields(content, Path(file_name).suffix)
    bus, gen, branch = (_matrix(fields, name) for name in _COLUMNS)
    if len(bus) > MAX_BUSES:
        raise InputError(f"it has {len(bus):,} buses; the limit is {MAX_BUSES:,}. Reduce it.")
    _check_other_fields(fields)
    base = fields.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("baseMVA must be one positive number. Add it.")
    gen_bus, ends = _bus_rows(bus, gen, branch)
    live = bus[:, BUS_TYPE] != NONE
    buses = np.flatnonzero(live)
    every_unit = generator_names(_given_names(fields, "gen", len(gen)), np.arange(len(gen)))
    is_started = np.isin(every_unit.own, every_unit.matching(started, strict=False))
    units = np.flatnonzero(((gen[:, GEN_STATUS] > 0) | is_started) & live[gen_bus])
    lines = np.flatnonzero((branch[:, BR_STATUS] > 0) & live[ends].all(axis=1))
    if not len(units):
        raise InputError("no generator is in service. Set a status in gen to 1.")
    names = (
        bus_names(bus, _given_names(fields, "bus", len(bus)), buses),
        generator_names(_given_names(fields, "gen", len(gen)), units),
        line_names(branch, _given_names(fields, "branch", len(branch)), lines),
    )
    costs = _costs(fields.get("gencost"), len(gen), units, names[1].own)
    renumbered = np.cumsum(live) - 1
    bus[:, BUS_I], gen[:, GEN_BUS] = renumbered, renumbered[gen_bus]
    branch[:, [F_BUS, T_BUS]], branch[:, BR_STATUS] = renumbered[ends], 1
    for column in (PMAX, PMIN, QMAX, QMIN):
        gen[:, column] = gen[:, column].clip(-MAX_MW, MAX_MW)
    branch[np.isinf(branch[:, RATE_A]), RATE_A] = 0
    fuels = fields.get("genfuel")
    fuels = fuels if isinstance(fuels, list) and len(fuels) == len(gen) else [""] * len(gen)
    case = MatpowerCase(
        file_name,
        content,
        base.item(),
        bus[buses],
        gen[units],
        branch[lines],
        costs,
        *names,
        DcLines.of(fields.get("dcline"), names[0].own),
        [fuels[row] for row in units],
        np.delete(every_unit.own, units).tolist(),
    )
    _check_values(case)
    return case


def _matrix(fields: dict[str, Field], name: str) -> Floats:
    (least, used), given = _COLUMNS[name], fields.get(name)
    if not isinstance(given, np.ndarray):
        raise InputError(f'it has no matrix "{name}". Name a MATPOWER case.')
    if not given.size:
        return np.zeros((0, used))
    if given.ndim != 2 or given.shape[1] < least:
        raise InputError(f"{name} has {given.shape[1]} columns, and needs {least}. Add the rest.")
    if given.shape[1] < used or (name == "branch" and _is_version_1(fields)):
        given = given[:, :least]  # version 1 has a solution's results in the later columns
    return np.pad(given[:, :used], ((0, 0), (0, max(used - given.shape[1], 0))))


def _is_version_1(fields: dict[str, Field]) -> bool:
    """Where a case does not say, MATPOWER also goes by the width of `gen`."""
    if (version := fields.get("version")) is None:
        return bool(np.asarray(fields.get("gen")).shape[-1] < _COLUMNS["gen"][1])
    return np.ravel(version).tolist() in (["1"], [1])


def _check_other_fields(fields: dict[str, Field]) -> None:
    stated = {name for name, value in fields.items() if value is None or np.size(value)}
    for what, names in _UNSUPPORTED.items():
        if found := [f"mpc.{name}" for name in names if name in stated]:
            raise InputError(
                f"it has {what} ({', '.join(found)}), which cosim does not model. Remove that "
                "from a copy of the case."
            )
    if unknown := sorted(stated - _KNOWN):
        warnings.warn(f"the case's {listed(unknown)}: not used.", CosimWarning, stacklevel=2)


def _bus_rows(bus: Floats, gen: Floats, branch: Floats) -> tuple[Indices, Indices]:
    """The row in `bus` of each generator, and of each branch's two ends."""
    numbers, labels = bus[:, BUS_I], [f"bus {number:.10g}" for number in bus[:, BUS_I]]
    whole = np.isfinite(numbers) & (numbers == numbers.round())
    _refuse(~whole, labels, "the number is not whole", "Renumber it.")
    row_of = {number: row for row, number in enumerate(numbers)}
    twice = np.array([row_of[number] != row for row, number in enumerate(numbers)], bool)
    _refuse(twice, labels, "the number is used twice", "Renumber one.")
    _refuse(~np.isin(bus[:, BUS_TYPE], (1, 2, 3, 4)), labels, "the type is unknown", "Use 1 to 4.")
    rows = []
    for name, places in (("gen", gen[:, [GEN_BUS]]), ("branch", branch[:, [F_BUS, T_BUS]])):
        for row, column in np.argwhere(~np.isin(places, numbers))[:1]:
            raise InputError(
                f"row {row + 1} of {name} names bus {places[row, column]:.10g}, which is not in "
                "bus. Correct it."
            )
        rows.append(np.array([row_of[one] for one in places.flat], int).reshape(places.shape))
    return rows[0][:, 0], rows[1]


def _given_names(fields: dict[str, Field], matrix: str, count: int) -> list[str]:
    names = fields.get(f"{matrix}_name")
    if not isinstance(names, list) or not names:
        return [""] * count
    if len(names) != count and count > 1:
        raise InputError(f"{matrix}_name has {len(names)} names for {count} rows. Give one each.")
    return names[:count]


def _check_values(case: MatpowerCase) -> None:
    buses = [f"bus {name}" for name in case.buses.own]
    units, lines = case.generators.own, [f"branch {name}" for name in case.lines.own]
    for used, names in (
        (case.bus[:, : VA + 1], buses),
        (case.gen[:, : VG + 1], units),
        (np.delete(case.branch[:, :BR_STATUS], [RATE_B, RATE_C], axis=1), lines),
    ):
        _refuse(~np.isfinite(used).all(axis=1), names, "a value is NaN or Inf", "Give a number.")
    _refuse(np.isnan(case.bus[:, [VMIN, VMAX]]).any(axis=1), buses, "a limit is NaN", "Give one.")
    gen, branch = case.gen, case.branch
    _refuse(~(gen[:, PMIN] <= gen[:, PMAX]), units, "Pmin is not below Pmax", "Correct them.")
    _refuse(branch[:, BR_X] == 0, lines, "the reactance is 0", "Give a small one, as 1e-5.")
    _refuse(branch[:, F_BUS] == branch[:, T_BUS], lines, "both ends are one bus", "Remove it.")
    negative = (branch[:, [RATE_A, TAP]] < 0).any(axis=1)
    _refuse(negative, lines, "the rating or the ratio is negative", "Write 0 for none.")


def _costs(gencost: Field, count: int, units: Indices, names: list[str]) -> Costs:
    if not isinstance(gencost, np.ndarray) or gencost.shape[1] <= COST:
        raise InputError("it has no gencost, and the dispatch needs costs. Add a row a generator.")
    if len(gencost) not in (count, 2 * count):
        raise InputError(f"gencost has {len(gencost)} rows for {count} generators. Give one each.")
    if gencost[count:, COST:].any():
        raise InputError(
            "the second half of gencost has costs of reactive power, which cosim does not model. "
            "Remove those rows."
        )
    terms, pieces = np.zeros((len(units), 3)), list[tuple[float, float, float]]()
    for index, (row, name) in enumerate(zip(gencost[units], names, strict=True)):
        with blaming(f"the cost of {name}"):
            size = row[NCOST] * (2 if row[MODEL] == PW_LINEAR else 1)
            if row[MODEL] not in (PW_LINEAR, POLYNOMIAL) or size not in range(len(row) - COST + 1):
                raise InputError("its model must be 1 or 2, with as many numbers as n says.")
            if not np.isfinite(values := row[COST : COST + int(size)]).all():
                raise InputError("a value is NaN or Inf. Give a number.")
            if row[MODEL] == PW_LINEAR:
                straight = _pieces(values[::2], values[1::2])
                pieces += [(index, *piece) for piece in straight] if np.any(straight) else []
            else:
                terms[index] = _polynomial(values[::-1])
    unit, slope, intercept = np.reshape(pieces, (-1, 3)).T
    return Costs(terms[:, 0], terms[:, 1], terms[:, 2], unit.astype(int), slope, intercept)


def _polynomial(rising: Floats) -> Floats:
    terms = np.pad(rising, (0, 3))
    if terms[3:].any() or terms[2] < 0:
        raise InputError(
            "a polynomial must be convex, and at most quadratic. Give it as piecewise linear."
        )
    return terms[:3]


def _pieces(mw: Floats, cost: Floats) -> list[tuple[float, float]]:
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        raise InputError("it needs two or more points, in rising order of MW. Correct them.")
    slope = np.diff(cost) / np.diff(mw)
    if (np.diff(slope) < -_SLOPE_ROUNDING * abs(slope[:-1])).any():
        raise InputError("its slope falls, so it is not convex. Let each piece be steeper.")
    return list(zip(slope, cost[:-1] - slope * mw[:-1], strict=True))


def _refuse(wrong: Flags | np.bool_, names: list[str], problem: str, remedy: str) -> None:
    if wrong.any():
        raise InputError(
            f"{listed([names[k] for k in np.flatnonzero(wrong)])}: {problem}. {remedy}"
        )
