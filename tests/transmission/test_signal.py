import numpy as np
import pandas as pd
import pytest
from cases import battery, run_case
from pytest import approx

from cosim.report.system import findings, sections

FREE_ENERGY = {"energy_price": 0}


def test_plus_one_is_the_least_import_and_the_score_counts_the_miss(tmp_path):
    results = run_case(
        tmp_path,
        storage=[battery(kwh=2000, plant={"kw": 50})],
        time={"steps": 4},
        market=FREE_ENERGY,
        operator={"policy": "signal", "signal": [1, -1, 0.5, 0]},
    )
    assert list(results.steps["command_kw"]) == approx([200, 400, 250, 300], abs=0.1)
    assert results.summary["tracking_score"] == approx(1 - (50 + 50) / 250, abs=1e-3)
    assert findings(results)[0].level == "warning"
    assert sections(results)[0].items[0].name == "signal"


@pytest.mark.parametrize(
    ("centre", "command_kw", "score"), [("base", 200, None), ("middle", 250, 1)]
)
def test_a_base_at_its_bound_has_no_room_but_the_middle_has(tmp_path, centre, command_kw, score):
    results = run_case(
        tmp_path,
        storage=[battery(kwh=2000)],
        time={"steps": 1},
        market={"energy_price": 100},
        operator={"policy": "signal", "signal": 0.5, "signal_centre": centre},
    )
    assert results.steps["command_kw"][0] == approx(command_kw, abs=0.1)
    assert results.summary["tracking_score"] == approx(score, abs=1e-3)


def test_regd_is_followed_every_two_seconds(tmp_path, shared):
    file = shared / "data/series/pjm_regd/pjm_regd_2020-07-22.csv"
    results = run_case(
        tmp_path,
        storage=[battery()],
        time={"steps": 20, "step_minutes": 2 / 60},
        market=FREE_ENERGY,
        operator={"policy": "signal", "signal": {"file": str(file), "start": 3600}},
    )
    recorded = pd.read_csv(file, index_col="second")["regd"].loc[3600:3638].to_numpy()
    assert np.ptp(recorded) > 0.05
    assert list(results.steps["actual_kw"]) == approx(300 - 100 * recorded, abs=0.2)
    assert results.summary["tracking_score"] > 0.99
