"""An inverted pendulum whose mass changes, under correlated disturbances.

The source is Lin, Preiss, Anand, Li, Yue and Wierman, "Online Adaptive Policy Selection in
Time-Varying Systems: No-Regret via Contractive Perturbations" (NeurIPS 2023), and its code. There
the mass changes every 100 s, the sensors are exact and the plant takes Euler steps. Here it changes
about every 12 s, the sensors are noisy and the plant is continuous.

A second costs θ² + θ̇² + 0.1 u². Version 0's baseline is the discrete regulator for 1 kg. The tests
compare the plant with the source's equation, a noisy interval with a separate loop over SciPy's
``solve_ivp``, and the baseline with SciPy's Riccati solver.
"""

import math
from dataclasses import replace

import sympy

from ...model.display import Display
from ...model.plant import Plant
from ...model.scenario import Change, Scenario
from ...model.settings import Cost, Orbit, Published, Uncertain
from ...model.signals import Signal, Steps
from ...model.symbolic.filters import build_filtered_derivative
from .weights import build_lyapunov_fields

SAMPLE_TIME = 0.01  # s
LOG2_MASS = (-1.0, 1.0)  # 0.5 to 2 kg
SENSOR_NOISE = (0.001, 0.01)  # rad, rad/s
# The source's disturbance is AR(1), with this coefficient and innovation deviation (rad/s²).
AR1_COEFFICIENT, INNOVATION = 0.95, 0.5
DISTURBANCE = INNOVATION / math.sqrt(1 - AR1_COEFFICIENT**2)
LQR_FOR_1_KG = (19.74, 6.94)

# Version 1
LQR_FOR_2_KG = (38.82, 12.74)  # The design for 1 kg barely carries the heaviest mass.
FILTER_TIME = 0.02  # s, a sixteenth of that design's derivative time
MOTOR_LAG = (0.01, 0.03)  # s
MARGINS = {"sensitivity": 2.0}  # the 6 dB of motion control
# Each state's Lyapunov weight, and a typical offset in its own unit.
OFFSETS = (("", 0.1), ("rate", 0.3), ("filter", 0.1))
_LOAD_PULSES = ((0, 0), (5, 1), (8, 0), (15, -1), (18, 0))  # s, N·m
LOAD_TORQUE = Steps([(20 * n + time, torque) for n in range(3) for time, torque in _LOAD_PULSES])


def build_pendulum() -> Plant:
    """A mass on a rod of 1 m, held upright by a PD law for the torque (N·m) at 100 Hz."""
    theta, omega, torque, kp, kd = sympy.symbols("theta omega torque kp kd")
    mass, log2_mass = sympy.symbols("mass log2_mass")
    return Plant(
        name="inverted pendulum",
        states=[theta, omega],
        dynamics=[omega, 9.8 * sympy.sin(theta) + torque / mass],
        parameters={log2_mass: Uncertain(0.0, LOG2_MASS), mass: 2**log2_mass},
        control={torque: -kp * theta - kd * omega},
        gains={kp: (5, 150), kd: (1, 80)},
        sample_time=SAMPLE_TIME,
        lyapunov=(9.8 * theta**2 + omega**2) / 2,
        error=[theta, omega],
        initial_state=[0.0, 0.0],
        interval=2.0,
        duration=60.0,
        cost=Cost(error=1.0, effort=0.1, decay=0, positivity=0),
        published=Published(baseline=LQR_FOR_1_KG),
        display=Display(
            names={theta: "angle", omega: "angular velocity", torque: "torque"},
            units={theta: "rad", omega: "rad/s", torque: "N·m", mass: "kg"},
            panels={"Torque": [torque], "Mass": [mass]},
        ),
    )


def make_scenario(plant: Plant) -> Scenario:
    """The mass is drawn at the start, and again near each fifth of the episode."""
    fifth = plant.duration / 5
    times = [((n - 0.4) * fifth, (n + 0.2) * fifth) for n in range(1, 5)]
    return Scenario(
        spread=1.0,
        changes=[Change(time, {"log2_mass": LOG2_MASS}) for time in times],
        noise=SENSOR_NOISE,
        sensor_noise=SENSOR_NOISE,
        process_noise=(0.0, DISTURBANCE),
        correlation_time=-SAMPLE_TIME / math.log(AR1_COEFFICIENT),
    )


def build_pendulum_v1(load: Signal | float = LOAD_TORQUE) -> Plant:
    """The pendulum with only an encoder. The law takes the angle's filtered derivative.

    Args:
        load: A torque (N·m) on the rod, unknown to the controller.
    """
    plant = build_pendulum()
    (theta, omega), (torque,), (kp, kd) = plant.states, plant.control, plant.gains
    filtered, load_torque = sympy.symbols("theta_filtered load")
    rate_estimate, filter_rate = build_filtered_derivative(
        theta, filtered, FILTER_TIME, SAMPLE_TIME
    )
    return replace(
        plant,
        states=[theta, omega, filtered],
        dynamics=[
            *(rate.subs(torque, torque + load_torque) for rate in plant.dynamics),
            filter_rate,
        ],
        controller_states=[filtered],
        outputs={theta: theta},
        disturbances={load_torque: load},
        **build_lyapunov_fields(plant, LQR_FOR_2_KG, OFFSETS),
        margins=MARGINS,
        control={torque: plant.control[torque].subs(omega, rate_estimate)},
        gains={kp: (5, 150), kd: (1, 40)},
        equilibrium=Orbit([0, 0, 0]),  # The steady state without the load.
        initial_state=[0.0, 0.0, 0.0],
        display=replace(
            plant.display,
            names={**plant.display.names, filtered: "filtered angle", load_torque: "load torque"},
            units={**plant.display.units, filtered: "rad", load_torque: "N·m"},
            panels={"Angle": [theta], "Angular velocity": [omega], **plant.display.panels},
        ),
    )


def make_scenario_v1(plant: Plant) -> Scenario:
    """Return `make_scenario` with a hidden lag: the motor's torque lags."""
    return replace(
        make_scenario(plant),
        noise=SENSOR_NOISE[0],
        sensor_noise=SENSOR_NOISE[0],
        process_noise=(0.0, DISTURBANCE, 0.0),
        hidden_lag=MOTOR_LAG,
    )
