import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qcodesign.evaluation.benchmark.reporting.statistics import (
    bootstrap_statistic,
    compute_interquartile_mean,
    compute_mean,
    compute_paired_ratios,
    compute_win_scores,
)

COST_STRATEGY = st.floats(0, 1e9) | st.just(np.inf)


@given(st.lists(COST_STRATEGY, min_size=1, max_size=40))
def test_interquartile_mean_matches_scipy_trimmed_mean(values):
    assert compute_interquartile_mean(np.array(values)) == pytest.approx(
        stats.trim_mean(values, 0.25)
    )


def test_interval_matches_scipy_bootstrap():
    rng = np.random.default_rng(0)
    values = rng.lognormal(size=40)
    expected = stats.bootstrap(
        (values,),
        lambda v, axis: stats.trim_mean(v, 0.25, axis),
        n_resamples=100_000,
        method="percentile",
        rng=rng,
    )
    # One interval's bounds vary by a few percent, as much as a wrong level would move them.
    bounds = np.mean(
        [
            bootstrap_statistic([values[None]], compute_interquartile_mean, rng)[1:]
            for _ in range(30)
        ],
        0,
    )
    np.testing.assert_allclose(bounds, expected.confidence_interval, rtol=0.02)


def test_bootstrap_resamples_policies_as_clusters():
    nested = np.repeat([[1.0], [2.0], [3.0]], 100, axis=1)
    rng = np.random.default_rng(0)
    assert bootstrap_statistic([nested], compute_mean, rng) == (2, 1, 3)
    assert bootstrap_statistic([nested.reshape(1, -1)], compute_mean, rng).low > 1.85


def test_environments_are_not_resampled():
    strata = [np.full((1, 5), 1.0), np.full((1, 5), 3.0)]
    assert bootstrap_statistic(strata, compute_mean, np.random.default_rng(0)) == (2, 2, 2)


def test_single_episode_has_no_interval_and_failures_give_no_nan():
    rng = np.random.default_rng(0)
    assert bootstrap_statistic([np.ones((1, 1))], compute_mean, rng) == (1, None, None)
    assert bootstrap_statistic(
        [np.array([[1, 1, 1, np.inf]])], compute_interquartile_mean, rng
    ) == (1, 1, np.inf)


def test_ratios_are_paired_and_failures_stay_infinite():
    costs, reference = np.array([[2, 30, np.inf, 5, 0]]), np.array([[1, 10, np.inf, np.inf, 0]])
    assert compute_paired_ratios(costs, reference).tolist() == [[2, 3, np.inf, 0, 1]]


def test_win_scores_are_paired_by_seed():
    costs = np.array([[1, 100, 7.0001, np.inf, np.inf]])
    other_costs = np.array([[2, 101, 7, 1e12, np.inf]])
    assert compute_win_scores(costs, other_costs).ravel().tolist() == [1, 1, 0.5, 0, 0.5]


@given(
    st.lists(COST_STRATEGY, min_size=6, max_size=6), st.lists(COST_STRATEGY, min_size=9, max_size=9)
)
def test_win_probabilities_of_two_agents_sum_to_one(first, second):
    first, second = np.reshape(first, (2, 3)), np.reshape(second, (3, 3))
    assert compute_win_scores(first, second).mean() + compute_win_scores(
        second, first
    ).mean() == pytest.approx(1)
