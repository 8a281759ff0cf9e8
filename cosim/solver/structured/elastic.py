"""Eliminates the variables by which priced limits give way, so that they add no dense row.

Such a variable x has the entry c in one tied row, and the entry e in a bound of its own. With w
for that bound's W², eliminating both adds w c² / e² to the tied row's W².
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Flags, Floats, Indices


class Elastic(NamedTuple):
    columns: Indices
    tied: Indices
    """The tied row of each variable."""
    tied_entries: Floats
    bounds: Indices
    bound_entries: Floats

    @classmethod
    def among(
        cls,
        triplets: tuple[Indices, Indices, Floats],
        is_tied: Flags,
        is_inequality: Flags,
        is_curved: Flags,
    ) -> "Elastic":
        """`triplets` are all entries of the aggregator's variables, and `is_curved` says which of
        those have a square in the cost."""
        row, column, value = triplets
        is_alone = np.bincount(row, minlength=len(is_tied))[row] == 1
        is_bound = is_alone & is_inequality[row] & ~is_tied[row] & (value != 0)
        tied_entry, bound_entry = np.full((2, len(is_curved)), -1)
        for entry, chosen in ((tied_entry, is_tied[row]), (bound_entry, is_bound)):
            entry[column[chosen]] = np.flatnonzero(chosen)
        has_two = np.bincount(column, minlength=len(is_curved)) == 2
        columns = np.flatnonzero(has_two & ~is_curved & (tied_entry >= 0) & (bound_entry >= 0))
        tied, bound = tied_entry[columns], bound_entry[columns]
        return cls(
            columns, row[tied].astype(int), value[tied], row[bound].astype(int), value[bound]
        )


def add_elastic_squares(elastic: Elastic, bound_squares: Floats, tied_squares: Floats) -> None:
    ratios = elastic.tied_entries / elastic.bound_entries
    tied_squares += np.bincount(elastic.tied, ratios**2 * bound_squares, len(tied_squares))


def eliminate_elastic(
    elastic: Elastic, bound_squares: Floats, for_x: Floats, for_z: Floats, for_tied: Floats
) -> None:
    """Take their share off the tied rows' right-hand side."""
    columns, tied, tied_entries, bounds, bound_entries = elastic
    untied = for_z[bounds] + bound_squares * for_x[columns] / bound_entries
    for_tied -= np.bincount(tied, tied_entries / bound_entries * untied, len(for_tied))


def recover_elastic(
    elastic: Elastic,
    bound_squares: Floats,
    for_x: Floats,
    for_z: Floats,
    negated_tied: Floats,
    x: Floats,
    z: Floats,
) -> None:
    """Set the variables in `x` and their bounds' duals in `z`, from the tied rows' -z."""
    columns, tied, tied_entries, bounds, bound_entries = elastic
    z[bounds] = dual = (for_x[columns] + tied_entries * negated_tied[tied]) / bound_entries
    x[columns] = (for_z[bounds] + bound_squares * dual) / bound_entries
