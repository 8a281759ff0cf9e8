"""The verdict says when the money depends on how the study was framed, on terminal and page."""

import pytest
from cases import battery, run_case, run_quietly

import cosim
from cosim.report.run import overview

NO_RESERVE = {"reg_up_price": 0, "reg_down_price": 0}


def arbitrage(folder, prices, steps, controller, **tables):
    usual = {"storage": [battery(initial_soc=0, wear_cost_per_mwh=1)], "format": 2}
    return run_case(
        folder, time={"steps": steps}, market={"energy_price": prices} | NO_RESERVE,
        controller=controller, operator={"policy": "base"}, **usual | tables,
    )  # fmt: skip


def caveats(results):
    """They leave the verdict green, and the terminal shows what the page does."""
    verdict = overview(results).verdict
    texts = [finding.text for finding in verdict.findings if finding.is_caveat]
    assert verdict.level == "good"
    assert all(text in results.describe() for text in [verdict.text, *texts])
    return " ".join(texts)


def test_charging_for_a_peak_after_the_run_is_named_with_its_worth(tmp_path):
    prices, four = [20, 20, 100, 100, 100], {"horizon_steps": 4}
    cut_short = arbitrage(tmp_path / "cut", prices, 2, four)
    assert cut_short.summary["benefit"] == pytest.approx(-0.2, abs=0.01)  # the wear
    assert "left at the end decides the benefit" in caveats(cut_short)
    assert "3 h past the run's end" in caveats(cut_short) and "about 15.80" in caveats(cut_short)
    assert caveats(arbitrage(tmp_path / "whole", prices[:4], 4, four)) == ""


def test_plans_that_give_the_end_no_value_are_named(tmp_path):
    free = {"horizon_steps": 2, "end_energy": "free"}
    results = arbitrage(tmp_path, [40, 40], 2, free, storage=[battery(wear_cost_per_mwh=1)])
    assert "0.1 MWh less" in caveats(results) and "plans valued it at 0.00" in caveats(results)


@pytest.mark.parametrize(
    ("prices", "horizon", "is_short"),
    [([20, 90] * 3, 2, True), ([20, 90] * 3, 4, False), ([40] * 6, 2, False)],
)
def test_a_horizon_shorter_than_a_batterys_cycle_is_named(tmp_path, prices, horizon, is_short):
    text = caveats(arbitrage(tmp_path, prices, 6, {"horizon_steps": horizon}))
    assert ("too short for the batteries, which take 4 h" in text) == is_short


def test_a_margin_that_nobody_pays_for_names_the_key_that_drops_it(tmp_path):
    def run(name, load_error, **controller):
        forecast, controller = {"load_error": load_error}, {"horizon_steps": 4} | controller
        return arbitrage(tmp_path / name, [20, 20, 90, 90], 4, controller, forecast=forecast)

    careful, plain, exact = run("a", 0.1), run("b", 0.1, offers=False), run("c", 0)
    assert careful.summary["benefit"] < plain.summary["benefit"] - 1
    named = ["controller.offers = false" in one.describe() for one in (careful, plain, exact)]
    assert named == [True, False, False]


@pytest.mark.parametrize("load_error", [0, 0.01])
def test_copies_that_share_a_forecast_error_are_named(load_error):
    changes = {"time.steps": 1, "controller.horizon_steps": 1, "operator.events": []}
    changes |= {"feeders.homes.copies": 4, "feeders.homes.forecast.load_error": load_error}
    text = run_quietly(cosim.load_scenario("td", changes), None).describe()
    assert ("4 copies together err about 2 times" in text) == bool(load_error)
