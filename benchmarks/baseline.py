"""One EPA as a user would write it today: plain cvxpy, vectorized over time, solved by Clarabel.

It has every voltage row for every step and trajectory, no line limits, and one fixed-point model
for the horizon. The time is that of building and solving; linearizing is left out.
"""

from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.scenario.resolved import Scenario


def baseline_epa_seconds(scenario: Scenario) -> float:
    """For a fleet of PV, lossless storage and cooling, at step 0."""
    steps, hours = scenario.horizon_at(0), scenario.timeline.step_h
    feeder = scenario.open_feeder()
    feeder.settle(scenario.loading(0))
    idle = [feeder.solve(scenario.loading(step)) for step in range(steps)]
    model = feeder.fixed_point_model(idle[0])
    rows, _ = model.gradients(np.arange(len(feeder.watch.ports)), np.zeros(0, int))
    idle_pu = np.array([point.reading.voltage_pu for point in idle]).T
    idle_kw = np.array([point.reading.import_kw for point in idle])
    v_min = np.minimum(scenario.settings.feeder.v_min_pu, idle_pu - 1e-4)
    v_max = np.maximum(scenario.settings.feeder.v_max_pu, idle_pu + 1e-4)
    energy, up, down = (
        scenario.values(f"market.{name}_price", 0, steps) * hours
        for name in ("energy", "reg_up", "reg_down")
    )

    started = perf_counter()
    constraints: list[Any] = []
    imports_mw, totals_mw, costs = [], [], []
    for _ in ("lower", "base", "upper"):
        p_mw, q_mvar = (cp.Variable((len(scenario.fleet.ports), steps)) for _ in "pq")
        voltage_pu = cp.Variable(idle_pu.shape)  # so that each dense row stands once, not twice
        constraints += [
            voltage_pu == 1e3 * rows.real @ p_mw + 1e3 * rows.imag @ q_mvar + idle_pu,
            voltage_pu >= v_min,
            voltage_pu <= v_max,
        ]
        gradient = model.import_gradient
        imports_mw.append(gradient.real @ p_mw + gradient.imag @ q_mvar + idle_kw / 1e3)
        total_mw, cost = _devices(scenario, p_mw, q_mvar, constraints)
        totals_mw.append(total_mw)
        costs.append(cost)
    lower, base, upper = imports_mw
    constraints += [lower <= base, base <= upper]
    constraints += [totals_mw[2][kind] <= totals_mw[0][kind] for kind in ("storage", "hvac")]
    objective = costs[1] + energy @ base - up @ (base - lower) - down @ (upper - base)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, direct_solve_method="qdldl")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"the baseline ended {problem.status}")
    return perf_counter() - started


def _devices(
    scenario: Scenario, p_mw: Any, q_mvar: Any, constraints: list[Any]
) -> tuple[dict[str, Any], Any]:
    """Add equations (4), (5) and (7); return each kind's totals, and the cost."""
    steps, hours = p_mw.shape[1], scenario.timeline.step_h
    weather, totals_mw, cost = scenario.outlook(0, steps), {}, 0

    def wide(values: Floats) -> Floats:
        return np.repeat(values[:, None], steps, axis=1)

    for name, ports in scenario.fleet.port_slices.items():
        kind, p, q = scenario.fleet.as_modelled(name), p_mw[ports], q_mvar[ports]
        totals_mw[name] = total = kind.port_sum.T @ p
        port_mw, device_mw = wide(kind.per_port("kw")) / 1e3, wide(kind.values("kw")) / 1e3
        if name != "hvac":
            both = cp.vstack([cp.vec(p, order="C"), cp.vec(q, order="C")])
            constraints.append(cp.norm(both, axis=0) <= wide(kind.port_kva).ravel() / 1e3)
        if name == "pv":
            constraints += [p >= 0, p <= port_mw * weather.pv]
            weight = wide(kind.values("curtailment_cost_per_mwh")) / device_mw
            cost += hours * cp.sum(cp.multiply(weight, cp.square(total - device_mw * weather.pv)))
        elif name == "storage":
            mwh = wide(kind.values("kwh")) / 1e3
            stored = mwh * wide(kind.values("initial_soc")) - hours * cp.cumsum(total, axis=1)
            constraints += [cp.abs(p) <= port_mw, stored <= mwh * wide(kind.values("max_soc"))]
            constraints.append(stored >= mwh * wide(kind.values("min_soc")))
            weight = wide(kind.values("wear_cost_per_mwh")) / device_mw
            cost += hours * cp.sum(cp.multiply(weight, cp.square(total)))
        else:
            indoor = cp.Variable(total.shape)
            before = cp.hstack([kind.values("start_c")[:, None], indoor[:, :-1]])
            alpha = wide(1 - np.exp(-hours / kind.values("time_constant_h")))
            outdoor = np.broadcast_to(weather.outdoor_c, total.shape)
            cooling = cp.multiply(1e3 * hours / wide(kind.values("capacity_kwh_per_c")), total)
            constraints += [
                p <= 0,
                p >= -port_mw,
                q == cp.multiply(wide(kind.values("kvar_per_kw")[kind.device_of_port]), p),
                indoor == before + cp.multiply(alpha, outdoor - before) + cooling,
                indoor >= wide(kind.values("min_c")),
                indoor <= wide(kind.values("max_c")),
            ]
            weight = wide(kind.values("discomfort_cost_per_c2")) * device_mw
            off_c = indoor - wide(kind.values("preferred_c"))
            cost += hours * cp.sum(cp.multiply(weight, cp.square(off_c)))
    return totals_mw, cost
