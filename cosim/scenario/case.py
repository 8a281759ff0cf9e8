"""A MATPOWER case as the operator uses it: the elements in service, and their names."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS
from pypower.idx_bus import BUS_I
from pypower.idx_gen import GEN_BUS, RAMP_10, RAMP_30, RAMP_AGC

from cosim.arrays import Floats, Indices
from cosim.errors import InputError, did_you_mean
from cosim.scenario.case_dc_lines import DcLines

_LISTED = 8


@dataclass(frozen=True, eq=False)
class Costs:
    """Each generator's cost for an hour at P MW: a polynomial, plus the highest of its pieces."""

    constant: Floats
    linear: Floats
    square: Floats
    piece_unit: Indices
    """The generator of each straight piece."""
    piece_slope: Floats
    piece_intercept: Floats

    def per_hour(self, output_mw: Floats, on: Floats) -> Floats:
        """`on` is the share by which each is on, which scales its constant terms."""
        pieces = np.zeros(len(output_mw))
        pieces[self.piece_unit] = -np.inf
        heights = self.piece_intercept * on[self.piece_unit]
        heights += self.piece_slope * output_mw[self.piece_unit]
        np.maximum.at(pieces, self.piece_unit, heights)
        return self.constant * on + self.linear * output_mw + self.square * output_mw**2 + pieces

    @property
    def first_mwh(self) -> Floats:
        """The marginal cost at no output."""
        slopes = np.zeros(len(self.linear))
        slopes[self.piece_unit] = np.inf
        np.minimum.at(slopes, self.piece_unit, self.piece_slope)
        return self.linear + slopes


@dataclass(frozen=True, eq=False)
class Names:
    """The names of one kind of element."""

    kind: str
    own: list[str]
    """As in the results, for each element in service."""
    meanings: dict[str, list[str]]
    """The own names that each spelling can mean, of elements out of service too."""

    def index(self, spelling: str | None) -> int:
        choices = f" The case has {listed(self.own)}."
        if spelling is None:
            raise InputError(f"missing.{choices}")
        meant = self.meanings.get(spelling, [])
        if len(meant) > 1:
            raise InputError(f'"{spelling}" can mean {listed(meant)}. Name one of them.')
        if not meant:
            hint = did_you_mean(spelling, self.own) if self.kind == "bus" else ""
            raise InputError(f'there is no {self.kind} "{spelling}".{hint}{choices}')
        if meant[0] not in self.own:
            raise InputError(f'the {self.kind} "{spelling}" is out of service in the case.')
        return self.own.index(meant[0])

    def matching(self, patterns: Iterable[str], strict: bool = True) -> list[str]:
        """The own names, of elements out of service too. `strict` refuses what matches nothing."""
        every = list(dict.fromkeys(name for meant in self.meanings.values() for name in meant))
        found = []
        for pattern in patterns:
            meant = self.meanings.get(pattern) or [
                name for name in every if fnmatchcase(name.casefold(), pattern.casefold())
            ]
            if strict and not meant:
                hint = did_you_mean(pattern, every) or f" There are {listed(every) or 'none'}."
                raise InputError(f'no {self.kind} is named "{pattern}".{hint}')
            found += meant
        return list(dict.fromkeys(found))

    @classmethod
    def of(cls, kind: str, own: list[str], kept: Indices, *aliases: list[str]) -> "Names":
        meanings: dict[str, list[str]] = {}
        for name, *others in zip(own, *aliases, strict=True):
            for other in set(others) - {""}:
                meanings.setdefault(other, []).append(name)
        return cls(kind, [own[row] for row in kept], meanings | {name: [name] for name in own})


@dataclass(frozen=True, eq=False, repr=False)
class MatpowerCase:
    """The matrices have MATPOWER's columns, with buses numbered by their row, from 0."""

    file_name: str
    content: bytes
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    costs: Costs
    buses: Names
    generators: Names
    lines: Names
    dc_lines: DcLines
    fuels: list[str]
    """Of each generator; empty where the case names none."""
    idle_generators: list[str]
    """Those out of service."""

    def __repr__(self) -> str:
        return (
            f"<MatpowerCase {self.file_name}: {len(self.bus)} buses, {len(self.gen)} generators, "
            f"{len(self.branch)} branches>"
        )

    @property
    def ramps_are_per_minute(self) -> bool:
        """No unit can move the same MW in 1, in 10 and in 30 minutes, unless that is no limit."""
        ramps = self.gen[self.gen[:, RAMP_30] > 0][:, [RAMP_AGC, RAMP_10, RAMP_30]]
        return bool(np.isfinite(ramps).any() and (ramps == ramps[:, :1]).all())

    @property
    def ramp_mw_per_hour(self) -> Floats:
        """Infinite where there is no limit."""
        stated = self.gen[:, RAMP_30]
        return np.where(stated > 0, stated * (60 if self.ramps_are_per_minute else 2), np.inf)

    def line_index(self, spelling: str | None) -> int:
        """DC lines count after the branches."""
        if spelling in self.dc_lines.names:
            return len(self.branch) + self.dc_lines.names.index(spelling)
        return self.lines.index(spelling)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def save(self, folder: Path, subfolder: str) -> str:
        """Copy the file as it was given, and return its path from `folder`."""
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
        (folder / subfolder / self.file_name).write_bytes(self.content)
        return f"{subfolder}/{self.file_name}"

    def generator_index(self, spelling: str | None) -> int:
        """A bare number could be a row or a bus, so it is answered with both."""
        if spelling not in self.generators.meanings and re.fullmatch(r"\d+", spelling or ""):
            places = zip(self.generators.own, self.gen[:, GEN_BUS].astype(int), strict=True)
            there = [name for name, bus in places if self.buses.own[bus] == spelling]
            raise InputError(
                f'write "gen{spelling}" for the generator in row {spelling}. Bus {spelling} has '
                f"{listed(there) or 'none'}."
            )
        return self.generators.index(spelling)


def bus_names(bus: Floats, given: list[str], kept: Indices) -> Names:
    return Names.of("bus", [f"{number:.0f}" for number in bus[:, BUS_I]], kept, given)


def generator_names(given: list[str], kept: Indices) -> Names:
    by_row = [f"gen{row + 1}" for row in range(len(given))]
    return Names.of("generator", _given_or(given, by_row), kept, by_row, given)


def line_names(branch: Floats, given: list[str], kept: Indices) -> Names:
    """A branch is "4-5" by its ends, and parallel ones are "4-5#1" and "4-5#2"."""
    ends = [(f"{a:.0f}", f"{b:.0f}") for a, b in branch[:, [F_BUS, T_BUS]]]
    parallel, so_far = Counter(map(frozenset, ends)), Counter[frozenset[str]]()
    circuits = []
    for pair in map(frozenset, ends):
        so_far[pair] += 1
        circuits.append(f"#{so_far[pair]}" if parallel[pair] > 1 else "")
    plain = [f"{a}-{b}" for a, b in ends], [f"{b}-{a}" for a, b in ends]
    forth, back = ([a + b for a, b in zip(way, circuits, strict=True)] for way in plain)
    by_row = [f"branch{row + 1}" for row in range(len(ends))]
    return Names.of("branch", _given_or(given, forth), kept, forth, back, *plain, by_row, given)


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _given_or(given: list[str], defaults: list[str]) -> list[str]:
    """The file's own names count where they tell one element from all others."""
    uses = Counter(given + defaults)
    return [
        name if name and uses[name] == 1 else default
        for name, default in zip(given, defaults, strict=True)
    ]
