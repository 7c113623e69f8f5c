"""Every optimising agent satisfies a plant's margins, or minimises and reports the violation."""

import dataclasses

import control
import numpy as np
import pytest
import sympy

from qcodesign.agents import make_agent, tune_constant
from qcodesign.agents.design.constraints.margins import MarginConstraint, sample_plausible_plants
from qcodesign.agents.estimation import input_filter
from qcodesign.agents.estimation.belief import Belief
from qcodesign.agents.estimation.model import EstimationModel
from qcodesign.envs import Change, Cost, Plant, Scenario, Uncertain, make_env
from qcodesign.evaluation import margins

x, u, k, b, a = sympy.symbols("x u k b a")
PLANT = Plant(
    states=[x],
    dynamics=[a * x + b * u],
    parameters={a: 0.0, b: Uncertain(1.0, (0.5, 2))},
    control={u: -k * x},
    gains={k: (1, 100)},
    sample_time=0.01,
    delay=0.01,
    lyapunov=x**2,
    error=[x],
    initial_state=[0.1],
    cost=Cost(effort=1e-6, decay=0, positivity=0),
    interval=0.5,
    duration=4.0,
    margins={"sensitivity": 1.4},
)
NOISE = {"process_noise": 1.0, "correlation_time": 0.1, "sensor_noise": 1e-4, "noise": 1e-4}
JUMP = Scenario(changes=[Change(2.0, {"b": 1.5})], **NOISE)


def record_peak_sensitivities(env, agent):
    (obs, info), peaks, done = env.reset(seed=0), [], False
    agent.reset(0)
    while not done:
        obs, _, _, done, info = env.step(agent.act(obs, info))
        peaks.append(info["margins"]["sensitivity"])
    return np.array(peaks)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("quantum", {}),
        ("quantum", {"mode": "conditional"}),
        ("cma", {"mode": "supervisory"}),
        ("linearised", {"model": "true"}),
    ],
)
def test_agent_with_true_model_reaches_margin_limit(name, options):
    env = make_env(PLANT, scenario=JUMP)
    peaks = record_peak_sensitivities(env, make_agent(name, env, 0, start=[10], **options))
    assert peaks.max() <= 1.4 and peaks[[0, -1]].min() > 1.3


def test_margin_constraint_is_active():
    env = make_env(PLANT, scenario=JUMP, margins={"sensitivity": 50})
    assert record_peak_sensitivities(env, make_agent("quantum", env, 0, start=[10])).min() > 1.7


def test_identifying_agent_satisfies_margins_with_hidden_delay():
    env = make_env(PLANT, scenario=NOISE | {"hidden_delay": 0.02})
    agent = make_agent("quantum-identified", env, 0, start=[10])
    assert 1.2 < np.median(record_peak_sensitivities(env, agent)[2:]) < 1.4
    design = agent.last_decision.params
    estimated = margins(env, design, over=agent)
    assert estimated.sensitivity == pytest.approx(1.4, rel=0.1)  # on independent samples
    assert margins(PLANT, design).sensitivity < 1.25


def test_gradient_agent_returns_to_feasible_margins():
    env = make_env(PLANT, scenario=NOISE)
    peaks = record_peak_sensitivities(
        env, make_agent("gradient", env, 0, start=[34], model="true", step=0.02)
    )
    assert peaks[0] > 1.5 and peaks[-1] < 1.45


def test_constant_satisfies_margins_on_worst_training_plant():
    tuned = tune_constant(make_env(PLANT, scenario=JUMP), draws=2, generations=6)
    assert 1.35 < margins(PLANT, tuned.params, parameters={"b": 1.5}).sensitivity <= 1.4


def test_infeasible_margins_give_minimum_violation_and_notice():
    unstable = PLANT.with_parameters({"a": 15})
    env = make_env(unstable, scenario=NOISE, duration=1.0)
    min_peak = min(margins(unstable, [gain]).sensitivity for gain in np.linspace(20, 45, 26))
    assert min_peak > 1.6
    agent = make_agent("quantum", env, 0, start=[50])
    assert record_peak_sensitivities(env, agent).max() < 1.05 * min_peak
    assert agent.last_decision.shortfall == pytest.approx(1 - 1.4 / min_peak, abs=0.04)
    (notice,) = agent.notices
    assert "no design was found that keeps a peak sensitivity of at most 1.4" in notice
    with pytest.warns(UserWarning, match="For a constant, no design was found"):
        params = tune_constant(env, draws=2, generations=6).params
    assert margins(unstable, params).sensitivity < 1.05 * min_peak


@pytest.mark.parametrize("residue", [0.0, 0.6])
def test_margins_include_identified_delay_lag_and_resonance(residue):
    model = EstimationModel(make_env(PLANT).simulator, Scenario())
    mean = model.nominal.copy()
    mean[model.unmodelled] = [1.5, 0.8, np.log(1.2), residue, np.log(0.7), np.log(0.05)]
    belief = dataclasses.replace(Belief.create_prior(model), mean=mean)
    excess = MarginConstraint(sample_plausible_plants(belief, None)).compute_excess(
        np.array([[10.0]])
    )[0]
    numerator, denominator = input_filter.build_transfer_function(mean[model.unmodelled])
    identified = control.tf(
        numerator, np.pad(denominator, (0, len(numerator) - len(denominator))), 0.01
    )
    loop = identified * control.tf(0.1, [1, -1, 0], 0.01)
    response = control.frequency_response(loop, np.linspace(1, 314, 5000)).complex
    assert 1.4 * np.exp(excess) == pytest.approx(1 / np.abs(1 + response).min(), rel=5e-3)
