"""References and loads from files and from lists of points."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy

from qcodesign.common.serialization import to_jsonable
from qcodesign.envs import Ramps, Steps, make_env
from qcodesign.envs.model.building.references import parse_reference
from qcodesign.envs.plants import induction_motor

POINTS = [(0, 0), (0.5, 120.5), (2, 300)]
CYCLE = "time,speed\n0,0\n0.5,120.5\n2,300\n"


@pytest.fixture(autouse=True)
def write_cycle_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cycle.csv").write_text(CYCLE)


@pytest.mark.parametrize(
    "value",
    [
        POINTS,
        np.array(POINTS),
        "cycle.csv",
        Path("cycle.csv"),
        "cycle.csv:Speed",
        to_jsonable(Ramps(POINTS)),
        {"type": "ramps", "points": "cycle.csv"},
    ],
)
def test_every_form_gives_the_same_signal(value):
    assert to_jsonable(parse_reference("speed", value)) == to_jsonable(Ramps(POINTS))


def test_points_keep_the_signal_type_that_they_replace():
    assert parse_reference("load", POINTS, Steps([(0, 1)])) == Steps(POINTS) == Steps("cycle.csv")
    assert parse_reference("load", to_jsonable(Ramps(POINTS)), Steps([(0, 1)])) == Ramps(POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "Cycle, second try\n\nZeit [s];Drehzahl\n0;0\n0,5;120,5\n2;300\n;\n",
        "speed (rad/s),t\n0,0\n120.5,0.5\n300,2\n",
        "t,T,speed\ns,N·m,rad/s\n0,1,0\n0.5,1,120.5\n2,1,300\n",
        ",time,v\n0,0,0\n1,0.5,120.5\n2,2,300\n",
        "Rate,100\n" + CYCLE,
        "# time,speed\n0,0\n0.5,120.5\n2,300\n",
    ],
)
def test_time_and_value_columns_are_detected(text):
    Path("saved.csv").write_text(text, encoding="utf-16")
    assert parse_reference("speed", "saved.csv") == Ramps(POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,v\nO,0\n1,2\n", "line 2: the time is 'O'"),
        ("t,v\n,5\n1,2\n", "line 2: the time is missing"),
        ("0,0\n1,2\n1,3\n", "line 3: times must increase, but 1 follows 1"),
        ("0,0\n0,5,120\n", "line 2: '0,5,120' has 3 cells, not 2"),
        ("t,a,b\n0,1,2\n", "has the columns a, b; choose one, as in saved.csv:a"),
        ("0\n1\n", "line 1: the value is missing"),
        (CYCLE + "Total,420\n3,0\n", "line 5: the time is 'Total'"),
    ],
)
def test_invalid_file_is_rejected_with_its_cause(text, message):
    Path("saved.csv").write_text(text)
    with pytest.raises(ValueError, match=f"the reference speed: saved.csv.*{message}"):
        parse_reference("speed", "saved.csv")


def test_built_in_plants_accept_files_and_point_lists():
    motor = induction_motor("cycle.csv", load=POINTS)
    assert list(motor.references.values())[1:] == [Ramps(POINTS), Steps(POINTS)]
    tank = make_env("reactor", set_point=[(0, 340), (10, 350)]).plant
    assert list(tank.references.values()) == [Ramps([(0, 340), (10, 350)])]
    assert tank.initial_state[1] == 340


def test_the_references_of_a_users_plant_are_options(make_decay):
    r = sympy.Symbol("r")
    plant = make_decay(references={r: [(0, 1), (1, 2)]})
    assert plant.references == {r: Ramps([(0, 1), (1, 2)])}
    env = make_env(plant, r="cycle.csv")
    env.reset(seed=0)
    assert env.step([0.5])[0][-1] == pytest.approx(120.5)
    with pytest.warns(UserWarning, match="episode ends at 2; the option duration=9 runs all"):
        make_env(plant, r=[(0, 0), (9, 1)])
    with pytest.raises(ValueError, match="unknown environment option 'rr'; did you mean 'r'"):
        make_env(plant, rr=1)


@pytest.fixture
def load_profile(make_decay):
    def build_plant(header, unit="rad/s", role="references"):
        Path("saved.csv").write_text(f"{header}\n0,0\n300,60\n")
        r = sympy.Symbol("r")
        return make_decay(**{role: {r: "saved.csv"}}, display={"units": {r: unit}})

    return build_plant


@pytest.mark.parametrize(
    ("header", "unit", "expected_last_point"),
    [
        ("Time (S),r [rad/sec]", "rad/s", (300, 60)),
        ("t,r_min", "rad/s", (300, 60)),
        ("t,r (1/s)", "rad/s", (300, 60)),
        ("time (ms),r", "rad/s", (0.3, 60)),
        ("time_h,r", "rad/s", (300 * 3600, 60)),
        ("t,r_rpm", "rad/s", (300, 2 * np.pi)),
        ("t,n [1/min]", "rad/s", (300, 2 * np.pi)),
        ("t,RPM actual", "deg/s", (300, 360)),
        ("t,r\nmin,km/h", "m/s", (18000, 60 / 3.6)),
        ("t,r (°F)", "K", (300, (60 + 459.67) / 1.8)),
        ("t,temp_c", "K", (300, 333.15)),
        ("t,r (mW)", "W", (300, 0.06)),
        ("t,r (L/min)", "m^3/s", (300, 0.001)),
    ],
)
def test_a_file_is_converted_to_the_plants_units_once(
    load_profile, header, unit, expected_last_point
):
    plant = load_profile(header, unit)
    for built in (plant, dataclasses.replace(plant, duration=3), pickle.loads(pickle.dumps(plant))):
        (signal,) = built.references.values()
        assert signal.points[-1] == pytest.approx(expected_last_point, rel=1e-12)


def test_a_data_frame_is_read_like_its_file():
    frame = pytest.importorskip("pandas").DataFrame({"rpm": [60, 0], "time (ms)": [300, 0]})
    speed = list(induction_motor(frame).references.values())[1]
    assert speed.points == ((0, 0), (0.3, pytest.approx(2 * np.pi)))
    assert Ramps(type(frame)(POINTS)) == Ramps(POINTS)


def test_a_disturbance_is_converted_too(load_profile):
    (signal,) = load_profile("millis,rpm", "rad/s", "disturbances").disturbances.values()
    assert signal.points[-1] == (0.3, pytest.approx(2 * np.pi))
    assert signal.units == ("s", "rad/s")


@pytest.mark.parametrize(
    ("header", "unit", "message"),
    [
        ("t,r\ns,km/h", "rad/s", "in km/h, but the plant's are in rad/s"),
        ("t,r (Hz)", "rad/s", "in Hz, but"),
        ("t/s,r in %", "rad/s", "in %, but"),
        ("t,torque", "rad/s", "holds torque, but r is a speed"),
        ("t,x_c", "K", "could be a unit or a subscript"),
    ],
)
def test_incompatible_unit_is_rejected(load_profile, header, unit, message):
    with pytest.raises(ValueError, match=message):
        load_profile(header, unit)


def test_unknown_unit_gives_a_warning(load_profile):
    with pytest.warns(UserWarning, match="in wibbles, which is not understood"):
        load_profile("t,r (wibbles)")


def test_initial_state_from_a_profile_is_in_the_plants_units():
    Path("saved.csv").write_text("time,temperature (°C)\n23:55:00,60\n00:05:00,70\n")
    tank = make_env("reactor", set_point="saved.csv").plant
    assert tank.initial_state[1] == 333.15
    assert list(tank.references.values()) == [Ramps([(0, 333.15), (10, 343.15)])]


def test_profile_that_begins_after_the_episode_gives_a_warning(make_decay):
    plant = make_decay(references={sympy.Symbol("r"): 1})
    with pytest.warns(UserWarning, match="first point at the time 5000, after"):
        make_env(plant, r=[(5000, 0), (5001, 1)], duration=2)
