"""Compare the vector environment with heyoka's Taylor integrator: equal accuracy, one thread."""

import importlib.util
import operator
import os
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from ...common.validation import Floats
from ...envs import CoDesignEnv, CoDesignVectorEnv, make_env
from ...envs.simulation.compiler.tape import Node, collect_dependencies
from ...envs.simulation.simulator import Accuracy
from .simulation import TimingRow, sample_stabilizing_designs

PLANTS = ("consensus1", "motor")
# heyoka needs events for the non-smooth penalties, so both integrate the performance cost alone.
PERFORMANCE_ONLY_COST = {"decay": 0, "positivity": 0, "constraint": 0}
TOLERANCES, REFERENCE_TOLERANCE = (1e-5, 1e-9), 1e-15
ENV_COUNT, BATCH_SIZE, REPEATS = 256, 8, 7


def is_installed() -> bool:
    """Return True if heyoka can be imported."""
    return importlib.util.find_spec("heyoka") is not None


def _map_operations(heyoka: Any) -> dict[str, Callable[..., Any]]:
    """Return the tape operations that are not functions of the same name in heyoka."""
    one = heyoka.expression(1.0)
    return {
        **{name: getattr(operator, name) for name in ("add", "sub", "neg", "pow")},
        "mul": lambda a, b: a**2 if a is b else a * b,
        "inverse": lambda a: one / a,
        "sign": lambda a: heyoka.gt(a, 0 * one) - heyoka.lt(a, 0 * one),
        "less": heyoka.lt,
        "equal": heyoka.eq,
        "not": lambda a: one - a,
    }


def _translate_system(heyoka: Any, env: CoDesignEnv) -> list[tuple[Any, Any]]:
    """Return (state, derivative) pairs of heyoka expressions. The last state is the cost."""
    plant, simulator, state_count = env.plant, env.simulator, len(env.plant.states)
    states = [heyoka.expression(f"x{index}") for index in range(state_count + 1)]
    design = [heyoka.par[index] for index in range(len(plant.param_names))]
    tape_inputs: dict[str, Any] = {
        "x": states,
        "time": [heyoka.time],
        "given": [*design, *plant.physical],
        "disturbance": np.zeros(state_count),
        "segment": simulator.table[0],
        "scale": [simulator.scale],
        "share": simulator.scales / simulator.scale,
    }
    signals, operations = simulator.source.signals, _map_operations(heyoka)
    expressions: dict[Node, Any] = {}
    for node in collect_dependencies([*signals.rate, *signals.error, *signals.inputs]):
        if node.args:
            operation = operations.get(node.op) or getattr(heyoka, node.op)
            expressions[node] = operation(*(expressions[argument] for argument in node.args))
        else:
            leaf = tape_inputs[node.label[0]][node.label[1]] if node.op == "input" else node.label
            expressions[node] = heyoka.expression(leaf) if isinstance(leaf, float) else leaf
    cost_terms = (signals.error, plant.error_weights), (signals.inputs, plant.effort_weights)
    cost_rate = heyoka.sum(
        [
            float(weight) * expressions[node] ** 2
            for nodes, weights in cost_terms
            for node, weight in zip(nodes, weights.diagonal(), strict=True)
        ]
    )
    derivatives = [*(expressions[node] for node in signals.rate), cost_rate]
    return list(zip(states, derivatives, strict=True))


class HeyokaPeer:
    """Integrates a plant's first interval, which must have no breakpoint, with heyoka."""

    def __init__(self, env: CoDesignEnv, tolerance: float) -> None:
        heyoka = importlib.import_module("heyoka")
        self._plant = env.plant
        initial_state = np.append(env.plant.initial_state, 0.0)
        self._initial_states = np.repeat(initial_state[:, None], BATCH_SIZE, axis=1)
        self._integrator = heyoka.taylor_adaptive_batch(
            _translate_system(heyoka, env), self._initial_states.copy(), tol=tolerance
        )

    def compute_costs(self, designs: Floats) -> Floats:
        """Return each design's performance cost. Their count must be a multiple of BATCH_SIZE."""
        integrator, costs = self._integrator, np.empty(len(designs))
        states, parameters = integrator.state, integrator.pars
        for start in range(0, len(designs), BATCH_SIZE):
            batch = slice(start, start + BATCH_SIZE)
            integrator.set_time(0.0)
            states[:] = self._initial_states
            parameters[:] = designs[batch, : len(parameters)].T
            integrator.propagate_until(self._plant.interval)
            costs[batch] = states[-1]
        return costs


def _time_call(function: Callable[[], Floats], setup: Callable[[], object]) -> tuple[Floats, float]:
    """Return the result of ``function``, and its minimum CPU time for each design, in µs."""
    seconds = []
    for _ in range(REPEATS):
        setup()
        start_time = time.process_time()
        result = function()
        seconds.append(time.process_time() - start_time)
    return result, 1e6 * min(seconds) / ENV_COUNT


def _time_vector_env(env: CoDesignEnv, designs: Floats, rtol: float) -> tuple[Floats, float]:
    vector_env = CoDesignVectorEnv(env, ENV_COUNT, accuracy=Accuracy(rtol))
    actions = env.to_action(designs)
    with mock.patch.dict(os.environ, QCODESIGN_THREADS="1"):
        return _time_call(lambda: -vector_env.step(actions)[1], vector_env.reset)


def _compare_at_tolerance(
    env: CoDesignEnv, designs: Floats, reference_costs: Floats, tolerance: float
) -> TimingRow:
    """Time heyoka at ``tolerance``, and our integrator at the loosest rtol that is as accurate."""

    def compute_relative_error(costs: Floats) -> float:
        return float(np.abs(costs / reference_costs - 1).max())

    peer = HeyokaPeer(env, tolerance)
    heyoka_costs, heyoka_microseconds = _time_call(
        lambda: peer.compute_costs(designs), lambda: None
    )
    heyoka_error = compute_relative_error(heyoka_costs)
    for rtol in np.geomspace(1e-4, 1e-13, 28).tolist():
        costs, microseconds = _time_vector_env(env, designs, rtol)
        if (error := compute_relative_error(costs)) <= heyoka_error:
            break
    return {
        "heyoka (µs)": heyoka_microseconds,
        "its error": heyoka_error,
        "ours (µs)": microseconds,
        "our error": error,
        "our rtol": rtol,
        "time ratio": microseconds / heyoka_microseconds,
    }


def measure_heyoka_speed(seed: int = 0) -> Iterator[TimingRow]:
    """Time the first step of 256 environments, against heyoka in batches of 8."""
    if not is_installed():
        raise ImportError("this part needs heyoka: pip install --only-binary heyoka heyoka")
    rng = np.random.default_rng(seed)
    for name in PLANTS:
        env = make_env(name, tolerance=None, cost=PERFORMANCE_ONLY_COST)
        designs = sample_stabilizing_designs(env, ENV_COUNT, rng)
        reference_costs = HeyokaPeer(env, REFERENCE_TOLERANCE).compute_costs(designs)
        for tolerance in TOLERANCES:
            labels = {"plant": name, "its tolerance": tolerance}
            yield labels | _compare_at_tolerance(env, designs, reference_costs, tolerance)
