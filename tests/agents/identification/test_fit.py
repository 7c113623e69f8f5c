"""Fits to logs that SciPy simulates, against the true values and SciPy's least squares."""

import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, freqz, lsim

from qcodesign.agents import fit
from qcodesign.agents.estimation.model import EstimationModel
from qcodesign.agents.identification.data.records import read_records
from qcodesign.agents.identification.identified_model import identify_model
from qcodesign.envs import Display, Plant, Scenario, Steps, Uncertain, delayed
from qcodesign.envs.simulation.simulator import Simulator
from qcodesign.evaluation import margins

EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "fitted_intervals.py"))
create_spring_plant, simulate_log = EXAMPLE["create_spring_plant"], EXAMPLE["simulate_log"]
TRUTH = EXAMPLE["TRUTH"]
x, y, u, r, k, gain, tau, load, other = sympy.symbols("x y u r k gain tau load other")
STEP = 0.1


def make_first_order_plant(**fields):
    defaults = {
        "states": [x],
        "dynamics": [(gain * u - x) / tau],
        "outputs": {y: x},
        "control": {u: -k * y},
        "gains": {k: (0.1, 10)},
        "parameters": {gain: Uncertain(1, (0.2, 10)), tau: Uncertain(1, (0.2, 10))},
        "initial_state": [0],
        "sample_time": STEP,
    }
    return Plant(lyapunov=x**2, error=[x], interval=1, duration=20, **defaults | fields)


def simulate_step_log(
    seed, system=([2], [3, 1]), delay_tenths=0, input_load=0.0, noise=0.01, rows=500
):
    """Return a log of the response of `system` to random steps; `delay_tenths` is in 0.1 rows."""
    rng, fine_time = np.random.default_rng(seed), np.arange(10 * rows) * STEP / 10
    inputs = np.append(0.0, rng.uniform(-1, 1, rows // 20)).repeat(20)[:rows]
    effective_inputs = np.pad(inputs.repeat(10), (delay_tenths, 0))[: len(fine_time)] + input_load
    outputs = lsim(system, effective_inputs, fine_time, interp=False)[1][::10]
    return {"time": fine_time[::10], "u": inputs, "y": outputs + noise * rng.standard_normal(rows)}


def assert_within_standard_errors(result, **true_values):
    for name, value in true_values.items():
        assert abs(result.parameters[name] - value) < 4.5 * result.errors[name] < 0.5 * abs(value)


def test_estimates_and_errors_match_output_error_least_squares():
    log = simulate_log(np.random.default_rng(100))

    def compute_residuals(point):
        a, b, c, *start = point
        system = [[0, 1], [-a, -c]], [[0], [b]], [[1, 0]], [[0]]
        return lsim(system, log["u"], log["time"], start, interp=False)[1] - log["y"]

    reference, result = (
        least_squares(compute_residuals, [*TRUTH.values(), 0, 0]),
        fit(create_spring_plant(), log),
    )
    errors = np.sqrt(
        np.linalg.inv(reference.jac.T @ reference.jac).diagonal() * np.mean(reference.fun**2)
    )[:3]
    assert np.abs(list(result.parameters.values()) - reference.x[:3]).max() < 0.2 * errors.min()
    assert list(result.errors.values()) == pytest.approx(errors, rel=0.25)
    assert result.rmse["y"] == pytest.approx(np.sqrt(np.mean(reference.fun**2)), rel=1e-3)
    assert not (result.unmodelled or result.confounded or result.findings or result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("case", EXAMPLE["CASES"])
@pytest.mark.filterwarnings("ignore:The (model fits|log does not identify)")
def test_each_log_type_recovers_the_true_parameters(case):
    options = EXAMPLE["CASES"][case]
    result = fit(
        create_spring_plant(options.get("sign", 1)),
        simulate_log(np.random.default_rng(100), **options),
    )
    for name, value in TRUTH.items():
        assert abs(result.parameters[name] - value) < 4.5 * result.errors[name]
    assert result.errors["b"] < 0.15 * TRUTH["b"]


@pytest.mark.slow
def test_confidence_intervals_have_nominal_coverage():
    coverage = [EXAMPLE["held"](case, range(100, 112)) for case in EXAMPLE["CASES"].values()]
    assert 0.89 < np.mean(coverage) < 0.995


def test_fast_unstable_plant_is_fitted_in_closed_loop():
    rng, state, rows = np.random.default_rng(100), np.array([0.1, 0.0]), []
    transition = expm(0.05 * np.array([[0, 1, 0], [16, -0.8, 3], [0, 0, 0]]))[:2]
    for row in range(1500):
        reading = state[0] + 1e-3 * rng.standard_normal()
        rows.append([0.05 * row, row // 50 % 2 - 12 * reading - 2 * state[1], reading])
        state = transition @ [*state, rows[-1][1]]
    result = fit(create_spring_plant(-1), pd.DataFrame(rows, columns=["Time", "U", "Y"]))
    assert_within_standard_errors(result, a=16, b=3, c=0.8)
    assert result.comparisons[0].horizon < 1 and result.rmse["y"] < 0.005


def test_nonlinear_plant_with_an_unmeasured_state_predicts_a_validation_log():
    upper, a, b = sympy.symbols("upper a b")
    plant = make_first_order_plant(
        states=[upper, x],
        dynamics=[u - a * sympy.sqrt(upper), a * sympy.sqrt(upper) - b * sympy.sqrt(x)],
        parameters={a: Uncertain(1, (0.1, 5)), b: Uncertain(1, (0.1, 5))},
        initial_state=[1, 1],
        sample_time=None,
    )

    def simulate_tanks(seed, state):
        rng, levels = np.random.default_rng(seed), []
        inputs = rng.uniform(0.2, 1.2, 10)
        for flow in inputs:

            def compute_rates(_, z, flow=flow):
                return [flow - 0.6 * z[0] ** 0.5, 0.6 * z[0] ** 0.5 - 0.4 * z[1] ** 0.5]

            part = solve_ivp(
                compute_rates, (0, 10), state, t_eval=np.linspace(0, 10, 21), rtol=1e-9
            ).y
            levels, state = [*levels, *part[1, :-1]], part[:, -1]
        return {"dt": 0.5, "pump": inputs.repeat(20), "level": levels + rng.normal(0, 0.02, 200)}

    result = fit(plant, simulate_tanks(100, [3, 0.5]), columns={"u": "Pump", y: "level"})
    assert_within_standard_errors(result, a=0.6, b=0.4)
    comparison = result.validate(simulate_tanks(101, [0.2, 4]))
    assert comparison.horizon == np.inf and 0.017 < comparison.rmse["y"] < 0.026
    titles = [axes.get_title("left") for axes in result.plot(simulate_tanks(101, [0.2, 4])).axes]
    assert titles[:2] == ["Fitted log", "Held-out log"]


def test_several_logs_with_separate_initial_states_reduce_the_errors(tmp_path):
    logs = [simulate_log(np.random.default_rng(seed), rows=150) for seed in range(100, 104)]
    pd.DataFrame(logs[0]).to_csv(tmp_path / "run.csv", index=False)
    single, combined = (
        fit(create_spring_plant(), logs[0]),
        fit(create_spring_plant(), [tmp_path / "run.csv", *logs[1:]]),
    )
    assert_within_standard_errors(combined, **TRUTH)
    assert combined.errors["b"] < 0.8 * single.errors["b"] and len(combined.comparisons) == 4


@pytest.mark.parametrize(
    "fields",
    [
        {"delay": Uncertain(0.5, (0, 5))},
        {"dynamics": [(gain * delayed(u, other) - x) / tau], "sample_time": None},
    ],
)
def test_declared_dead_time_is_found_far_from_its_nominal_value(fields):
    bounds = {} if "delay" in fields else {other: Uncertain(0.5, (0.1, 5))}
    plant = make_first_order_plant(
        parameters=make_first_order_plant().parameters | bounds, **fields
    )
    result = fit(plant, simulate_step_log(100, delay_tenths=334))
    assert_within_standard_errors(result, gain=2, tau=3, **{"other" if bounds else "delay": 3.34})
    assert not result.unmodelled


def test_long_undeclared_dead_time_and_input_gain_are_detected():
    result = fit(make_first_order_plant(), simulate_step_log(100, delay_tenths=334))
    assert sum(value for value, _ in result.unmodelled.values()) == pytest.approx(3.34, abs=0.02)
    result = fit(
        make_first_order_plant(parameters={gain: 1, tau: Uncertain(1, (0.2, 10))}),
        simulate_step_log(100),
    )
    assert result.unmodelled["gain"][0] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    "corrupt_log",
    [
        lambda log: log.drop(range(200, 290)),
        lambda log: log.assign(time=log.time + 36_000 * (log.index > 250)),
        lambda log: log.assign(u=log.u.where(log.u.diff() != 0)),
        lambda log: log.assign(y=log.y.where(log.index % 10 == 0)),
        lambda log: log.assign(y=log.y.round(1)),
        lambda log: pd.concat(
            [log[["time", "u"]], log[["time", "y"]].assign(time=log.time + 1e-3)]
        ).sort_values("time"),
    ],
    ids=["dropout", "pause", "input on change", "slow output", "coarse output", "staggered"],
)
def test_fit_is_robust_to_logging_artifacts(corrupt_log):
    result = fit(make_first_order_plant(), corrupt_log(pd.DataFrame(simulate_step_log(100))))
    assert_within_standard_errors(result, gain=2, tau=3)
    assert result.errors["tau"] < 0.03 and not result.unmodelled and not result.warnings


def test_large_offset_is_fitted_and_a_fully_known_plant_is_only_simulated():
    log, offset = simulate_step_log(100), {other: Uncertain(0, (-1e4, 1e4))}
    plant = make_first_order_plant(
        outputs={y: x + other}, parameters=make_first_order_plant().parameters | offset
    )
    low, high = fit(plant, log | {"y": log["y"] + 3000}).plant.uncertain[2].bounds
    assert 2999.99 < low < high < 3000.01
    known = fit(make_first_order_plant(parameters={gain: 2, tau: 3}), log)
    assert not known.parameters and known.rmse["y"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_plant_with_a_delayed_state_is_fitted():
    rng, inputs, state = np.random.default_rng(100), simulate_step_log(100)["u"], [0.0] * 101
    for command in inputs.repeat(10):
        state.append(state[-1] + 0.01 * (2 * command - (state[-101] + state[-100]) / 2) / 3)
    log = {"dt": STEP, "u": inputs, "y": state[100:-1:10] + rng.normal(0, 0.01, 500)}
    assert_within_standard_errors(
        fit(make_first_order_plant(dynamics=[(gain * u - delayed(x, 1)) / tau]), log), gain=2, tau=3
    )


@pytest.mark.parametrize(
    "sample_time",
    [STEP, *(pytest.param(period, marks=pytest.mark.slow) for period in (STEP / 4, None))],
)
def test_unmodelled_delay_and_lag_are_detected_and_added_to_the_plant(sample_time):
    log = simulate_step_log(100, ([2], np.polymul([3, 1], [0.6, 1])), delay_tenths=40, noise=0.002)
    result = fit(make_first_order_plant(sample_time=sample_time), log)
    assert_within_standard_errors(result, gain=2, tau=3)
    assert result.unmodelled["delay"][0] == pytest.approx(0.4, abs=0.04)
    assert result.unmodelled["lag"][0] == pytest.approx(0.6, abs=0.06)
    assert "Unmodelled input delay and lag" in result.findings[0]
    refitted = fit(result.plant, log, unmodelled=False)
    assert refitted.rmse["y"] == pytest.approx(0.002, rel=0.15)
    assert len(result.plant.states) == 2 and len(result.described.states) == 1
    with pytest.warns(UserWarning, match="fits y poorly"):
        fit(make_first_order_plant(sample_time=sample_time), log, unmodelled=False)


def test_fitted_resonance_reproduces_the_peak_sensitivity():
    mode = np.array([1, 2 * 0.02 * 6, 36])
    true = 2 * (mode + np.array([0.8, 0, 0])), np.polymul([3, 1], mode)
    result = fit(make_first_order_plant(), simulate_step_log(100, true, noise=0.005))
    assert result.unmodelled["resonance"][0] == pytest.approx(6 / 2 / np.pi, rel=0.01)
    assert result.unmodelled["share"][0] == pytest.approx(0.8, rel=0.1)
    zeros, poles, _ = cont2discrete(true, STEP)
    loop = 4 * freqz(zeros[0], poles, 4000)[1]
    peak = np.abs(1 / (1 + loop)).max()
    assert margins(result.plant, [4]).sensitivity == pytest.approx(peak, rel=0.03)


@pytest.mark.parametrize("is_declared", [False, True])
def test_unmeasured_load_step_does_not_bias_the_fit(is_declared):
    declared = {"dynamics": [(gain * (u + load) - x) / tau], "disturbances": {load: 0.0}}
    log = simulate_step_log(100, input_load=0.7 * (np.arange(5000) >= 3000))
    result = fit(make_first_order_plant(**declared if is_declared else {}), log)
    assert_within_standard_errors(result, gain=2, tau=3)
    assert result.errors["gain"] < 0.02
    expected = [] if is_declared else ["Unmodelled load step on x at 30 s."]
    assert result.findings == expected


def test_large_load_step_does_not_mask_a_lag():
    input_load = 3.0 * (np.arange(5000) >= 2345)
    result = fit(
        make_first_order_plant(),
        simulate_step_log(100, ([2], np.polymul([3, 1], [0.5, 1])), input_load=input_load),
    )
    assert result.parameters == pytest.approx({"gain": 2, "tau": 3}, rel=0.05)
    assert sum(value for value, _ in result.unmodelled.values()) == pytest.approx(0.5, rel=0.2)


def test_unlogged_reference_defaults_to_its_declaration():
    log = simulate_step_log(100, input_load=0.7 * (np.arange(5000) >= 3005))
    dynamics = [(gain * (u + r) - x) / tau]
    plant = make_first_order_plant(dynamics=dynamics, references={r: Steps([(0, 0), (30.05, 0.7)])})
    assert_within_standard_errors(fit(plant, log), gain=2, tau=3)
    log = simulate_step_log(100, input_load=0.7 * (np.arange(5000) >= 1000)) | {
        "r": 0.7 * (np.arange(500) >= 100)
    }
    result = fit(plant, log)
    assert_within_standard_errors(result, gain=2, tau=3)
    assert not result.findings


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_time_dependent_load_is_fitted_on_a_nonuniform_grid():
    t, frequency = sympy.symbols("t frequency")
    log = pd.DataFrame(
        simulate_step_log(100, input_load=np.sin(0.9 * (np.arange(5000) + 0.5) * STEP / 10))
    )
    plant = make_first_order_plant(
        dynamics=[(gain * (u + r) - x) / tau],
        references={r: sympy.sin(frequency * t)},
        parameters=make_first_order_plant().parameters | {frequency: Uncertain(0.88, (0.8, 1))},
    )
    assert_within_standard_errors(
        fit(plant, log[(log.index >= 100) & (log.index % 20 != 7)]), gain=2, frequency=0.9
    )


def test_outliers_are_excluded_and_named():
    log = simulate_step_log(100)
    log["y"][[50, 51, 200, 333]] += [5, 5, -3, 100]
    with pytest.warns(UserWarning, match="Excluded 4 .* of y .*rows 50-51, 200, 333"):
        result = fit(make_first_order_plant(), log)
    assert_within_standard_errors(result, gain=2, tau=3)
    assert result.errors["gain"] < 0.02 and len(result.warnings) == 1
    assert [item.line_numbers for item in result.excluded_rows] == [[50, 51, 200, 333]]
    assert result.rmse["y"] == pytest.approx(0.01, rel=0.1)


def test_unidentifiable_parameters_are_reported():
    extra_parameters = {other: Uncertain(1, (0.2, 5)), load: Uncertain(0, (-1, 1))}
    plant = make_first_order_plant(
        dynamics=[(gain * other * u - x) / tau],
        parameters=make_first_order_plant().parameters | extra_parameters,
    )
    with pytest.warns(
        UserWarning, match="The log does not identify (gain and other separately|load)"
    ):
        result = fit(plant, simulate_step_log(100))
    assert sorted(result.confounded) == [("gain", "other"), ("load",)]
    assert result.parameters["gain"] * result.parameters["other"] == pytest.approx(2, rel=0.02)
    assert result.errors["gain"] > 0.3 and result.errors["tau"] < 0.05


def test_active_bound_and_poor_fit_give_warnings():
    narrow = make_first_order_plant().with_parameters({"tau": Uncertain(1, (0.2, 2))})
    with pytest.warns(UserWarning, match="tau is at its upper bound, 2"):
        fit(narrow, simulate_step_log(100), unmodelled=False)
    with pytest.warns(UserWarning, match="fits y poorly|bound|The log|The extra"):
        result = fit(
            make_first_order_plant(), simulate_step_log(100) | {"u": simulate_step_log(101)["u"]}
        )
    assert "fits y poorly" in result.warnings[-1]


def test_fit_is_invariant_to_units():
    log, baseline = simulate_step_log(100), fit(make_first_order_plant(), simulate_step_log(100))
    ranges = {gain: Uncertain(1e-9, (2e-10, 1e-8)), tau: Uncertain(1e3, (200, 1e4))}
    plant = make_first_order_plant(
        parameters=ranges, sample_time=1e3 * STEP, display=Display(time_unit="ms")
    )
    result = fit(plant, {"time (s)": log["time"], "u": 1e4 * log["u"], "y": 1e-5 * log["y"]})
    for name, unit in (("gain", 1e-9), ("tau", 1e3)):
        assert result.parameters[name] / unit == pytest.approx(baseline.parameters[name], rel=1e-3)
        assert result.errors[name] / unit == pytest.approx(baseline.errors[name], rel=0.05)


def test_noise_free_log_gives_the_exact_parameters():
    result = fit(make_first_order_plant(), simulate_step_log(100, noise=0.0))
    assert result.parameters == pytest.approx({"gain": 2, "tau": 3}, rel=1e-5)
    assert not result.unmodelled and pickle.loads(pickle.dumps(result.plant)).uncertain


def test_warm_start_matches_cold_start_and_recovers_the_load():
    rng, state, rows = np.random.default_rng(100), 0.0, []
    for row in range(600):
        reading = state + 0.005 * rng.standard_normal()
        rows.append([STEP * row, row // 40 % 2 - 3 * reading, reading])
        state += -np.expm1(-STEP / 3) * (2 * (rows[-1][1] + 0.6 * (row >= 450)) - state)
    log, model = (
        pd.DataFrame(rows, columns=["t", "u", "y"]),
        EstimationModel(Simulator(make_first_order_plant()), Scenario()),
    )
    early, complete = (read_records(model.plant, part, None) for part in (log[:400], log))
    cold, warm = (
        identify_model(model, complete),
        identify_model(model, complete, warm_start=identify_model(model, early)),
    )
    for name in ("gain", "tau"):
        assert abs(warm.estimates[name][0] - cold.estimates[name][0]) < cold.estimates[name][1]
    assert warm.disturbances[0][460:-1].mean() == pytest.approx(0.6 * 2 / 3, rel=0.05)
    assert np.abs(warm.disturbances[0][20:440]).mean() < 0.01


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"u": None}, {}, "no column for the input u; it has y"),
        ({"y": None}, {}, r"no column for any output \(y\)"),
        ({}, {"columns": {"z": "y"}}, "unknown output, input or reference"),
        ({}, {"columns": {"y": "level"}}, "unknown column"),
        ({}, {"columns": ["y"]}, "columns must be a dict"),
        ({"y": [1.0, 2.0] + [np.nan] * 498}, {}, "needs 5 rows with an output, but has 2"),
        ({}, {"sensor_noise": -1}, "sensor_noise must be at least 0"),
    ],
)
def test_invalid_input_raises_a_descriptive_error(change, options, message):
    log = {
        name: item for name, item in (simulate_step_log(100) | change).items() if item is not None
    }
    with pytest.raises(ValueError, match=message):
        fit(make_first_order_plant(), log, **options)


def test_unsupported_plant_raises_a_descriptive_error():
    with pytest.raises(ValueError, match="the dynamics of x depend on the gain k"):
        fit(
            replace(make_first_order_plant(), dynamics=[gain * u - k * x / tau]),
            simulate_step_log(100),
        )
    with pytest.raises(ValueError, match="no finite values along this log"):
        fit(
            make_first_order_plant(dynamics=[gain * sympy.log(u - 5) - x / tau]),
            simulate_step_log(100),
        )
    with pytest.raises(TypeError, match="must be a Plant, not dict"):
        fit(simulate_step_log(100), make_first_order_plant())
