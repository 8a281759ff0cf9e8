"""What a run with ticks says of itself: in its verdict, its report, and beside other runs."""

import numpy as np
import pytest
from cases import LOAD_KW, battery
from ticked_cases import TICKS, by_tick, run_ticked, ticked, wave

import cosim
from cosim.regulation.resolution import hidden_by_ticks
from cosim.report.power import plot_interval
from cosim.report.run import page

pytestmark = pytest.mark.filterwarnings("ignore:.*scores may be too high")
UNEVEN = np.resize([1.0, 0.5], 16 * TICKS)  # by half ticks, so each is 0.25 from a mean of 0.75


@pytest.mark.parametrize(
    ("overrides", "hidden"),
    [
        ({}, {}),
        ({"operator.signal": by_tick(UNEVEN, 5)}, {"averaged_signal_share": 1 / 3}),
        ({"operator.signal": by_tick(1 - UNEVEN / 100, 5)}, {}),
        ({"feeder.load": by_tick(UNEVEN, 5)}, {"averaged_swing_share": 1}),
        ({"feeder.load": by_tick(UNEVEN, 150)}, {}),
        ({"storage.0.response_s": 10}, {"shortened_lag_s": 10 - 10 / (np.e - 1)}),
        ({"storage.0.plant": {"response_s": 1}}, {"shortened_lag_s": 1}),
        ({"storage.0.response_s": 10, "time.tick_seconds": 2}, {}),
        ({"storage.0.response_s": 0.1}, {}),
    ],
)
def test_what_the_ticks_hide_is_measured(tmp_path, overrides, hidden):
    assert hidden_by_ticks([ticked(tmp_path, overrides)]) == pytest.approx(hidden, rel=1e-3)


def test_a_flattered_score_has_a_caveat(tmp_path):
    coarse = {"operator.signal": by_tick(UNEVEN), "time.tick_seconds": 20}
    text = run_ticked(tmp_path, coarse).describe()
    assert "PJM score 1.000" in text
    assert "Ticks of 20 s average away 33% of the signal and are longer than PJM's sample" in text


@pytest.mark.slow
def test_a_sweep_ranks_no_case_if_their_ticks_differ(tmp_path):
    path = ticked(tmp_path, operator={"policy": "uniform"}).path
    with pytest.warns(cosim.CosimWarning) as caught:
        results = cosim.sweep(path, {"time.tick_seconds": [10, 60]}, workers=1, progress=False)
    said = " ".join(str(one.message) for one in caught)
    assert "different ticks" in said
    assert "Case 1: Ticks of 60 s" in said
    assert results.ranking["rank"].isna().all()
    assert "different ticks" in results.describe()
    assert "The best" not in (results.folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    overrides = {"operator.signal": wave(40), "operator.copies": 2}
    return run_ticked(tmp_path_factory.mktemp("slow"), overrides, storage=[battery(delay_s=20)])


def test_the_trouble_that_the_verdict_points_to_is_below(slow):
    assert "below the 0.75 that PJM asks" in slow.describe().partition("see below")[2]


@pytest.mark.filterwarnings("ignore:.*missed 3 commands")
def test_the_peak_of_a_comparison_is_a_ticks(slow):
    peaks_kw = cosim.compare({"a": slow, "b": slow}, report=False).runs.peak_import_kw
    assert peaks_kw.tolist() == pytest.approx([2 * (LOAD_KW + 100)] * 2, abs=0.05)


def test_the_report_shows_misses_that_cancel(slow):
    shown = next(one for one in plot_interval(slow, "case").data if "miss" in (one.name or ""))
    assert shown.y[:3] == pytest.approx(slow.steps.miss_kw.to_numpy(), rel=1e-4)
    assert "counted tick by tick" in page(slow).sections[0].items[0].caption
