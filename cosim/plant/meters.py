"""What is measured of the feeder at each step, whichever limits are enforced.

A reading may have a row for each tick, and then the worst counts.
"""

from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading, Watch
from cosim.scenario.schema.feeder import FeederSection

USUAL_MAX_UNBALANCE = 0.02  # EN 50160; the yardstick where a scenario sets none


def loading_figures(watch: Watch, reading: Reading) -> dict[str, float]:
    """Loadings are shares of the rating, never of a widened limit."""
    magnitudes = np.abs(reading.phasors)
    loading = magnitudes[..., : watch.windings.stop] / watch.rating_a
    return {
        "v_min_pu": reading.voltage_pu.min(),
        "v_max_pu": reading.voltage_pu.max(),
        "max_line_loading": loading[..., watch.lines].max(initial=0),
        "max_transformer_loading": loading[..., watch.windings].max(initial=0),
        "max_unbalance": magnitudes[..., watch.buses].max(initial=0),
    }


def excess_figures(watch: Watch, enforced: Limits, excess_pu: Floats) -> dict[str, float]:
    """How far the worst of each kind of enforced limit is exceeded; zero where all hold."""
    excess_pu, span = np.maximum(excess_pu, 0), enforced.phasors
    shares = excess_pu[span] / enforced.phasor_weight_pu
    return {
        "voltage_excess_pu": excess_pu[: span.start].max(initial=0),
        "current_excess": shares[watch.lines].max(initial=0),
        "transformer_excess": shares[watch.windings].max(initial=0),
        "unbalance_excess": excess_pu[span][watch.buses].max(initial=0),
        "import_excess_kw": excess_pu[span.stop :].max() / enforced.pu_per_kw,
    }


def extremes(
    watch: Watch, stated: FeederSection, idle: Reading, reading: Reading
) -> dict[str, list[Any]]:
    """The worst place for each quantity, against the limit as stated or the rating.

    `worsened` is the most by which the devices took any place beyond both its limit and its value
    with devices at zero.
    """
    scale = np.append(watch.rating_a, np.ones(watch.buses.stop - watch.buses.start))
    sizes = np.abs([reading.phasors, idle.phasors]) / scale
    volts = np.array([reading.voltage_pu, idle.voltage_pu])
    max_unbalance = stated.max_unbalance or USUAL_MAX_UNBALANCE
    quantities = [
        ("v_max", volts, watch.voltage_names, stated.v_max_pu, True),
        ("v_min", volts, watch.voltage_names, stated.v_min_pu, True),
        *(
            (quantity, sizes[..., part], watch.phasor_names[part], limit, enforced)
            for quantity, part, limit, enforced in (
                ("line", watch.lines, 1.0, stated.line_limits),
                ("transformer", watch.windings, 1.0, stated.transformer_limits),
                ("unbalance", watch.buses, max_unbalance, stated.max_unbalance > 0),
            )
        ),
    ]
    rows = []
    for quantity, values, places, limit, enforced in quantities:
        if places:
            values = values.reshape(2, -1)
            beyond, idle_beyond = (limit - values) if quantity == "v_min" else (values - limit)
            worst, worsened = beyond.argmax(), (beyond - np.maximum(idle_beyond, 0)).max(initial=0)
            found = (*values[:, worst].tolist(), limit, enforced, float(worsened))
            rows.append((quantity, places[worst % len(places)], *found))
    columns = ("quantity", "place", "value", "idle_value", "limit", "enforced", "worsened")
    return {column: [row[index] for row in rows] for index, column in enumerate(columns)}
