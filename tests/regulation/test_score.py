"""PJM's score against closed forms."""

import numpy as np
import pytest

from cosim.regulation.score import pjm_scores

SECONDS = np.arange(0, 3600, 10)


def sine(period_s=600, late_s=0, seconds=SECONDS):
    return 100 * np.sin(2 * np.pi * (seconds - late_s) / period_s)


def score(asked, given):
    return pjm_scores([np.array([asked, given])])


def test_a_perfect_response_scores_one():
    assert score(sine(), sine()) == pytest.approx((1, 1, 1, 1))


def test_a_weak_response_loses_only_precision():
    assert score(sine(), 0.7 * sine()) == pytest.approx((0.7, 1, 1, 0.9))


@pytest.mark.parametrize("late_s", [10, 60, 150])
def test_a_delay_costs_its_share_of_five_minutes(late_s):
    noise = np.random.default_rng(0).standard_normal(400)
    found = score(noise[30:390], noise[30 - late_s // 10 : 390 - late_s // 10])
    assert found.correlation_score == pytest.approx(1)
    assert found.delay_score == pytest.approx(1 - late_s / 300)


def test_the_precision_of_a_late_sine():
    """sin(x) - sin(x - a) is a sine of size 2 sin(a / 2)."""
    expected = 1 - 2 * np.sin(np.pi * 20 / 600)
    assert score(sine(), sine(late_s=20)).precision_score == pytest.approx(expected, abs=1e-3)


def test_the_correlation_with_a_second_harmonic():
    """Two sines that are orthogonal over the window: r = 1 / sqrt(1 + a squared)."""
    found = score(sine(300), sine(300) + 0.5 * sine(150))
    assert (found.correlation_score, found.delay_score) == pytest.approx((1 / np.sqrt(1.25), 1))


def test_no_response_scores_nothing_and_the_opposite_no_precision():
    assert score(sine(), 0 * sine()) == pytest.approx((0, 0, 0, 0))
    assert score(sine(), -sine()).precision_score == 0


def test_a_flat_signal_is_judged_by_slopes():
    flat = np.full(360, 100.0)
    assert score(flat, flat) == pytest.approx((1, 1, 1, 1))
    assert score(flat, flat - SECONDS / 30).correlation_score == pytest.approx(0.9)


def test_each_hour_is_scored_by_its_own_mean_and_an_idle_one_not_at_all():
    asked = np.r_[sine(), 0.1 * sine(), 0 * sine()]
    given = np.r_[sine(), 0.05 * sine(), 0 * sine()]
    assert score(asked, given).precision_score == pytest.approx((1 + 0.5) / 2)


def test_the_pieces_may_be_cut_anywhere():
    generator = np.random.default_rng(1)
    both = np.cumsum(generator.standard_normal(1200)) + generator.standard_normal((2, 1200))
    cut = np.split(both, [0, 7, 360, 419, 420, 1111], axis=1)
    assert pjm_scores(cut) == pytest.approx(pjm_scores([both]))


def test_what_cannot_be_scored_is_none():
    assert score(0 * sine(), sine()) == (None,) * 4
    assert score(sine()[:59], sine()[:59]) == (1, None, None, None)
    assert score(sine()[:60], sine()[:60]) == pytest.approx((1, 1, 1, 1))
