"""`margins` against python-control, closed forms, and simulations on both sides of each margin."""

import dataclasses
import warnings

import control
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.envs import Plant, Scenario, Steps, Uncertain, delayed, make_env, previous
from qcodesign.envs.analysis.margins import LoopMargins
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import margins

x, v, z, u, w, r, kp, kd, ki, b, lag = sympy.symbols("x v z u w r kp kd ki b lag")


def make_plant(states, dynamics, control, **fields):
    gains = sympy.Tuple(*dynamics, *control.values()).free_symbols & {kp, kd, ki}
    defaults = {
        "gains": {gain: (0, 100) for gain in (kp, kd, ki) if gain in gains},
        "lyapunov": states[0] ** 2,
        "error": states[:1],
        "initial_state": [1e-3] + [0] * (len(states) - 1),
        "interval": 1,
        "duration": 10,
    }
    with warnings.catch_warnings(action="ignore"):
        return Plant(states=states, dynamics=dynamics, control=control, **defaults | fields)


def make_pid_plant(pole=-1.0, **fields):
    """Return a PID controller on b / (s² + s − pole)."""
    return make_plant(
        [x, v, z],
        [v, pole * x - v + b * u, x],
        {u: -kp * x - kd * v - ki * z},
        controller_states=[z],
        **{"parameters": {b: Uncertain(1.0, (0.5, 2.0))}} | fields,
    )


def is_diverging(plant, design, **parameters):
    """Return True if a small perturbation grows in a simulation of the nonlinear loop."""
    physical = plant.physical
    for name, value in parameters.items():
        physical[plant.physical_index(name)] = value
    start = Conditions(0.0, np.array(plant.initial_state), np.array(design, float), physical)
    rollout = Simulator(plant).integrate_until(start, 40 * plant.duration, samples=2000)
    early, late = (np.abs(part).max() for part in np.split(rollout.trace[0, :, 0], 4)[1::2])
    return bool(rollout.status[0] or late > early)


def assert_margins_are_tight(plant, design, step=0.02):
    """Assert that the simulation is stable just inside each margin, and unstable just outside."""
    result, base = margins(plant, design), plant.physical[plant.physical_index("lag")]
    (actuator,) = result.actuators.values()
    assert result.stable and np.isfinite(actuator.gain_up)
    for factor, is_outside in ((1 - step, False), (1 + step, True)):
        assert is_diverging(plant, design, b=actuator.gain_up * factor) == is_outside
        assert is_diverging(plant, design, lag=base + result.delay * factor) == is_outside
        if np.isfinite(actuator.gain_down):
            assert is_diverging(plant, design, b=1 / (actuator.gain_down * factor)) == is_outside
    return actuator


@given(st.floats(3, 60), st.floats(0.3, 12), st.floats(0.1, 30), st.sampled_from([0, 1]))
def test_pid_margins_match_python_control(p, d, i, kind):
    result = margins(PLANTS[kind], [p, d, i])
    if kind == 0:
        loop = control.tf([d, p, i], [1, 1, -2, 0])
    else:
        discretized = control.c2d(control.ss([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0), 0.05)
        controller = control.ss(1, [[0.05, 0]], i, [[p, d]], 0.05)
        loop = controller * discretized * control.tf(1, [1, 0], 0.05)
    poles = control.feedback(loop).poles()
    assert result.stable == (np.abs(poles).max() < 1 if kind else poles.real.max() < 0)
    if not result.stable:
        assert (result.sensitivity, result.gain, result.phase, result.delay) == (np.inf, 1, 0, 0)
        assert result.disk == 0
        return
    frequencies = np.geomspace(1e-2, 0.99999 * np.pi / 0.05 if kind else 1e4, 4000)
    response = control.frequency_response(loop, frequencies).complex
    # Its polynomial method is ill-conditioned for a sampled loop.
    reference = control.frd(response[::8], frequencies[::8], smooth=True) if kind else loop
    gains, phases, *_ = control.stability_margins(reference, returnall=True)
    assert result.sensitivity == pytest.approx(1 / np.abs(1 + response).min(), rel=5e-3)
    assert result.phase == pytest.approx(np.abs(phases).min(), rel=1e-4)
    gains = gains[gains > 1e-4]
    assert result.gain == pytest.approx(np.maximum(gains, 1 / gains).min(), rel=1e-4)
    frequencies = frequencies[::10]
    assert result.disk <= 1.001 * control.disk_margins(loop, frequencies)[0]
    assert result.disk == pytest.approx(1 / np.abs(1 / (1 + response) - 0.5).max(), rel=5e-3)
    exported = result.to_control()["u"]
    assert exported.dt == loop.dt
    for actual in (
        control.frequency_response(exported, frequencies).complex,
        result.response(frequencies)["u"],
    ):
        assert actual == pytest.approx(
            control.frequency_response(loop, frequencies).complex, rel=1e-5
        )


PLANTS = [make_pid_plant(2.0), make_pid_plant(2.0, sample_time=0.05, delay=0.05)]
VARIED_PARAMETERS = {b: 1.0, lag: Uncertain(0.07, (0.02, 1.5))}


def test_fractional_sample_delay_margin_is_exact():
    # z² − (1 − k(1 − m))z + km is stable while km < 1. The phase margin alone would give 0.426.
    result = margins(make_plant([x], [u], {u: -kp * x}, sample_time=0.1), [15])
    assert result.delay == pytest.approx(0.1 / 1.5, rel=1e-4)
    assert (result.gain, result.sensitivity) == pytest.approx((2 / 1.5, 4), rel=1e-5)


def test_transport_delay_margins_match_closed_form():
    result = margins(make_plant([x], [delayed(u, 0.5)], {u: -kp * x}), [2])
    assert result.gain == pytest.approx(np.pi / 2, rel=1e-5)
    assert result.phase == pytest.approx(90 - np.degrees(1), rel=1e-5)
    assert result.delay == pytest.approx(np.pi / 4 - 0.5, rel=1e-5)
    assert not margins(make_plant([x], [delayed(u, 0.5)], {u: -kp * x}), [3.15]).stable


def test_delayed_sampled_loop_on_unstable_plant_is_stable_up_to_margins():
    actuator = assert_margins_are_tight(
        make_pid_plant(2.0, sample_time=0.05, delay=lag, parameters=VARIED_PARAMETERS), [12, 4, 3]
    )
    assert np.isfinite(actuator.gain_down)


@pytest.mark.parametrize(
    "kind", ["transport", "sampled transport", "smith", "cascade", "increments"]
)
def test_delayed_and_multirate_loops_are_stable_up_to_margins(kind):
    sampled = {"sample_time": 0.05, "delay": lag, "parameters": VARIED_PARAMETERS}
    if kind == "transport":
        plant = make_plant(
            [x, v],
            [v, x - v + b * delayed(u, lag)],
            {u: -kp * x - kd * v},
            parameters=VARIED_PARAMETERS,
        )
    elif kind == "sampled transport":
        rates = [delayed(v, 0.13), -v + b * delayed(u, 0.08)]
        plant = make_plant([x, v], rates, {u: -kp * x - kd * v}, **sampled)
    elif kind == "smith":
        controller = {u: -kp * (x + z - delayed(z, 0.3)) - kd * (x - delayed(x, 0.1))}
        rates = [-x + b * delayed(u, 0.25), -z + u]
        plant = make_plant([x, z], rates, controller, controller_states=[z], **sampled)
    elif kind == "cascade":
        sampled["sample_time"] = {w: 0.2, u: 0.05}
        plant = make_plant([x, v], [v, b * u], {w: -kp * x, u: kd * (w - v)}, **sampled)
    else:
        controller = {u: previous(u) - 0.05 * kp * x - kd * (x - delayed(x, 0.05))}
        plant = make_plant([x], [-x + b * u], controller, **sampled)
    assert_margins_are_tight(plant, [3, 2])


def test_multirate_margins_match_single_rate_equivalent():
    slow = make_plant([x], [-x + u], {u: -kp * x}, sample_time=0.2, delay=0.07)
    both = dataclasses.replace(slow, control={u: -kp * x, w: x}, sample_time={u: 0.2, w: 0.05})
    one, other = margins(slow, [4]), margins(both, [4])
    for name in ("sensitivity", "gain", "phase", "delay", "disk"):
        assert getattr(other, name) == pytest.approx(getattr(one, name), rel=1e-3)
    assert isinstance(other.to_control()["u"], control.FrequencyResponseData)


def test_spinning_satellite_has_large_single_loop_but_small_disk_margin():
    # Doyle's example, which small opposite perturbations of the two gains destabilize.
    controller = {u: -kp * (x + 10 * v), w: -kp * (v - 10 * x)}
    result = margins(make_plant([x, v], [10 * v + u, -10 * x + w], controller), [1])
    assert (result.gain, result.phase) == (np.inf, pytest.approx(90, rel=1e-5))
    assert result.disk == pytest.approx(0.0997, abs=1e-4)
    loop = np.array([[1, 10], [-10, 1]])
    for factor, is_stable in ((result.disk_gain**0.98, True), (result.disk_gain**1.02, False)):
        closed = np.array([[0, 10], [-10, 0]]) - np.diag([factor, 1 / factor]) @ loop
        assert (np.linalg.eigvals(closed).real.max() < 0) == is_stable


def test_narrow_resonance_is_resolved():
    rates = [-x + u, z, -1600 * v - 0.008 * z + u]
    result = margins(make_plant([x, v, z], rates, {u: -kp * (x - 0.001 * z)}), [5])
    frequencies = 40 + np.linspace(-0.05, 0.05, 20_001)
    loop = 5 * (
        1 / (1j * frequencies + 1)
        - 0.001j * frequencies / (1600 - frequencies**2 + 0.008j * frequencies)
    )
    assert result.sensitivity == pytest.approx(1 / np.abs(1 + loop).min(), rel=1e-4)
    assert result.sensitivity > 2


def test_unobservable_unstable_mode_gives_no_margin():
    result = margins(make_plant([x, v], [u, 0.01 * v], {u: -kp * x}), [1])
    assert not result.stable and result.sensitivity == np.inf


def test_marginal_and_drifting_modes_are_not_unstable():
    assert margins("consensus2", [5, 5]).stable
    shaft = make_plant([x, z], [u - x, x], {u: kp * (r - x)}, references={r: 50.0})
    assert margins(shaft, [3]).phase == pytest.approx(180 - np.degrees(np.arctan(8**0.5)))


def test_operating_point_depends_on_reference_and_design():
    references = {r: Steps([(0, 0), (5, 4)])}
    cubic = make_plant([x], [u - x**3], {u: kp * (r - x)}, references=references, sample_time=0.1)
    for time, equilibrium in ((0, 0.0), (6, 2.0)):  # 4·(4 − x) = x³ at 2
        loop = control.c2d(control.tf(4, [1, 3 * equilibrium**2]), 0.1)
        assert margins(cubic, [4], time=time).gain == pytest.approx(-1 / loop(-1).real, rel=1e-5)
    assert margins(cubic, [4], time=[6, 0]).time == 0


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_margins_are_scale_invariant(unit):
    controller = {u: -kp * x - kd * v / unit}
    scaled = make_plant([x, v], [v / unit, unit * u], controller, sample_time=0.05, delay=0.03)
    baseline = make_plant([x, v], [v, u], {u: -kp * x - kd * v}, sample_time=0.05, delay=0.03)
    result, expected = (margins(item, [9, 5]).actuators["u"] for item in (scaled, baseline))
    assert result[:6] == pytest.approx(expected[:6], rel=1e-5)


def test_quantizers_angle_wrapping_and_rate_limits_preserve_margins():
    baseline = margins(make_plant([x], [u], {u: -kp * x}, sample_time=0.1), [15])
    quantized = 0.01 * sympy.floor(x / 0.01 + 0.5)
    wrapped = sympy.Mod(x + sympy.pi, 2 * sympy.pi) - sympy.pi
    limits = {u: (previous(u) - 1e-3, previous(u) + 1e-3)}
    for measurement in (quantized, wrapped):
        fields = {"outputs": {w: measurement}, "sample_time": 0.1, "input_limits": limits}
        result = margins(make_plant([x], [u], {u: -kp * w}, **fields), [15])
        assert result.sensitivity == pytest.approx(baseline.sensitivity)


def test_degenerate_loops_warn():
    dead_zone = sympy.Max(x - 0.1, 0) + sympy.Min(x + 0.1, 0)
    with pytest.warns(UserWarning, match="No feedback reaches u"):
        margins(make_plant([x], [u - x], {u: -kp * dead_zone}), [5])
    with pytest.warns(UserWarning, match="No feedback reaches u"):
        margins(make_plant([x], [dead_zone.subs(x, u) - x], {u: -kp * x}), [5])
    with pytest.warns(UserWarning, match="needs u beyond the input limits"):
        margins(make_plant([x], [u + 3], {u: -kp * x}, input_limits={u: (-1, 1)}), [5])
    with pytest.warns(UserWarning, match="no operating point"):
        result = margins(make_plant([x], [u + 3 + x**2], {u: -kp * x}), [1])
    assert not result.stable and "no operating point" in repr(result)
    with pytest.raises(ValueError, match="no operating point"):
        result.plot()


def test_worst_case_over_uncertain_parameters():
    plant, design = PLANTS[1], {"kp": 12, kd: 4, "ki": 3}
    result = margins(plant, design, over="uncertain")
    low, high = (margins(plant, design, parameters={"b": end}) for end in (0.5, 2))
    assert result.sensitivity == pytest.approx(high.sensitivity) and result.parameters == {"b": 2}
    assert result.actuators["u"].gain_down == pytest.approx(low.actuators["u"].gain_down)
    assert margins(plant, [12, 12, 3]).stable
    assert not margins(plant, [12, 12, 3], over="uncertain").stable


def test_env_margins_include_hidden_delay():
    env = make_env(make_pid_plant(2.0, sample_time=0.05), scenario=Scenario(hidden_delay=0.05))
    assert margins(env, [12, 4, 3]).phase == pytest.approx(margins(PLANTS[1], [12, 4, 3]).phase)


def test_batch_margins_match_single_designs():
    env, rng = make_env("servo"), np.random.default_rng(0)
    designs = np.array([3.3, 120, 17, 1200]) * 2 ** rng.uniform(-1, 3, (12, 4))
    loops = LoopMargins(env.simulator, Conditions(0.0, 0, designs))
    assert 0 < loops.stable.sum() < len(designs)
    for name in ("sensitivity", "gain", "phase", "delay"):
        expected = [getattr(margins(env, design), name) for design in designs]
        assert loops.get_worst_margin(name) == pytest.approx(expected, rel=3e-3)


def test_reprs_and_plot_escape_plant_name():
    plant = dataclasses.replace(PLANTS[1], name="<b>$x$", margins={"sensitivity": 1.2})
    result = margins(plant, [12, 4, 3])
    assert not result.meets and "does not have a peak sensitivity of at most 1.2" in repr(result)
    assert "&lt;b&gt;$x$" in result._repr_html_() and f"{result.phase:.4g}" in result._repr_html_()
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    plotted = figure.axes[3].lines[0].get_ydata()
    assert plotted.max() == pytest.approx(result.sensitivity, rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": [1, 2]}, r"\(kp, kd, ki\) must have shape"),
        ({"design": {"kp": 1}}, "but a design has"),
        ({"design": [1, 2, np.nan]}, "finite"),
        ({"over": "all"}, "unknown over"),
        ({"over": 3}, "an agent with a model"),
        ({"time": -1}, "non-negative"),
        ({"parameters": {"c": 1}}, "unknown physical parameter"),
    ],
)
def test_invalid_arguments_are_rejected(arguments, message):
    with pytest.raises(ValueError, match=message):
        margins(PLANTS[0], **{"design": [12, 4, 3]} | arguments)
