"""Advice from the logs of a loop that is written here, and whose lag and delay the plant lacks."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy.linalg import expm
from scipy.optimize import minimize

from qcodesign.agents import Tuner, advise
from qcodesign.envs import Cost, Plant, Steps, Uncertain
from qcodesign.evaluation import margins

w, z, u, r, kp, ki, inertia = sympy.symbols("w z u r kp ki inertia")
STEP, ROWS, EFFORT = 0.01, 500, 1e-3
PLANT = Plant(
    states=[w, z],
    dynamics=[(u - 0.5 * w) / inertia, ki * (r - w)],
    controller_states=[z],
    parameters={inertia: Uncertain(0.5, (0.1, 2))},
    references={r: Steps([(0, 1), (3.5, 0.5)])},
    control={u: kp * (r - w) + z},
    gains={kp: (0.05, 100), ki: (0.05, 500)},
    lyapunov=(r - w) ** 2,
    error=[r - w],
    equilibrium=[r, r / 2],
    initial_state=[0, 0],
    sample_time=STEP,
    interval=0.5,
    duration=ROWS * STEP,
    cost=Cost(effort=EFFORT, decay=0, positivity=0),
)
TRANSITION = expm(
    STEP * np.array([[-0.5 / 0.3, 1 / 0.3, 0, -1 / 0.3], [0, -25, 25, 0], *[[0] * 4] * 2])
)
LOW_GAINS = [0.4, 0.6]


def run_loop(gains, seed=100, noise=0.01, inputs=None, integral=0.0, delay=2):
    """Return the cost and the log. The torque has a delay and a lag, and a load steps at 2 s."""
    errors = noise * np.random.default_rng(seed).standard_normal(ROWS)
    state, commands, cost, rows = np.zeros(2), [0.0] * delay, 0.0, []
    for row in range(ROWS):
        measured, reference = state[0] + errors[row], 1.0 if row < 350 else 0.5
        feedback = gains[0] * (reference - measured) + integral
        commands.append(feedback if inputs is None else inputs[row])
        integral += STEP * gains[1] * (reference - measured)
        rows.append([STEP * row, measured, commands[-1], reference])
        load, previous = 0.8 * (row >= 200 and inputs is None), state[0]
        state = TRANSITION[:2] @ [*state, commands.pop(0), load]
        cost += STEP * ((reference - (previous + state[0]) / 2) ** 2 + EFFORT * commands[-1] ** 2)
    return cost, dict(zip(["time", "w", "u", "r"], np.transpose(rows), strict=True))


@functools.cache
def compute_min_cost():
    return minimize(lambda x: run_loop(np.exp(x))[0], [1, 2], method="Nelder-Mead", tol=0.02).fun


@pytest.mark.parametrize("seed", [100, pytest.param(101, marks=pytest.mark.slow)])
def test_one_log_reduces_the_cost_and_two_approach_the_optimum(seed):
    cost, log = run_loop(LOW_GAINS, seed)
    first = Tuner(PLANT, LOW_GAINS, seed=seed).advise(log)
    new_cost, second_log = run_loop(first.new, seed + 10)
    assert new_cost < 0.5 * cost and (first.new <= 10.001 * np.array(LOW_GAINS)).all()
    assert (first.old_cost, first.new_cost) == pytest.approx((cost, new_cost), rel=0.15)
    assert "Unmodelled input delay and lag" in str(first)
    second = advise(PLANT, [log, second_log], first.gains, seed=seed)
    assert run_loop(second.new, seed + 20)[0] < 1.15 * compute_min_cost()


def test_old_gains_and_integrator_state_are_recovered_from_the_log():
    _, log = run_loop([2.0, 3.0], integral=1.5)
    advice = advise(PLANT, log)
    assert advice.old == pytest.approx([2, 3], rel=1e-3)
    assert not advice.fit.excluded_rows
    assert np.std(advice.responses["old"].outputs["w"] - log["w"]) < 0.03
    labels = [line.get_label() for line in advice.plot().axes[0].lines]
    assert labels == ["old gains", "new gains", "r"]
    assert len(replace(advice, old_cost=np.inf).plot().axes[0].lines) == 2
    np.testing.assert_array_equal(advise(PLANT, log).new, advice.new)


def test_a_noisy_log_justifies_a_shorter_step():
    rows = slice(60)
    precise, noisy = (
        advise(
            PLANT,
            {name: part[rows] for name, part in run_loop(LOW_GAINS, noise=noise)[1].items()},
            LOW_GAINS,
        )
        for noise in (0.001, 0.3)
    )
    assert noisy.unvalidated_design[0] < 0.7 * precise.new[0]
    assert run_loop(noisy.unvalidated_design)[0] <= run_loop(LOW_GAINS)[0]


def test_an_open_loop_log_gives_gains_that_keep_the_required_margins():
    _, log = run_loop(LOW_GAINS, inputs=np.random.default_rng(100).uniform(-1, 1, 25).repeat(20))
    del log["r"]
    unconstrained, constrained = (
        advise(replace(PLANT, margins=limit), log) for limit in ({}, {"sensitivity": 1.25})
    )
    assert unconstrained.old is None and list(unconstrained.responses) == ["new"]
    assert run_loop(unconstrained.new)[0] < 0.5 * run_loop(LOW_GAINS)[0]
    assert margins(constrained.fit.plant, constrained.new).sensitivity < 1.27
    assert margins(unconstrained.fit.plant, unconstrained.new).sensitivity > 1.3


@pytest.mark.slow
def test_design_accounts_for_a_long_unmodelled_delay():
    cost, log = run_loop(LOW_GAINS, delay=30)
    advice = advise(PLANT, log, LOW_GAINS)
    assert sum(value for value, _ in advice.fit.unmodelled.values()) == pytest.approx(0.34, rel=0.1)
    assert advice.new_cost == pytest.approx(run_loop(advice.new, delay=30)[0], rel=0.1)
    assert advice.new_cost < 0.95 * cost


def test_invalid_arguments_raise_value_error():
    log = run_loop(LOW_GAINS)[1]
    with pytest.raises(ValueError, match="gains and a sample_time"):
        advise(replace(PLANT, sample_time=None), log)
    with pytest.raises(ValueError, match="start"):
        advise(PLANT, log, [1000, 1])
    with pytest.raises(ValueError, match=r"speed must be from 0\.2 to 5"):
        advise(PLANT, log, speed=0)
