"""The prices at ports: against finite differences, and on the map."""

import numpy as np
import pytest
from cases import flexible_load, line_feeder, pv
from pytest import approx
from worth_cases import (
    ENERGY_ONLY,
    LOSSY,
    METHODS,
    PLANT,
    RELIEFS,
    lossy_day,
    study,
)

import cosim

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


@pytest.mark.parametrize(
    "limit, method, has_storage",
    [
        ("v_max", "reserve", False),
        ("current", "linear", False),
        *(
            pytest.param(limit, method, has_storage, marks=pytest.mark.slow)
            for limit in RELIEFS
            for method, has_storage in (("ac", False), ("ac", True), ("optimum", True))
        ),
    ],
)
def test_a_ports_price_is_what_a_little_less_load_saves(tmp_path, limit, method, has_storage):
    day = lossy_day(limit, RELIEFS[limit][1], has_storage)

    def run(port, kw):
        probe = flexible_load(name="probe", bus=port, min_kw=kw, max_kw=kw, power_factor=1)
        return study(tmp_path, LOSSY, day, METHODS[method], {"flexible_load": [probe]})

    for port in ("yard.3", "b.1"):
        first, second = run(port, 0.4), run(port, 0.2)
        costs = [r.summary["net_cost"] + r.summary["missing_energy_cost"] for r in (first, second)]
        prices = first.setpoints.query("device == 'probe'")
        assert prices.price.sum() == approx((costs[0] - costs[1]) / 0.2e-3, rel=0.02)
        assert prices.price_losses.abs().max() > 1


def test_a_rule_has_no_prices(tmp_path):
    results = study(tmp_path, line_feeder(amps=50), {"controller": {"method": "passive"}})
    assert results.worth.empty and results.setpoints.price.isna().all()
    with pytest.raises(cosim.InputError, match="no port of this feeder has a price"):
        results.plot_port_prices()


def test_the_map_shows_each_buss_price_and_its_parts(tmp_path):
    spur = "New Line.spur like=ab bus1=a bus2=c normamps=500"
    tables = {"market": ENERGY_ONLY, "pv": [PLANT, pv(bus="c")]}
    buses = study(tmp_path, line_feeder(amps=50, extra=spur), tables).plot_port_prices().data[-1]
    assert list(buses.text) == ["b", "c"]
    assert np.ravel(buses.customdata) == approx([0, 40, 0, -40, 40, 40, 0, 0], abs=0.05)
    assert list(buses.marker.color) == approx([-40, 0], abs=0.05)
