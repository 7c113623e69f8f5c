"""A quadrotor that flies a circle in gusts, and twice picks up and drops a payload.

The mass, inertia, circle and baseline are those of the quadrotor in the code of DiffTune (Cheng and
others), which tunes the geometric controller of Lee, Leok and McClamroch. There the law runs at
400 Hz, feeds the commanded angular acceleration forward, and gets any thrust and moment at once.
Here it runs at 100 Hz without that term, and drives four rotors that lag and saturate. The rotors,
the cost and the scenario are ours. The velocity does not jump when the mass does.

The tests compare it with a separate model of the law and the vehicle in SciPy's rotations, at
single states and over a noisy flight, and with the closed form of the sag under a payload.
"""

from dataclasses import replace

import sympy
from sympy import Matrix

from ...model.display import Display
from ...model.plant import Plant
from ...model.scenario import Change, Scenario
from ...model.settings import Cost, Orbit, Published, Uncertain
from ...model.signals import Signal, Steps
from ...model.symbolic.filters import build_filtered_derivative
from ...model.symbolic.rewriting import Rewriter
from .weights import build_lyapunov_fields

MASS, INERTIA, GRAVITY = 4.34, (0.0820, 0.0845, 0.1377), 9.81  # kg, kg·m², m/s²
ARM, DRAG_ARM = 0.315, 0.016  # m: a rotor's tilting and yawing moment over its thrust
MAX_THRUST, ROTOR_LAG = 2 * MASS * GRAVITY / 4, 0.03  # N and s, of each rotor
PAYLOAD, GYRATION = (1.0, 2.0), 0.25  # kg, and its radius (m) about each axis
# From the front, left, rear and right rotor to the thrust and the three moments.
MIXER = Matrix([[1, 1, 1, 1], [0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG_ARM, -DRAG_ARM] * 2])
UP = Matrix([0, 0, 1])
SAMPLE_TIME = 0.01  # s
# m, m/s, quarters of a rad, rad/s, N
SENSOR_NOISE = (0.005,) * 3 + (0.02,) * 3 + (0.002 / 4,) * 3 + (0.01,) * 3 + (0.1,) * 4
PROCESS_NOISE = (
    (0.0,) * 3 + (0.5, 0.5, 0.25) + (0.0,) * 3 + (1.0, 1.0, 0.2) + (0.0,) * 4
)  # m/s², rad/s²
DIFFTUNE_START = (16.0,) * 3 + (5.6,) * 3 + (8.81,) * 3 + (2.54,) * 3
RANGES = {
    "kp": ((2, 150), (2, 150), (2, 800)),  # N/m
    "kv": ((1, 40), (1, 40), (1, 120)),  # N·s/m
    "kR": ((1, 25), (1, 25), (0.2, 15)),  # N·m/rad
    "kw": ((0.5, 5), (0.5, 5), (0.1, 4)),  # N·m·s/rad
}

# Version 1
FILTER_TIME = 0.05  # s, a seventh of the position loop's derivative time
SPEED_CONTROLLER_LAG = (0.005, 0.015)  # s, on top of the rotors' own
MARGINS = {"gain": 2.0, "phase": 45.0}  # the 6 dB and 45° of flight control
# For each three states and the four rotors, the Lyapunov weight and a typical offset in their unit.
_GROUPS = (("", 0.1), ("velocity", 0.2), ("attitude", 0.02), ("attitude", 0.3))
OFFSETS = (*(item for item in _GROUPS for _ in range(3)), *[("thrust", 1)] * 4, *[("", 0.1)] * 3)
WIND = Steps([(0, 0), (7, 2), (17, 0)])  # s, N
MEASURED = (0, 1, 2, 6, 7, 8, 9, 10, 11)  # the position, the attitude and the body rates


def _make_vector(name: str) -> Matrix:
    return Matrix(sympy.symbols(f"{name}_x:z"))


def _compute_rotation_matrix(sigma: Matrix) -> Matrix:
    """Return the rotation matrix of the modified Rodrigues parameters ``sigma``."""
    skew, norm_squared = sigma.hat(), sigma.dot(sigma)
    return sympy.eye(3) + (8 * skew**2 + 4 * (1 - norm_squared) * skew) / (1 + norm_squared) ** 2


def _extract_axial_vector(rotation: Matrix) -> Matrix:
    """Return vee(R − R') of a ``rotation`` R: its axis times twice the sine of its angle."""
    return Matrix([rotation[j, i] - rotation[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])


def _compute_desired_attitude(force: Matrix, force_rate: Matrix) -> tuple[Matrix, Matrix]:
    """Return the attitude with its thrust along ``force`` and heading x, and its body rates."""
    x, y, z = force
    norm, norm_yz = sympy.sqrt(x**2 + y**2 + z**2), sympy.sqrt(y**2 + z**2)
    body_x = Matrix([norm_yz, -x * y / norm_yz, -x * z / norm_yz]) / norm
    body_y = Matrix([0, z, -y]) / norm_yz
    roll_rate, pitch_rate = -body_y.dot(force_rate) / norm, body_x.dot(force_rate) / norm
    return Matrix.hstack(body_x, body_y, force / norm), Matrix(
        [roll_rate, pitch_rate, roll_rate * x / norm_yz]
    )


def _compute_reference_state(path: Matrix, t: sympy.Symbol) -> list[sympy.Expr]:
    """Return the state that follows ``path`` without a payload, by differential flatness."""
    force = MASS * (path.diff(t, 2) + GRAVITY * UP)
    attitude, rates = _compute_desired_attitude(force, force.diff(t))
    twice_cosine = sympy.sqrt(1 + attitude.trace())  # of half the angle
    sigma = _extract_axial_vector(attitude) / (twice_cosine * (2 + twice_cosine))
    return [*path, *path.diff(t), *sigma, *rates, *[sympy.sqrt(force.dot(force)) / 4] * 4]


def build_quadrotor() -> Plant:
    """Geometric tracking control, with gains on position, velocity, attitude and rate by axis.

    The states are the position (m, z up), the velocity (m/s), the attitude's modified Rodrigues
    parameters, the body rates (rad/s) and the rotors' thrusts (N). The law knows only the empty
    vehicle. The cost weighs 0.1 m of position or 0.1 rad of heading like 10 N of one rotor.
    """
    position, velocity, sigma, omega = map(_make_vector, ("p", "v", "sigma", "omega"))
    rotors, commands = Matrix(sympy.symbols("f1:5")), sympy.symbols("u1:5")
    kp, kv, k_attitude, k_rate = (sympy.diag(*_make_vector(name)) for name in RANGES)
    t, payload = sympy.symbols("t payload")
    path = Matrix([2 - 2 * sympy.cos(t), 2 * sympy.sin(t), 0.1 * sympy.sin(t)])
    attitude, empty_inertia = _compute_rotation_matrix(sigma), sympy.diag(*INERTIA)

    position_error, velocity_error = position - path, velocity - path.diff(t)
    specific_force = path.diff(t, 2) + GRAVITY * UP
    force = MASS * specific_force - kp * position_error - kv * velocity_error
    thrust = force.dot(attitude * UP)
    force_rate = (
        MASS * specific_force.diff(t)
        - kp * velocity_error
        - kv * (thrust / MASS * attitude * UP - specific_force)
    )
    desired_attitude, desired_rates = _compute_desired_attitude(force, force_rate)
    relative_attitude = attitude.T * desired_attitude
    desired_body_rates = relative_attitude * desired_rates
    moment = k_attitude * _extract_axial_vector(relative_attitude) / 2 + k_rate * (
        desired_body_rates - omega
    )
    moment += omega.cross(empty_inertia * omega) - empty_inertia * omega.cross(desired_body_rates)

    wrench, loaded_inertia = MIXER * rotors, empty_inertia + payload * GYRATION**2 * sympy.eye(3)
    torque = wrench[1:, :] - omega.cross(loaded_inertia * omega)
    reference_state, error = _compute_reference_state(path, t), [*position_error, -attitude[0, 1]]
    tilt = sympy.acos(sympy.Min(attitude[2, 2], 1, evaluate=False))
    return Plant(
        name="quadrotor",
        states=[*position, *velocity, *sigma, *omega, *rotors],
        dynamics=[
            velocity,
            wrench[0] / (MASS + payload) * attitude * UP - GRAVITY * UP,
            (1 - sigma.dot(sigma)) * omega / 4
            + (sigma.cross(omega) + sigma.dot(omega) * sigma) / 2,
            *(torque[axis] / loaded_inertia[axis, axis] for axis in range(3)),
            (Matrix(commands) - rotors) / ROTOR_LAG,
        ],
        parameters={payload: Uncertain(0.0, (0.0, PAYLOAD[1]))},
        references=dict(zip(_make_vector("path"), path, strict=True)),
        time=t,
        control={commands: MIXER.inv() * Matrix([thrust, *moment])},
        input_limits=dict.fromkeys(commands, (0, MAX_THRUST)),
        trim=dict.fromkeys(commands, reference_state[-1]),
        gains={
            gain: bounds
            for name, ranges in RANGES.items()
            for gain, bounds in zip(_make_vector(name), ranges, strict=True)
        },
        sample_time=SAMPLE_TIME,
        lyapunov=position_error.dot(position_error) + velocity_error.dot(velocity_error),
        error=error,
        # Nearly a solution: it leaves out the small moments that turn the vehicle.
        equilibrium=Orbit(reference_state),
        initial_state=[float(value.subs(t, 0)) for value in reference_state],
        interval=1.0,
        duration=24.0,
        cost=Cost(error=1 / 0.1**2, effort=1 / 10**2, decay=0, positivity=0),
        published=Published(baseline=DIFFTUNE_START),
        display=Display(
            names=dict(zip(error, ("e_x", "e_y", "e_z", "e_heading"), strict=True))
            | {tilt: "tilt", payload: "payload"},
            units={
                (*position, *_make_vector("path"), *position_error): "m",
                (*velocity,): "m/s",
                (tilt, error[-1]): "rad",
                (*omega,): "rad/s",
                (*rotors, *commands): "N",
                payload: "kg",
            },
            panels={
                "Position": [*position, *_make_vector("path")],
                "Position error": [*position_error],
                "Tilt and heading error": [tilt, error[-1]],
                "Commanded thrust": commands,
            },
        ),
    )


def make_scenario(plant: Plant) -> Scenario:
    """Near each fifth of the episode a payload is picked up or dropped, and gusts blow."""
    fifth = plant.duration / 5
    return Scenario(
        changes=[
            Change(((n - 0.4) * fifth, (n + 0.2) * fifth), {"payload": PAYLOAD if n % 2 else 0.0})
            for n in range(1, 5)
        ],
        noise=SENSOR_NOISE,
        sensor_noise=SENSOR_NOISE,
        process_noise=PROCESS_NOISE,
        correlation_time=1.0,
    )


def build_quadrotor_v1(load: Signal | float = WIND) -> Plant:
    """The quadrotor with a position fix, an attitude reference and gyroscopes.

    Neither the velocity nor the rotors' thrusts are measured. For the velocity's error the law
    takes the filtered derivative of the position's, which adds three states (m).

    Args:
        load: The wind's force (N) along x, unknown to the controller.
    """
    plant = build_quadrotor()
    wind, payload = sympy.symbols("load payload")
    filtered, dynamics, estimates = _make_vector("e_filtered"), list(plant.dynamics), {}
    dynamics[3] += wind / (MASS + payload)
    axes = zip(plant.error[:3], filtered, _make_vector("v"), plant.references.values(), strict=True)
    for position_error, state, velocity, path in axes:
        velocity_error, filter_rate = build_filtered_derivative(
            position_error, state, FILTER_TIME, SAMPLE_TIME
        )
        estimates[velocity] = sympy.diff(path, plant.time) + velocity_error
        dynamics.append(filter_rate)
    substitute_estimates = Rewriter(estimates, {})
    return replace(
        plant,
        states=[*plant.states, *filtered],
        dynamics=dynamics,
        controller_states=[*filtered],
        outputs={plant.states[index]: plant.states[index] for index in MEASURED},
        disturbances={wind: load},
        **build_lyapunov_fields(plant, DIFFTUNE_START, OFFSETS),
        margins=MARGINS,
        control={command: substitute_estimates(law) for command, law in plant.control.items()},
        equilibrium=Orbit([*plant.closed_loop.equilibrium, 0, 0, 0]),
        initial_state=[*plant.initial_state, 0.0, 0.0, 0.0],
        display=replace(
            plant.display,
            names={**plant.display.names, wind: "wind force"},
            units={**plant.display.units, (*filtered,): "m", wind: "N"},
        ),
    )


def make_scenario_v1(plant: Plant) -> Scenario:
    """Return `make_scenario` with a hidden lag: the rotors' speed controllers lag."""
    noise = tuple(SENSOR_NOISE[index] for index in MEASURED)
    return replace(
        make_scenario(plant),
        noise=noise,
        sensor_noise=noise,
        process_noise=(*PROCESS_NOISE, 0.0, 0.0, 0.0),
        hidden_lag=SPEED_CONTROLLER_LAG,
    )
