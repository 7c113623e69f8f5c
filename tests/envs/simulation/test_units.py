"""A loop's trajectory and cost are invariant under a change of units."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from qcodesign.envs import Change, CoDesignEnv, Orbit, Plant, Steps

x, v, z, u, r, k = sympy.symbols("x v z u r k")
UNITS = sympy.symbols("per_x per_v per_z per_u second")


def make_spring(units, start, sample_time):
    """A stiffening spring under PI control, whose set-point steps. The units are parameters."""
    (per_x, per_v, per_z, per_u, second), seconds = UNITS, units[-1]
    position, speed = x / per_x, v / per_v
    acceleration = u / per_u - 100 * position - 30 * position**3 - 2 * speed
    return Plant(
        states=[x, v, z],
        dynamics=[
            per_x * speed / second,
            per_v * acceleration / second,
            per_z * (r - position) / second,
        ],
        control={u: per_u * (k * (r - position) + 50 * z / per_z)},
        parameters=dict(zip(UNITS, units, strict=True)),
        references={r: Steps([(0, 0), (0.33 * seconds, 1)])},
        gains={k: (0, 20)},
        lyapunov=(position - r) ** 2,
        error=[(position - r) / sympy.sqrt(second)],
        equilibrium=Orbit([per_x * r, 0, 0]),
        initial_state=np.multiply(start, units[:3]),
        interval=0.5 * seconds,
        duration=2 * seconds,
        sample_time=sample_time and sample_time * seconds,
        cost={"effort": 0, "decay": 0},
    )


def simulate_in_units(units, start, sample_time=None):
    env = CoDesignEnv(make_spring(units, start, sample_time))
    env.reset()
    cost = -sum(env.step([0.0])[1] for _ in range(4))
    return [*env.state / units[:3], cost]


def solve_reference(start):
    def compute_rates(_, y, set_point):
        acceleration = 10 * (set_point - y[0]) + 50 * y[2] - 100 * y[0] - 30 * y[0] ** 3 - 2 * y[1]
        return [y[1], acceleration, set_point - y[0], (set_point - y[0]) ** 2]

    state = [*start, 0]
    for set_point, span in enumerate([(0, 0.33), (0.33, 2)]):
        state = solve_ivp(
            compute_rates, span, state, "DOP853", args=[set_point], rtol=1e-11, atol=1e-13
        ).y[:, -1]
    return state


EXPONENTS = st.lists(st.integers(-18, 10), min_size=5, max_size=5)
STARTS = st.sampled_from([(0, 0, 0), (0.5, 0, 0), (0, 2, 0.1)])


@given(EXPONENTS, STARTS)
def test_continuous_loop_is_unit_invariant(exponents, start):
    assert simulate_in_units(10.0 ** np.array(exponents), start) == pytest.approx(
        solve_reference(start), abs=2e-5
    )


@settings(max_examples=5)
@given(EXPONENTS)
def test_sampled_loop_is_unit_invariant(exponents):
    runs = (
        simulate_in_units(10.0 ** np.array(item), (0, 0, 0), 0.1) for item in (exponents, [0] * 5)
    )
    assert next(runs) == pytest.approx(next(runs), abs=2e-5)


@pytest.mark.parametrize("size", [1e-14, 1e6])
def test_stiff_loop_resolves_state_jump_at_any_scale(make_decay, size):
    """Only the cost indicates the scale of the states."""
    unit = UNITS[0]
    plant = make_decay(
        states=[v, x], dynamics=[-1e10 * (v + x), v], error=[x / unit], parameters={unit: size},
        initial_state=[0, 0], interval=2, lyapunov=(x / unit) ** 2,
    )  # fmt: skip
    env = CoDesignEnv(plant, scenario={"changes": [Change(0, kick=size)]})
    first = env.reset(seed=0)[1]["state"][1] / size
    assert env.step([0.0])[4]["performance"] == pytest.approx(
        first**2 * -np.expm1(-4) / 2, rel=1e-5
    )
