"""Generate ``feeders/paper.dss``, a synthetic feeder of the size of the paper's private one.

Run ``python -m cosim.scenarios.make_paper_feeder`` to rewrite the file. Buses lie on a street
grid, one to a block, so no two lines cross: a trunk runs east, branches leave it north and
south, and spurs grow from the branches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import TypeVar

Block = tuple[int, int]
Item = TypeVar("Item")

SEED = 1
BUSES = 126
TRUNK_BLOCKS = 19
HEAVY_TRUNK_BLOCKS = 7
BRANCH_EVERY_BLOCKS = 4
BLOCK_M = 270
LINE_KV = 12.0
ALL_PHASES = (1, 2, 3)
# Eight dead ends lack 12 phases between them, which leaves the paper's 366 nodes.
DEAD_END_PHASES = ((1,), (2,), (3,), (1,), (1, 2), (2, 3), (3, 1), (1, 2))


@dataclass(frozen=True)
class Cable:
    """A 15 kV aluminium cable with a concentric neutral of copper strands."""

    name: str
    ohm_per_mile: float
    gmr_in: float
    conductor_diameter_in: float
    outer_diameter_in: float
    neutral_strands: int
    ampacity_a: int


HEAVY_TRUNK = Cable("al_350", 0.294, 0.257, 0.679, 1.39, 16, 320)
TRUNK = Cable("al_250", 0.41, 0.205, 0.567, 1.29, 13, 260)
BRANCH = Cable("al_1/0", 0.97, 0.133, 0.368, 1.06, 6, 175)
SPUR = Cable("al_2", 1.54, 0.106, 0.292, 0.98, 6, 135)


@dataclass
class Bus:
    """A bus, with the cable that feeds it from its parent."""

    name: str
    x_m: int
    y_m: int
    parent: "Bus | None"
    cable: Cable
    phases: tuple[int, ...] = ALL_PHASES


def pick(rng: Random, items: Sequence[Item]) -> Item:
    """Choose one item by ``random()``, the only draw that Python keeps the same across versions."""
    return items[int(rng.random() * len(items))]


def lay_out(rng: Random) -> list[Bus]:
    """Grow the radial network. The substation comes first, and parents precede their children."""
    grid = {(0, 0): Bus("substation", 0, 0, None, HEAVY_TRUNK)}

    def extend(start: Block, end: Block, cable: Cable) -> None:
        x_m, y_m = (round(BLOCK_M * (index + 0.3 * (rng.random() - 0.5))) for index in end)
        grid[end] = Bus(f"b{len(grid)}", x_m, y_m, grid[start], cable)

    for x in range(TRUNK_BLOCKS):
        extend((x, 0), (x + 1, 0), HEAVY_TRUNK if x < HEAVY_TRUNK_BLOCKS else TRUNK)
    for x in range(TRUNK_BLOCKS, 0, -BRANCH_EVERY_BLOCKS):
        for north in (1, -1):
            for y in range(pick(rng, range(4, 8))):
                extend((x, north * y), (x, north * (y + 1)), BRANCH)
    branch_blocks = [block for block, bus in grid.items() if bus.cable is BRANCH]
    while len(grid) < BUSES:
        x, y = pick(rng, branch_blocks)
        east = pick(rng, (1, -1))
        for _ in range(pick(rng, (1, 2))):
            if (x + east, y) in grid or len(grid) == BUSES:
                break
            extend((x, y), (x + east, y), SPUR)
            x += east

    buses = list(grid.values())
    parents = {bus.parent.name for bus in buses if bus.parent}
    dead_ends = [bus for bus in buses if bus.name not in parents]
    for bus, phases in zip(dead_ends[-len(DEAD_END_PHASES) :], DEAD_END_PHASES, strict=True):
        bus.phases = phases
    return buses


def terminal(bus: Bus, phases: Sequence[int]) -> str:
    return ".".join([bus.name, *map(str, phases)])


def cable_commands(cable: Cable, phase_counts: Sequence[int]) -> list[str]:
    """Define a cable, and a flat trench of it for each number of phases."""
    strand_in = 0.0641  # 14 AWG
    commands = [
        f"New CNData.{cable.name} Runits=mi radunits=in GMRunits=in normamps={cable.ampacity_a}",
        f"~ Rac={cable.ohm_per_mile} GMRac={cable.gmr_in} diam={cable.conductor_diameter_in}",
        f"~ EpsR=2.3 InsLayer=0.22 DiaIns={cable.outer_diameter_in - 2 * strand_in:.3f}"
        f" DiaCable={cable.outer_diameter_in}",
        f"~ k={cable.neutral_strands} DiaStrand={strand_in} GmrStrand=0.025 Rstrand=14.87",
    ]
    for count in phase_counts:
        commands.append(f"New LineGeometry.{cable.name}_{count}ph nconds={count} nphases={count}")
        commands += [
            f"~ cond={index + 1} cncable={cable.name} x={3 * index} h=-48 units=in"
            for index in range(count)
        ]
    return commands


def line_command(parent: Bus, bus: Bus) -> str:
    length_m = round(math.hypot(bus.x_m - parent.x_m, bus.y_m - parent.y_m))
    return (
        f"New Line.{parent.name}_{bus.name} bus1={terminal(parent, bus.phases)}"
        f" bus2={terminal(bus, bus.phases)} geometry={bus.cable.name}_{len(bus.phases)}ph"
        f" length={length_m} units=m"
    )


def load_command(rng: Random, bus: Bus) -> str:
    """Draw a constant-power load: three-phase for one in four, else on one phase or one pair."""
    phases = bus.phases
    if phases == ALL_PHASES:
        phases = pick(rng, [ALL_PHASES, ALL_PHASES, (1,), (2,), (3,), (1, 2), (2, 3), (3, 1)])
    if phases == ALL_PHASES:
        count, conn, kw = 3, pick(rng, ("wye", "delta")), pick(rng, range(20, 52, 2))
    else:
        count, conn, kw = 1, "wye" if len(phases) == 1 else "delta", pick(rng, range(6, 24))
    kv = LINE_KV / math.sqrt(3) if len(phases) == 1 else LINE_KV
    return (
        f"New Load.{bus.name} bus1={terminal(bus, phases)} phases={count} conn={conn} kv={kv:.4g}"
        f" kw={kw} pf={pick(rng, (0.92, 0.95, 0.97))} vminpu=0.85 vmaxpu=1.15"
    )


def feeder_script(seed: int = SEED) -> str:
    """The whole OpenDSS model. The same seed always gives the same text."""
    rng = Random(seed)
    buses = lay_out(rng)
    commands = [
        "! A synthetic 12 kV underground feeder. It describes no real network.",
        f"! Written by make_paper_feeder.py with seed {seed}: change that script, not this file.",
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.paper bus1={buses[0].name} basekv={LINE_KV} pu=1.0 MVAsc3=2000 MVAsc1=2000",
    ]
    for cable in (HEAVY_TRUNK, TRUNK, BRANCH, SPUR):
        phase_counts = sorted({len(bus.phases) for bus in buses if bus.cable is cable})
        commands += ["", *cable_commands(cable, phase_counts)]
    commands += ["", *(line_command(bus.parent, bus) for bus in buses if bus.parent)]
    commands += ["", *(load_command(rng, bus) for bus in buses if bus.cable in (BRANCH, SPUR))]
    commands += ["", f"Set VoltageBases=[{LINE_KV}]", "CalcVoltageBases"]
    commands += ["", *(f"SetBusXY bus={bus.name} x={bus.x_m} y={bus.y_m}" for bus in buses)]
    return "\n".join(commands) + "\n"


if __name__ == "__main__":
    path = Path(__file__).parent / "feeders" / "paper.dss"
    path.write_text(feeder_script(), encoding="utf-8", newline="\n")
