"""The DC lines of a MATPOWER case, from `mpc.dcline`."""

from dataclasses import dataclass

import numpy as np
from pypower.idx_dcline import c as column

from cosim.arrays import Floats, Indices
from cosim.errors import InputError
from cosim.readers.matpower import Field

_COLUMNS = column["LOSS1"] + 1


@dataclass(frozen=True, eq=False)
class DcLines:
    """A line takes P at its from end, and gives P - `loss_mw` - `loss_share` P at its to end."""

    names: list[str]
    ends: Indices
    min_mw: Floats
    max_mw: Floats
    loss_mw: Floats
    loss_share: Floats
    set_pu: Floats
    """Like the next two, with a row a line and a column an end."""
    min_mvar: Floats
    max_mvar: Floats

    @classmethod
    def of(cls, given: Field, buses: list[str]) -> "DcLines":
        """Those in service. `buses` are the numbers of the buses in service."""
        rows = given if isinstance(given, np.ndarray) and given.size else np.zeros((0, _COLUMNS))
        if rows.shape[1] > column["BR_STATUS"]:
            rows = rows[rows[:, column["BR_STATUS"]] > 0]
        if len(rows) and rows.shape[1] < _COLUMNS:
            raise InputError(f"dcline has {rows.shape[1]} columns, and needs {_COLUMNS}. Add them.")
        rows = rows[:, :_COLUMNS].reshape(len(rows), _COLUMNS)

        def values(*keys: str) -> Floats:
            return rows[:, [column[key] for key in keys]]

        ends = [[f"{number:.10g}" for number in pair] for pair in values("F_BUS", "T_BUS")]
        plain = [f"dc{start}-{end}" for start, end in ends]
        names = [
            name + f"#{plain[: row + 1].count(name)}" * (plain.count(name) > 1)
            for row, name in enumerate(plain)
        ]
        least, most, loss_mw, loss_share = values("PMIN", "PMAX", "LOSS0", "LOSS1").T
        for wrong, problem in (
            ([not {*pair} <= {*buses} for pair in ends], "an end is no bus in service. Correct it"),
            (np.isnan(rows).any(axis=1), "a value is NaN. Give a number"),
            (~np.isfinite(least + most) | (least > most), "give finite Pmin <= Pmax"),
            ((loss_mw < 0) | (loss_share < 0) | (loss_share >= 1), "correct its losses"),
            (
                (loss_share > 0) & (least < 0),
                "with loss1 it would gain power when it flows backward. Give a line for each "
                "direction, with Pmin = 0",
            ),
        ):
            for row in np.flatnonzero(wrong)[:1]:
                raise InputError(f"the DC line {names[row]}: {problem}.")
        return cls(
            names,
            np.array([[*map(buses.index, pair)] for pair in ends], int).reshape(-1, 2),
            least,
            most,
            loss_mw,
            loss_share,
            values("VF", "VT"),
            values("QMINF", "QMINT").clip(-1e6, 1e6),
            values("QMAXF", "QMAXT").clip(-1e6, 1e6),
        )
