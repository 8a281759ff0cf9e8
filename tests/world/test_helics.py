"""A run as a federate, with a real broker on loopback and another federate in its own process."""

import cmath
import json
import os
import random
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from cases import battery, line_feeder, make_scenario, run_quietly, write_scenario

import cosim
from cosim.cli import main

LOOPBACK = "127.0.0.1"
PORTS = 8
PEER = Path(__file__).with_name("helics_peer.py")
EXAMPLE = Path(__file__).parents[2] / "docs/examples/helics"
# The source's own base, 4.3 kV, is not that of its bus, and a load depends on the voltage.
FEEDER = line_feeder(0.5, 0.5, extra="New Load.z bus1=b kv=4.16 kw=200 kvar=90 model=2")
FEEDER = FEEDER.replace("basekv=4.16", "basekv=4.3")
VOLTS = [cmath.rect(size, -0.2) for size in (2400, 2470, 2350, 2430)]
VOLTAGE = {"key": "voltage", "info": "source_volts"}
COMMAND = {"key": "command", "info": "command_kw"}
BROKER = """import helics, sys
broker = helics.helicsCreateBroker("zmq", "", sys.argv[1])
print("listening", flush=True)
broker.wait_for_disconnect()
"""
OUTPUTS = {"power": "import_va", "lower": "lower_kw", "upper": "upper_kw"}


def free_ports():
    """The first of enough free ports in a row for a broker and its federates.

    They lie below those that the system hands out, which any connection could take before HELICS
    binds them. Tests that run side by side draw from different blocks.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    blocks = range(24_000, 32_000, PORTS)[worker::workers]
    for first in random.SystemRandom().sample(blocks, len(blocks)):
        with ExitStack() as stack, suppress(OSError):
            for port in range(first, first + PORTS):
                stack.enter_context(socket.socket()).bind((LOOPBACK, port))
            return first
    pytest.fail("no block of ports is free")


def options(name, port):
    return {"name": name, "broker_address": f"tcp://{LOOPBACK}", "broker_port": port}


def federated(folder, port, inputs=(VOLTAGE,), outputs=OUTPUTS, helics=(), own=(), **tables):
    entries = [{"key": key, "info": info} for key, info in outputs.items()]
    config = options("feeder", port) | {"subscriptions": inputs, "publications": entries}
    (folder / "federate.json").write_text(json.dumps(config | dict(own)), encoding="utf-8")
    tables = {"time": {"steps": len(VOLTS)}, "storage": [battery(kwh=2000)]} | tables
    return make_scenario(
        folder, FEEDER, helics={"config": "federate.json", **dict(helics)}, **tables
    )


@contextmanager
def process(*arguments):
    """HELICS stays out of this process, where it would clash with pyarrow."""
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as started:
        try:
            yield started
        finally:
            started.kill()


@contextmanager
def broker_alone():
    port = free_ports()
    where = f"--local_interface=tcp://{LOOPBACK} --port={port} --portstart={port + 2}"
    with process("-c", BROKER, f"--federates=2 {where}") as broker:
        assert broker.stdout.readline() == "listening\n"
        yield port, broker


@contextmanager
def federation(volts=VOLTS, **task):
    """Yields the port, and a function that waits for what the other federate heard."""
    with broker_alone() as (port, _):
        task = {"steps": len(VOLTS), "hears": list(OUTPUTS)} | task
        task["options"] = options("grid", port) | {"uninterruptible": True}
        task["volts"] = [(v.real, v.imag) for v in volts]
        with process(PEER, json.dumps(task)) as peer:

            def heard():
                lines = peer.communicate(timeout=60)[0].splitlines()
                rows = [json.loads(line[6:]) for line in lines if line.startswith("heard ")]
                return pd.DataFrame(rows).map(lambda pair: complex(*pair))

            yield port, heard


def test_another_federate_steps_the_voltage_and_hears_the_power_of_plain_opendss(
    tmp_path, plain_opendss
):
    listening = set()

    def discharge(now):
        processes = psutil.Process().children(recursive=True)
        sockets = [one for process in processes for one in process.net_connections()]
        listening.update(one.laddr for one in sockets if one.status == psutil.CONN_LISTEN)
        return {"storage_1": 60 + 30j}

    gridlab_d = {"object": "network_node", "property": "positive_sequence_voltage"}
    with federation() as (port, heard):
        path = federated(tmp_path, port, [VOLTAGE | {"info": json.dumps(gridlab_d)}]).path
        results = run_quietly(cosim.load_scenario(path, {"controller.method": discharge}), None)
        import_va = heard()["power"]
    ours = {address for address in listening if port <= address.port < port + PORTS}
    assert len(ours) >= 4 and {address.ip for address in listening} == {LOOPBACK}
    dss = plain_opendss(tmp_path / "feeder.dss")
    dss("New Generator.g bus1=b kv=4.16 kw=60 kvar=30 vminpu=0.5 vmaxpu=1.5\nSet tolerance=1e-10")
    for volts, found_va in zip(VOLTS, import_va, strict=True):
        dss(f"Edit Vsource.source basekv={abs(volts) * 3**0.5 / 1e3} pu=1\nSolve")
        assert found_va == pytest.approx(-1e3 * complex(*dss.Circuit.TotalPower()), abs=5)
    assert np.ptp(results.steps.actual_kw) > 15
    assert main(["verify", str(results.folder)]) == 0


def test_the_mpc_plans_at_that_voltage_and_delivers_a_reply_to_its_offer(tmp_path):
    with federation(share=1.0) as (port, heard):
        scenario = federated(tmp_path, port, [VOLTAGE, COMMAND], helics={"reply_seconds": 2})
        results, values = run_quietly(scenario, None), heard().map(lambda value: value.real)
    steps = results.steps
    np.testing.assert_array_equal(values[["lower", "upper"]], steps[["lower_kw", "upper_kw"]])
    np.testing.assert_allclose(values["power"] / 1e3, steps.upper_kw, atol=0.05)
    assert set(steps.status) == {"ok"} and results.summary["policy"] == "helics"
    given = {"source_pu": steps.source_pu.tolist()}
    alone = make_scenario(
        tmp_path / "alone",
        FEEDER,
        time={"steps": 4},
        feeder=given,
        operator={"policy": "upper"},
        storage=[battery(kwh=2000)],
    )
    expected = run_quietly(alone, None).summary["benefit"]
    assert results.summary["benefit"] == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_command_holds_until_the_next_and_is_cut_to_the_offer(tmp_path):
    with (
        federation(commands_mw={1: 0.52, 3: 9.0}) as (port, _),
        pytest.warns(cosim.CosimWarning, match="command_kw.*step 3.*nearest bound"),
    ):
        steps = run_quietly(federated(tmp_path, port, [COMMAND]), None).steps
    expected_kw = [steps.base_kw[0], 520, 520, steps.upper_kw[3]]
    np.testing.assert_allclose(steps.actual_kw, expected_kw, atol=0.05)


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("exit", "gives source_volts left before step 2"),
        pytest.param("crash", "within 8 s|federation failed", marks=pytest.mark.slow),
        pytest.param("hang", "did not reach second 7200 within 8 s", marks=pytest.mark.slow),
    ],
)
def test_when_a_federate_dies_the_steps_are_kept_and_go_on(tmp_path, end, message):
    out, tables = tmp_path / "out", {"helics": {"wait_seconds": 8 if end != "exit" else 60}}
    with federation(ends_at=1, end=end) as (port, _), pytest.raises(cosim.RunError) as stop:
        run_quietly(federated(tmp_path, port, **tables), out)
    stop.match(f"({message}).* 2 finished steps")
    with federation() as (port, heard):
        scenario = federated(tmp_path, port)
        steps = cosim.run(scenario, out, resume=True, report=False, progress=False).steps
        np.testing.assert_allclose(
            heard()["power"], 1e3 * (steps.actual_kw + 1j * steps.actual_kvar)
        )
    np.testing.assert_allclose(steps.source_pu, np.abs(VOLTS) * 3**0.5 / 4300)
    assert cosim.load_scenario(out / "scenario.toml").digest == scenario.digest


@pytest.mark.slow
def test_a_publisher_may_leave_if_its_input_is_optional(tmp_path):
    with federation(ends_at=1, end="exit") as (port, _):
        scenario = federated(tmp_path, port, [VOLTAGE | {"connection_optional": True}])
        source_pu = run_quietly(scenario, None).steps.source_pu
    np.testing.assert_allclose(source_pu * 4300 / 3**0.5, [2400, 2470, 2470, 2470])


@pytest.mark.slow
def test_a_missing_broker_or_federate_is_named_after_the_wait(tmp_path):
    with socket.socket() as ours, socket.socket() as next_to_it:  # held, and answering nothing
        ours.bind((LOOPBACK, port := free_ports()))
        next_to_it.bind((LOOPBACK, port + 1))
        with pytest.raises(cosim.RunError, match="could not join a broker within 1 s"):
            run_quietly(federated(tmp_path, port, helics={"wait_seconds": 1}), None)
    with (
        broker_alone() as (port, _),
        pytest.raises(cosim.RunError, match="did not start within 4 s"),
    ):
        run_quietly(federated(tmp_path, port, helics={"wait_seconds": 4}), None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The code of")
def test_a_broker_that_is_killed_ends_the_run(tmp_path):
    with broker_alone() as (port, broker):
        task = {"options": options("grid", port), "steps": 4, "hears": ["power"], "volts": []}
        path = federated(tmp_path, port, helics={"wait_seconds": 8}).path
        killing = {"controller.method": lambda now: broker.kill() if now.step == 1 else None}
        with process(PEER, json.dumps(task)), pytest.raises(cosim.RunError, match="2 finished"):
            run_quietly(cosim.load_scenario(path, killing), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volts", "keys", "message"),
    [
        ([2.4 + 0j], {}, "source_volts is 2.4 at step 0.*2482.61 V"),
        (VOLTS, {"inputs": [VOLTAGE | {"key": "volts"}]}, 'no federate publishes "volts"'),
        (VOLTS, {"outputs": OUTPUTS | {"v": "v_min"}}, 'no "v_min".*v_min_pu'),
        (VOLTS, {"own": {"period": 7}}, "granted 3605"),
    ],
)
def test_a_federation_that_does_not_fit_stops_the_run(tmp_path, volts, keys, message):
    with federation(volts) as (port, _), pytest.raises(cosim.CosimError, match=message):
        run_quietly(federated(tmp_path, port, **keys), None)


UNIT = {"name": "unit", "max_mw": 10, "cost_per_mwh": 20}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": [{"key": "v"}]}, r"subscriptions\[0\].info: missing"),
        ({"inputs": [VOLTAGE | {"info": "source_volt"}]}, 'is no input.*"source_volts"'),
        ({"inputs": [VOLTAGE, VOLTAGE | {"info": "source_pu"}]}, "Keep one"),
        ({"inputs": [COMMAND | {"unit": "MW"}]}, 'in kW, not "MW"'),
        ({"own": {"endpoints": [{"key": "e"}]}}, "only values"),
        ({"helics": {"config": "federat.json"}}, "helics.config: there is no file"),
        ({"helics": {"reply_seconds": 2}}, "reply_seconds.*command_kw"),
        ({"inputs": [COMMAND], "helics": {"reply_seconds": 3600}}, "shorter than a step"),
        ({"inputs": [COMMAND], "controller": {"method": "passive"}}, "makes offers"),
        ({"inputs": [COMMAND], "controller": {"offers": False}}, "makes offers"),
        ({"controller": {"method": "optimum"}}, "cannot foresee"),
        ({"inputs": [COMMAND], "controller": {"commit_steps": 2}}, "commit_steps"),
        ({"inputs": [COMMAND], "operator": {"policy": "upper"}}, "operator.policy"),
        (
            {"operator": {"policy": "dispatch", "demand_mw": 1, "generators": [UNIT]}},
            "power system",
        ),
    ],
)
def test_mistakes_show_when_the_scenario_is_loaded(tmp_path, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        federated(tmp_path, 0, **keys)


def test_the_file_may_have_comments_or_be_toml_and_only_one_feeder_takes_it(tmp_path):
    texts = {
        "a.json": '{// ours\r\n"name": "a//b", /* x */ "inputs": [{"info": "source_pu"}]}',
        "a.toml": 'name = "a//b"\n[[inputs]]\ninfo = "source_pu"',
    }
    digests = set()
    for name, text in texts.items():
        (tmp_path / name).write_text(text, encoding="utf-8-sig")
        path = write_scenario(tmp_path, helics={"config": name}, storage=[battery()])
        digests.add(cosim.load_scenario(path).digest)
    assert len(digests) == 1
    with pytest.raises(cosim.InputError, match="helics: an environment"):
        cosim.make_env(path)
    with pytest.raises(cosim.InputError, match=r"helics.*a run for each"):
        cosim.load_scenario("td", {"helics.config": str(tmp_path / "a.toml")})


@pytest.mark.slow
def test_the_example_of_the_manual(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path / "example")
    file = tmp_path / "example/federate.json"
    file.write_text(file.read_text("utf-8").replace("23404", str(free_ports())), "utf-8")
    monkeypatch.chdir(tmp_path)
    with process("example/transmission.py") as grid:
        assert main(["run", "tiny", "--set", "helics.config=example/federate.json"]) == 0
        printed = grid.communicate(timeout=60)[0]
    steps = cosim.load_results("results/tiny").steps
    assert all(f"step {row.step}: {row.actual_kw:.1f} kW" in printed for row in steps.itertuples())
    assert steps.source_pu.nunique() == 12 and steps.delivered.all()
