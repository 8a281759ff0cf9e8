"""Draws mixes of schedules, and points on the edges of P-Q regions, and checks them."""

from collections.abc import Callable, Sequence

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check
from cosim.verification.devices import batched_device_checks
from cosim.verification.network import DELIVERY_TOLERANCE, NARROWEST_KW, Flow, network_checks

EDGE_TOLERANCE = 2e-3  # of the region's longest diagonal
Solve = Callable[[int, Complexes], Floats]
"""One of the methods of `Flows`."""


def draw_weights(count: int, schedules: int, seed: int) -> Floats:
    """A row a mix. Many schedules average out and test no limit, so most mixes have few."""
    random, weights = stream(seed, "mixes"), np.zeros((count, schedules))
    for row, size in zip(weights, np.resize([2, 3, 2, 1, 2, 5, 2, schedules], count), strict=True):
        members = random.choice(schedules, min(size, schedules), replace=False)
        row[members] = random.dirichlet(np.ones(len(members)))
    return weights


def mix_device_checks(scenario: Scenario, weights: Floats, kva: Complexes) -> list[Check]:
    return batched_device_checks(
        scenario, lambda rows: np.tensordot(weights[rows], kva, 1), len(weights)
    )


def mix_network_checks(
    scenario: Scenario,
    solve: Solve,
    weights: Floats,
    kva: Complexes,
    import_kw: Floats,
    error_kw: Floats,
) -> list[Check]:
    """`error_kw` is how far the import of a mix is said to lie from the mix of the imports."""
    by_step = [solve(step, weights @ kva[:, step]) for step in range(kva.shape[1])]
    flow = Flow(*np.stack(by_step, axis=-1))
    beyond_kw = np.abs(flow.import_kw - weights @ import_kw) - error_kw
    miss = beyond_kw / np.maximum(np.ptp(import_kw, axis=0), NARROWEST_KW)
    delivery = Check("import", "share of width", DELIVERY_TOLERANCE, miss)
    return [delivery, *network_checks(scenario, flow)]


def edge_checks(
    scenario: Scenario,
    solve: Solve,
    kva: Sequence[Complexes],
    import_kva: Sequence[Complexes],
    count: int,
) -> list[Check]:
    """At each step, `count` mixes of two neighbouring vertices must land on the edge between."""
    random, by_step, misses = stream(scenario.settings.seed, "edges"), [], []
    for step, (dispatches, corners) in enumerate(zip(kva, import_kva, strict=True)):
        first = (random.integers(len(corners)) + np.arange(count)) % len(corners)
        last, shares = (first + 1) % len(corners), random.random((count, 1))
        by_step.append(solve(step, (1 - shares) * dispatches[first] + shares * dispatches[last]))
        found, edge = Flow(*by_step[-1]), corners[last] - corners[first]
        offset = found.import_kw + 1j * found.import_kvar - corners[first]
        along = (offset * edge.conj()).real / np.maximum(np.abs(edge) ** 2, 1e-12)
        size_kva = max(np.abs(corners - corners[:, None]).max(), NARROWEST_KW)
        misses.append(np.abs(offset - along.clip(0, 1) * edge) / size_kva)
    delivery = Check("import", "share of width", EDGE_TOLERANCE, np.transpose(misses))
    return [delivery, *network_checks(scenario, Flow(*np.stack(by_step, axis=-1)))]
