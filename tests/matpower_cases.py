"""Writes MATPOWER cases, and checks power flows with equations of its own."""

import json

import numpy as np
import pytest
from cases import battery, make_scenario

import cosim
from cosim.codec import decode, encode
from cosim.messages import Offer


def case_text(case, extra=""):
    lines = ["function mpc = synthetic", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(map(repr, row)) + ";" for row in np.asarray(case[name], float).tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    return "\n".join([*lines, extra])


def scenario_on(folder, case, steps=2, horizon=2, **operator):
    """`case` is a name, a file's text, or a dict of matrices."""
    if isinstance(case, dict) or "\n" in case:
        text = case_text(case) if isinstance(case, dict) else case
        (folder / "grid.m").write_text(text, encoding="utf-8")
        case = "grid.m"
    return make_scenario(
        folder,
        storage=[battery()],
        time={"steps": steps},
        controller={"horizon_steps": horizon},
        operator={"policy": "dispatch", "case": case, "bus": "2"} | operator,
    )


def dc_tables(scenario, step=0, import_kw=0.0):
    operator = cosim.Operator(scenario)
    operator.command(Offer(step, *np.full((3, 1), import_kw)))
    meter = {"actual_kw": import_kw, "passive_kw": import_kw}
    return operator.close_step(step, {"case": meter}).tables


def sent(message):
    return decode(type(message), json.loads(json.dumps(encode(message))))


def settled(operator, grid, step, kva=300 + 100j):
    """A step's tables, with a feeder whose load follows the square of its voltage."""
    balancing, flows = operator.balancing, []
    for twin in (False, True):
        flow = grid.solve(sent(balancing.flow_request(step, {"case": kva}, twin)))
        request = balancing.flow_request(step, {"case": kva}, twin, sent(flow))
        for _ in range(12):
            source_pu = balancing.source_pu(flow)["case"]
            flow = grid.solve(balancing.with_imports(request, {"case": kva * source_pu**2}))
            if abs(balancing.source_pu(flow)["case"] - source_pu) < 1e-8:
                break
        else:
            pytest.fail("the iteration does not rest")
        flows.append(flow)
    return operator.close_step(step, {}, flows).tables


def mismatch_mva(case, grid, open_rows=(), prefix=""):
    """The worst miss of the power-flow equations by one step's rows of `grid.csv`."""
    row_of = {int(bus): row for row, bus in enumerate(grid["bus"])}
    column = {key.removeprefix(prefix): np.array(v) for key, v in grid.items() if prefix in key}
    voltage = column["v_pu"] * np.exp(1j * np.radians(column["angle_deg"]))
    current = np.zeros(len(voltage), complex)
    for number, _, _, _, gs, bs, *_ in case["bus"]:
        if (row := row_of.get(int(number))) is not None:
            current[row] += (gs + 1j * bs) / case["baseMVA"] * voltage[row]
    for row, (a, b, r, x, charging, _, _, _, ratio, shift, status, *_) in enumerate(case["branch"]):
        if status and row not in open_rows:
            a, b, turns = (
                row_of[int(a)],
                row_of[int(b)],
                (ratio or 1) * np.exp(1j * np.radians(shift)),
            )
            inner = voltage[a] / turns
            series = (inner - voltage[b]) / (r + 1j * x)
            current[a] += (series + 0.5j * charging * inner) / np.conj(turns)
            current[b] += 0.5j * charging * voltage[b] - series
    given = column["net_mw"] + 1j * column["net_mvar"]
    return np.abs(voltage * current.conj() * case["baseMVA"] - given).max()
