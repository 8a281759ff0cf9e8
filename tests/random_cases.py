"""Random small feeders and fleets, and what must hold on every one of them."""

from datetime import datetime, timedelta

import numpy as np
from cases import battery, building, flexible_load, pv

START = datetime(2023, 7, 17, 9)
EXCUSES = {"network_relaxed", "comfort_relaxed", "comfort_broken", "narrowed"}


def random_feeder(rng):
    """A synthetic unbalanced tree with laterals and voltage-dependent loads, and its phases."""
    text = [f"Clear\nNew Circuit.random bus1=n0 basekv=4.16 pu={rng.uniform(0.99, 1.045):.3f}"]
    phases = {"n0": [1, 2, 3]}
    for number in range(1, rng.integers(3, 7)):
        parent, bus = rng.choice(list(phases)), f"n{number}"
        count = len(phases[parent])
        if number > 1 and rng.random() < 0.4:
            count = rng.integers(1, count + 1)
        phases[bus] = sorted(rng.choice(phases[parent], count, replace=False).tolist())
        nodes = ".".join(map(str, phases[bus]))
        text.append(
            f"New Line.{bus} bus1={parent}.{nodes} bus2={bus}.{nodes} phases={count} r1=0.35 x1=0.4"
            f" r0=0.7 x0=1.2 length={rng.uniform(0.2, 1.8):.2f} normamps={rng.integers(50, 250)}"
        )
        text += [
            f"New Load.{bus}_{phase} bus1={bus}.{phase} phases=1 kv=2.4 pf=0.93"
            f" kw={rng.integers(5, 60)} model={rng.choice([1, 2, 5])}"
            for phase in phases[bus]
        ]
    del phases["n0"]
    return "\n".join([*text, "Set VoltageBases=[4.16]", "CalcVoltageBases"]), phases


def random_case(seed):
    """The arguments of `run_case`, with commands that jump between the bounds."""
    rng = np.random.default_rng(seed)
    dss, phases = random_feeder(rng)
    horizon_steps, steps = int(rng.integers(1, 6)), 6

    def between(low, high):
        return round(rng.uniform(low, high), 3)

    def series(low, high):
        return [between(low, high) for _ in range(steps + 2)]

    def one_of(*options):
        return options[rng.integers(len(options))]

    def place():
        bus = one_of(*phases)
        nodes = rng.permutation(phases[bus])[: rng.integers(1, len(phases[bus]) + 1)]
        conn = one_of("wye", "delta") if len(nodes) > 1 else "wye"
        return {
            "bus": ".".join([bus, *map(str, nodes)]),
            "conn": conn,
            "balanced": one_of(False, True),
        }

    def random_battery():
        return battery(
            **place(),
            kw=between(20, 300),
            kwh=between(20, 500),
            min_soc=0.1,
            max_soc=0.9,
            initial_soc=one_of(0.1, 0.9, between(0.1, 0.9)),
            charge_efficiency=one_of(1, 0.95, 0.8),
            discharge_efficiency=one_of(1, 0.95, 0.8),
            self_discharge_per_hour=one_of(0, 0, 0.02),
        )

    def random_building():
        return building(
            **place(),
            kw=between(15, 80),
            mode="heating" if winter else "cooling",
            time_constant_h=between(2, 10),
            capacity_kwh_per_c=between(3, 15),
            initial_c=between(21, 25),
        )

    def some(make, least=0):
        return [make() for _ in range(rng.integers(least, 3))]

    def random_vehicle():
        arrival_h, stay_h = between(0, 0.5) * hours, between(0.1, 0.7) * hours
        arrival, departure = (START + timedelta(hours=h) for h in (arrival_h, arrival_h + stay_h))
        kw, arrival_kwh, efficiency = between(5, 60), between(10, 70), one_of(1, 0.9)
        most_kwh = min(80, arrival_kwh + 0.999 * efficiency * kw * stay_h)
        return place() | {
            "kw": kw,
            "kwh": 80,
            "discharge_kw": one_of(0, kw),
            "arrival": arrival,
            "departure": departure,
            "arrival_kwh": arrival_kwh,
            "due_kwh": one_of(most_kwh, between(0.5, 1) * most_kwh),
            "charge_efficiency": efficiency,
            "discharge_efficiency": efficiency,
        }

    step_minutes = one_of(15, 30, 60)
    hours, winter = steps * step_minutes / 60, rng.random() < 0.3
    return {
        "dss": dss,
        "seed": seed,
        "time": {"steps": steps, "step_minutes": step_minutes, "start": START},
        "feeder": {"load": series(0.3, 1.2), "limits": one_of("no_worse", "no_worse", "strict")},
        "weather": {"pv": series(0, 1), "outdoor_c": series(2, 18) if winter else series(26, 38)},
        "market": {
            "energy_price": series(-20, 150),
            "reg_up_price": series(0, 60),
            "reg_down_price": series(0, 60),
        },
        "controller": {
            "horizon_steps": horizon_steps,
            "commit_steps": int(rng.integers(1, min(horizon_steps, 3) + 1)),
        },
        "operator": {"policy": one_of("corners", "corners", "corners", "uniform")},
        "pv": some(lambda: pv(**place(), kw=between(50, 600))),
        "storage": some(random_battery, least=1),
        "hvac": some(random_building),
        "flexible_load": some(lambda: flexible_load(**place(), max_kw=between(10, 120))),
        "ev": some(random_vehicle),
    }


def check_promises(case, results):
    """Recompute each state from the applied power, and hold every step to its status."""
    steps, step_h = results.steps, case["time"]["step_minutes"] / 60
    words = steps.status.str.split("+")
    assert set(words.sum()) <= EXCUSES | {"ok"}, steps.status.tolist()
    tolerance_kw = np.maximum(0.05, 1e-3 * (steps.upper_kw - steps.lower_kw))
    assert ((steps.actual_kw - steps.command_kw).abs() <= tolerance_kw).all()
    assert ((steps.lower_kw <= steps.base_kw) & (steps.base_kw <= steps.upper_kw)).all()
    held = steps[~steps.status.str.contains("network_relaxed")]
    assert (held.voltage_excess_pu <= 2e-4).all()
    assert (held.current_excess <= 2e-3).all()
    total_kw = results.setpoints.groupby(["device", "step"]).p_kw.sum()
    states = results.states.set_index(["device", "step"]).sort_index()
    for number, spec in enumerate(case["storage"], 1):
        name = f"storage_{number}"
        energy_kwh = battery_energy(spec, total_kw[name], step_h)
        np.testing.assert_allclose(states.energy_kwh[name], energy_kwh, atol=1e-6)
        assert energy_kwh.min() >= spec["min_soc"] * spec["kwh"] - 1e-3
        assert energy_kwh.max() <= spec["max_soc"] * spec["kwh"] + 1e-3
    for number, spec in enumerate(case["ev"], 1):
        name = f"ev_{number}"
        energy_kwh = vehicle_energy(spec, total_kw[name], step_h)
        assert 8 - 1e-3 <= energy_kwh.min() <= energy_kwh.max() <= 80 + 1e-3
        if spec["departure"] <= START + timedelta(hours=len(steps) * step_h):
            assert energy_kwh[-1] >= spec["due_kwh"] - 1e-3
    excused = steps.status.str.contains("comfort_relaxed").to_numpy()
    for number, spec in enumerate(case["hvac"], 1):
        name = f"hvac_{number}"
        indoor_c = building_temperature(spec, total_kw[name], case["weather"]["outdoor_c"], step_h)
        np.testing.assert_allclose(states.indoor_c[name], indoor_c, atol=1e-6)
        assert (excused | (np.abs(indoor_c - 23) <= 2.002)).all(), indoor_c


def battery_energy(spec, injections_kw, step_h):
    """The solution of dE/dt = -rate * E - (power at the cells), at the end of each step."""
    rate = -np.log(1 - spec.get("self_discharge_per_hour", 0))
    hours = (1 - np.exp(-rate * step_h)) / rate if rate else step_h
    energy_kwh = [spec.get("initial_soc", 0.5) * spec["kwh"]]
    for kw in injections_kw:
        factor = 1 / spec["discharge_efficiency"] if kw > 0 else spec["charge_efficiency"]
        energy_kwh.append(np.exp(-rate * step_h) * energy_kwh[-1] - hours * factor * kw)
    return np.array(energy_kwh[1:])


def vehicle_energy(spec, injections_kw, step_h):
    """Power is a mean over the step, so a vehicle is a battery that idles while it is away."""
    battery_spec = spec | {"initial_soc": spec["arrival_kwh"] / spec["kwh"]}
    return battery_energy(battery_spec, injections_kw, step_h)


def building_temperature(spec, injections_kw, outdoor_c, step_h):
    """A first-order lag towards the temperature at which each step's power would hold it."""
    lag_h, indoor_c = spec["time_constant_h"], [spec["initial_c"]]
    sign = -1 if spec["mode"] == "heating" else 1
    for kw, outside_c in zip(injections_kw, outdoor_c, strict=False):
        final_c = outside_c + sign * kw * lag_h / spec["capacity_kwh_per_c"]
        indoor_c.append(final_c + (indoor_c[-1] - final_c) * np.exp(-step_h / lag_h))
    return np.array(indoor_c[1:])
