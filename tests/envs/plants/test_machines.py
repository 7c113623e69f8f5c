"""Data sheets of induction machines, and the rejection of physically impossible parameters."""

import json

import gymnasium as gym
import numpy as np
import pytest

from qcodesign.envs import Change, Ramps, Scenario, Uncertain, make_env
from qcodesign.envs.plants import induction_drive, induction_motor
from qcodesign.envs.simulation.simulator import Conditions

pytestmark = pytest.mark.filterwarnings("error:.*induction:UserWarning")

COMMON = {"R_s": 2.9338, "R_r": 1.355, "L_m": 0.14375, "J": 0.0011, "pole_pairs": 2}
SHEET = COMMON | {"L_ls": 0.00587, "L_lr": 0.00587}
TOTALS = COMMON | {"L_s": 0.14962, "L_r": 0.14962}


@pytest.fixture(scope="module")
def drive():
    return induction_drive()


@pytest.mark.parametrize(("name", "sheet"), [("Drive", SHEET), ("Motor", TOTALS)])
def test_one_data_sheet_sets_plant_controller_and_start(name, sheet):
    speed = Ramps([(0, 0), (1, 50)])
    env = gym.make(f"qcodesign/Induction{name}-v0", data_sheet=sheet, flux=0.5, load=0, speed=speed)
    plant = env.unwrapped.plant
    values = dict(zip(plant.physical_names, plant.physical, strict=True))
    for key, value in TOTALS.items():
        assert values[key] == values[f"{key}_c"] == pytest.approx(value)
    np.testing.assert_array_equal(plant.nominal, plant.physical)
    assert env.reset(seed=0)[1]["state"] == pytest.approx([0.5 / 0.14375, 0, 0.5, 0, 0])

    # Only a controller that matches its plant follows a ramp without any error.
    action = env.unwrapped.to_action([200, 100, 1, 1])
    info = [env.step(action)[4] for _ in range(2)][-1]
    assert info["error_norm"] < 1e-4
    torque_current = 0.0011 * 50 / (1.5 * 2 * 0.14375 / 0.14962 * 0.5)
    assert np.hypot(*info["state"][:2]) == pytest.approx(np.hypot(0.5 / 0.14375, torque_current))


def test_the_plant_obeys_the_t_model():
    env = make_env("drive", data_sheet=SHEET | {"L_lr": 0.009})
    current, flux, speed = 2 - 1j, 0.3 + 0.7j, 40.0
    state = [current.real, current.imag, flux.real, flux.imag, speed]
    out = env.simulator.evaluate_signals(Conditions(0.1, state, [50, 50, 1, 1]))
    l_m, l_s, l_r = 0.14375, 0.14962, 0.15275
    rotor_current = (flux - l_m * current) / l_r
    flux_rates = (
        complex(*out.inputs[0]) - 2.9338 * current,
        2j * speed * flux - 1.355 * rotor_current,
    )
    current_rate = np.linalg.solve([[l_s, l_m], [l_m, l_r]], flux_rates)[0]
    torque = 3 * (np.conj(l_s * current + l_m * rotor_current) * current).imag
    actual = [complex(*out.rate[0, :2]), complex(*out.rate[0, 2:4]), out.rate[0, 4]]
    assert actual == pytest.approx([current_rate, flux_rates[1], torque / 0.0011])


def test_faults_scale_with_the_sheet():
    env = make_env("motor-fault", data_sheet=SHEET)
    env.reset(seed=0)
    first, last = env.realisation.physical[[0, -1], env.plant.physical_index("L_m")]
    assert first == 0.14375
    assert 0.10 / 0.24 <= last / first <= 0.14 / 0.24


def test_the_command_line_takes_a_sheet(qcodesign_command, tmp_path):
    options = f"--option 'data_sheet={json.dumps(SHEET)}' --option duration=0.2"
    code, printed = qcodesign_command(f"run drive --agent fixed {options} --out {tmp_path / 'run'}")
    assert code == 0, printed
    assert '"R_r_c":1.355' in (tmp_path / "run" / "episode.json").read_text().replace(" ", "")


def test_parameters_of_another_machine_give_a_warning(drive):
    with pytest.warns(UserWarning, match=r"keep the controller's R_s_c = 3.7.*data_sheet="):
        drive.with_parameters(TOTALS)
    with pytest.warns(UserWarning, match="keep the start's magnetising current of 4.02 A"):
        drive.with_parameters(TOTALS | {f"{key}_c": value for key, value in TOTALS.items()})
    assert drive.with_parameters({"R_s": 5, "L_s": 0.25, "L_s_c": 0.245}).physical[0] == 5


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"R_s": -1}, "R_s must be at least 0"),
        ({"R_r_c": 0}, "R_r_c must be greater than 0"),
        ({"J": 0}, "J must be greater than 0"),
        ({"L_m": 0.3}, "leakage L_s - L_m = -0.055 H is negative"),
        ({"L_r": 0.22}, "leakage L_r - L_m"),
        ({"L_s": 0.224}, "no leakage"),
        ({"pole_pairs": 1.5}, "must be an integer"),
        ({"u_dc": -540}, "u_dc must be greater than 0"),
    ],
)
def test_impossible_parameters_are_rejected(drive, values, message):
    with pytest.raises(ValueError, match=message):
        Scenario(changes=[Change(1.0, values)]).draw(drive, np.random.default_rng(0))


def test_impossible_parameters_are_rejected_in_options_and_scenarios(drive):
    with pytest.raises(ValueError, match="R_s must be at least 0"):
        make_env("motor", parameters={"R_s": -1})
    with pytest.raises(ValueError, match="R_s must be at least 0"):
        make_env("motor", scenario={"changes": [{"time": 1, "parameters": {"R_s": [-1e-9, 3]}}]})
    plant = drive.with_parameters({"R_s": Uncertain(3.7, (-1, 6))})
    with pytest.raises(ValueError, match="R_s must be at least 0"):
        Scenario(spread=1).draw(plant, np.random.default_rng(0))
    together = Change(1.0, {"L_m": 0.4, "L_s": 0.45, "L_r": 0.4}, over=0.5)
    drawn = Scenario(changes=[together]).draw(drive, np.random.default_rng(0))
    assert drawn.physical[-1, drive.physical_index("L_m")] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        (SHEET | {"L_ls": -0.001}, "leakage L_ls must be at least 0"),
        (SHEET | {"R_s": -1}, "R_s must be at least 0"),
        (SHEET | {"L_s": 0.15}, "both L_s and L_ls"),
        (SHEET | {"Rs": 1}, "did you mean 'R_s'"),
        (COMMON, "lacks L_s, L_r"),
        ("sheet.json", "must map names to values"),
    ],
)
def test_invalid_data_sheet_is_rejected_with_its_cause(sheet, message):
    with pytest.raises(ValueError, match=message):
        induction_motor(data_sheet=sheet)
