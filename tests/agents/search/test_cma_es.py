"""The CMA-ES driver: convergence, choices and the stopping rules."""

import numpy as np
import pytest

from qcodesign.agents.search.cma_es import run_cma_es

OPTIMUM = np.array([0.3, 0.9])


def compute_scores(points):
    return ((points - OPTIMUM) ** 2).sum(axis=1)


def run_from_center(choice_sizes=(0, 0), **options):
    rng = np.random.default_rng(0)
    return run_cma_es(compute_scores, np.full(2, 0.5), 0.2, np.array(choice_sizes), rng, **options)


@pytest.mark.parametrize("choice_sizes", [(0, 0), (0, 5)], ids=["continuous", "mixed"])
def test_run_converges_inside_unit_cube(choice_sizes):
    generations = run_from_center(choice_sizes, max_evaluations=600)
    points = np.vstack([generation.points for generation in generations])
    assert points.min() >= 0 and points.max() <= 1
    assert points[compute_scores(points).argmin()] == pytest.approx(OPTIMUM, abs=1e-3)


@pytest.mark.parametrize(("max_evaluations", "expected"), [(-1, 0), (0, 0), (16, 2), (17, 3)])
def test_no_generation_starts_at_evaluation_limit(max_evaluations, expected):
    assert len(run_from_center(population_size=8, max_evaluations=max_evaluations)) == expected


def test_callback_stops_run():
    assert len(run_from_center(should_stop=lambda generations: len(generations) == 3)) == 3
