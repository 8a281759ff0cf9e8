"""Inspects everything that mosaik hands to the aggregator and to the facilities."""

import json
import pickle
import struct
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from cases import battery, building, flexible_load, make_scenario, pv, run_quietly

from cosim.distributed.facilities import share_out
from cosim.simulators.participant import Participant
from cosim.world import control_wiring

DEVICES = {
    "pv": [pv(name="roof", kw=101.137, kva=113.291, curtailment_cost_per_mwh=7.3171)],
    "storage": [
        battery(name="big", kw=83.117, kwh=217.713, initial_soc=0.43717, wear_cost_per_mwh=11.317),
        battery(name="small", kw=23.713, kwh=61.371, initial_soc=0.61731),
    ],
    "hvac": [building(name="hall", kw=47.311, capacity_kwh_per_c=9.7131, initial_c=23.3173)],
    "flexible_load": [flexible_load(name="pump", min_kw=11.713, max_kw=37.131)],
}
SECRETS = [
    value
    for tables in DEVICES.values()
    for table in tables
    for value in table.values()
    if isinstance(value, float)
]


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """Each simulator's requests by its class, with two facility simulators in this process."""
    folder, seen = tmp_path_factory.mktemp("privacy"), defaultdict(list)
    scenario = make_scenario(folder, **DEVICES, controller={"coordination": "admm"})

    def spying(name):
        method = getattr(Participant, name)

        def call(simulator, *arguments, **keywords):
            seen[simulator].append((name, arguments, keywords))
            return method(simulator, *arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("init", "step"):
            patch.setattr(Participant, name, spying(name))
        patch.setattr(control_wiring, "share_out", lambda fleet, _: share_out(fleet, 5))
        results = run_quietly(scenario, folder / "out")
    by_class = defaultdict(list)
    for simulator, requests in seen.items():
        by_class[type(simulator).__name__].append(requests)
    return scenario, results, by_class


def start_parameters(requests):
    (parameters,) = (keywords for name, _, keywords in requests if name == "init")
    return parameters


def messages(requests):
    for name, arguments, _ in requests:
        for mail in arguments[1].values() if name == "step" else ():
            for attribute, by_sender in mail.items():
                for sender, payload in by_sender.items():
                    yield sender.partition("-")[0], attribute, json.loads(json.dumps(payload))


def numbers(payload):
    if isinstance(payload, dict | list):
        items = payload.values() if isinstance(payload, dict) else payload
        return [number for item in items for number in numbers(item)]
    return [payload] if isinstance(payload, float) else []


def secrets_in(value):
    data = pickle.dumps(value)
    forms = (lambda s: struct.pack(">d", s), lambda s: struct.pack("<d", s), lambda s: b"%r" % s)
    return {secret for secret in SECRETS if any(form(secret) in data for form in forms)}


def test_the_aggregator_starts_without_any_device_parameter(traffic):
    scenario, _, by_class = traffic
    (requests,) = by_class["AggregatorSimulator"]
    assert secrets_in(scenario) == set(SECRETS)
    assert secrets_in(start_parameters(requests)) == set()
    assert "ControllerSimulator" not in by_class


def test_only_trajectories_reach_the_aggregator_from_the_facilities(traffic):
    _, results, by_class = traffic
    received = list(messages(by_class["AggregatorSimulator"][0]))
    assert {(sender, attribute) for sender, attribute, _ in received} == {
        ("Operator", "prices"),
        ("Operator", "command"),
        ("Feeder", "feeder_measurement"),
        ("Facilities", "trajectories"),
    }
    answers = [payload for sender, _, payload in received if sender == "Facilities"]
    assert len(answers) == 5 * len(results.table("convergence"))
    for answer in map(np.array, answers):  # p and q, by trajectory, step and port, and no more
        assert answer.dtype == float and answer.ndim == 4
        assert answer.shape[0] == 2 and answer.shape[3] == 3

    observed = [payload for *_, payload in messages(by_class["ObserverSimulator"][0])]
    costs = [e[0] for ledger in observed for e in ledger if len(e) == 2 and abs(e[0]) > 1e-3]
    states = results.states[["energy_kwh", "indoor_c"]].stack().dropna().tolist()
    assert costs and states
    heard = set(numbers([payload for *_, payload in received]))
    assert not heard & {*SECRETS, *costs, *states}


def test_a_facility_learns_nothing_of_the_others(traffic):
    scenario, _, by_class = traffic
    assert len(by_class["FacilitySimulator"]) == 5
    for requests in by_class["FacilitySimulator"]:
        own = start_parameters(requests)["scenario"]
        (device,) = own.fleet.devices
        assert secrets_in(own) == secrets_in(device) != set()
        assert secrets_in(replace(own, fleet=scenario.fleet)) == set(SECRETS)
        for _, attribute, payload in messages(requests):
            if attribute == "device_measurement":
                assert set(payload["states"]) == {device.kind}
                assert all(len(values) == 1 for values in payload["states"][device.kind].values())
            elif attribute == "request":
                assert np.shape(payload["signal"]["price"])[-1] == len(device.ports)
                if problem := payload["problem"]:
                    terms = [*problem["minimize"], *problem["subject_to"]]
                    assert not {"EnergyCost", "Tracking"} & {term["class name"] for term in terms}
                    for options_kw in filter(None, (term.get("options_kw") for term in terms)):
                        assert np.shape(options_kw)[-1] == len(device.ports)
