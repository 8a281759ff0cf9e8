"""Synthetic days on which one limit binds, for the tests of worths and prices."""

from cases import battery, line_feeder, make_scenario, pv

import cosim

KW_PER_AMP = 3**0.5 * 4.16
PLANT = pv(kw=1500, curtailment_cost_per_mwh=0)
ENERGY_ONLY = {"reg_up_price": 0, "reg_down_price": 0}
LOSSY = line_feeder(
    r_ohm=1.2,
    x_ohm=0.6,
    extra="""New Transformer.plant phases=3 buses=[b yard] conns=[wye wye] kvs=[4.16 0.48]
~ kvas=[2000 2000] XHL=4 %loadloss=1
New Load.lane bus1=b.2 phases=1 kv=2.4 kw=20 vminpu=0.5 vmaxpu=1.5""",
).replace("[4.16]", "[4.16 0.48]")
RELIEFS = {
    "current": ("line_amps", {"ab": 70.0}, {"ab": 70.7}),
    "transformer": ("transformer_kva", {"plant": 900.0}, {"plant": 909.0}),
    "v_max": ("v_max_pu", 1.01, 1.011),
    "max_export": ("max_export_kw", 500.0, 505.0),
}
METHODS = {
    "ac": {"market": ENERGY_ONLY},
    "linear": {"market": ENERGY_ONLY, "controller": {"method": "linear"}},
    "reserve": {},
    "lasting reserve": {"market": {"reserve_minutes": 60}},
    "passive baseline": {"market": {"baseline": "passive"}},
    "no offers": {"controller": {"offers": False}},
    "optimum": {"controller": {"method": "optimum"}},
    "two steps promised": {"controller": {"commit_steps": 2}},
}


def merged(*parts):
    tables = {}
    for part in parts:
        for name, table in part.items():
            tables[name] = tables.get(name, {}) | table if isinstance(table, dict) else table
    return tables


def study(folder, dss, *parts, kind=cosim.run):
    plain = {"format": 2, "operator": {"policy": "base"}, "pv": [PLANT]}
    return kind(make_scenario(folder, dss, **merged(plain, *parts)), progress=False, report=False)


def lossy_day(limit, value, has_storage):
    return {
        "time": {"steps": 4},
        "feeder": {"v_min_pu": 0.8, "v_max_pu": 1.2} | {RELIEFS[limit][0]: value},
        "weather": {"pv": [0.85, 1.0, 0.9, 0.1]},
        "market": {"energy_price": [35, 25, 40, 80], "reg_up_price": 8, "reg_down_price": 4},
        "controller": {"horizon_steps": 4},
        "pv": [pv(bus="yard", kw=1500)],
        "storage": [battery(bus="yard", kw=150, kwh=400)] * has_storage,
    }
