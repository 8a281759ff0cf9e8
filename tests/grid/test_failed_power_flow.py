"""A power flow that fails names the step, the feeder, and whose it was."""

import pytest
from cases import battery, line_feeder, run_case

import cosim

WEAK = line_feeder(r_ohm=1, x_ohm=2)  # it can carry about 2.7 MW
STAY = {"bus": "b", "arrival": "10:00", "departure": "22:00", "kwh": 9000, "arrival_kwh": 900}


@pytest.mark.parametrize(
    ("whose", "method", "keys"),
    [
        ("its passive twin", "ac", {"kw": 6000, "due_kwh": 7000}),
        (
            "the plant",
            "passive",
            {"kw": 100, "due_kwh": 1000, "plant": {"kw": 6e3, "due_kwh": 7e3}},
        ),
    ],
)
def test_it_is_named(tmp_path, whose, method, keys):
    tables = {"controller": {"method": method, "horizon_steps": 13}, "operator": {"policy": "base"}}
    with pytest.raises(cosim.RunError, match=f'^step 1, feeder "case", in {whose}.* not converge'):
        run_case(tmp_path, WEAK, ev=[STAY | keys], **tables)


def test_a_forecast_without_a_solution_is_the_controller_s(tmp_path):
    tables = {"controller": {"horizon_steps": 1}, "forecast": {"load": [1, 30]}}
    with pytest.raises(cosim.RunError, match=r"^step 1, feeder .case., in the controller's model"):
        run_case(tmp_path, WEAK, storage=[battery()], **tables)
