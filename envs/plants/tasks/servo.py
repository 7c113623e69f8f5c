"""A permanent-magnet drive with cascaded PI loops, whose load's inertia changes.

The machine, its inverter and its current limit are those of the 2.2 kW PMSM in the examples of
motulator (Aalto University). The controller and the scenario are ours. The inverter is averaged,
and holds its voltage in the rotor's frame. The speed does not jump when the inertia does.

The baseline is for twice the motor's inertia: the symmetric optimum for the speed loop, and the
modulus optimum for the current loops. In version 0 an agent sees the load as a reference.

The tests compare it with the rates of motulator's ``SynchronousMachine``, and with a noisy interval
at the voltage limit as a separate loop over that machine.
"""

import math
from dataclasses import replace

import sympy

from ....common.validation import validate_number
from ...model.display import Display
from ...model.plant import Plant
from ...model.scenario import Change, Scenario
from ...model.settings import Cost, Published, Uncertain
from ...model.signals import Ramps, Signal, Steps
from ...model.symbolic.calculus import time_derivative
from .weights import build_lyapunov_fields

POLE_PAIRS, R_S, L_D, L_Q, PSI_F = 3, 3.6, 0.036, 0.051, 0.545  # Ω, H, H, Wb
TORQUE_CONSTANT = 1.5 * POLE_PAIRS * PSI_F  # N·m/A
MOTOR_INERTIA = 0.015  # kg·m²
# The total inertia is 1 to 8 times the motor's. The data sheet's load matches the motor.
LOG2_INERTIA, MATCHED_INERTIA = (0.0, 3.0), 2 * MOTOR_INERTIA
MAX_VOLTAGE, MAX_CURRENT = 540 / math.sqrt(3), 1.5 * math.sqrt(2) * 4.3  # V and A, peak
SAMPLE_TIME = 0.0005  # s
SPEED_TRACKING, CURRENT_TRACKING = 0.005, 0.002  # times of the anti-windup, s
SENSOR_NOISE = (0.02, 0.02, 0.05, 0.0, 0.0, 0.0)  # A, A, rad/s: a 17-bit encoder, differenced

_CYCLE = ((0.0, 100), (0.1, 100), (0.3, 120), (0.6, 120), (0.8, 100))
SPEED = Ramps([(second + time, speed) for second in range(4) for time, speed in _CYCLE])
_PULSES = ((0.0, 0), (0.35, 7), (0.5, 0), (0.85, 7), (0.95, 0))  # half the rated torque
LOAD = Steps([(second + time, torque) for second in range(4) for time, torque in _PULSES])

# Version 1
INVERTER_LAG = (0.0001, 0.0003)  # s, with the current sensors' filters
MARGINS = {"sensitivity": 2.0}  # the 6 dB of motion control
# Each state's Lyapunov weight, and a typical offset in its own unit.
OFFSETS = (("current", 1), ("current", 1), ("", 0.15), ("torque", 2), *[("voltage", 10)] * 2)


def _compute_textbook_gains() -> tuple[float, ...]:
    """Return the symmetric optimum (a = 3) for speed, and the modulus optimum for current."""
    lag = 2 * 1.5 * SAMPLE_TIME  # of the closed current loop: twice that of the hold and delay
    kp_speed = MATCHED_INERTIA / (3 * lag)
    return kp_speed, kp_speed / (9 * lag), L_Q / lag, R_S / lag


def _compute_back_emf(i_d: sympy.Expr | float, i_q: sympy.Expr, speed: sympy.Expr) -> sympy.Matrix:
    """Return the d and q voltages (V) induced at the mechanical ``speed`` (rad/s)."""
    return POLE_PAIRS * speed * sympy.Matrix([-L_Q * i_q, L_D * i_d + PSI_F])


def build_servo(speed: Signal | float = SPEED, load: Signal | float = LOAD) -> Plant:
    """A speed loop over decoupled d and q current loops, at 2 kHz with a one-sample delay.

    The states are the currents (A), the speed (rad/s), and the integral actions of the speed loop
    (N·m) and the current loops (V). The d loop's proportional gain is L_d/L_q times ``kp_current``.
    The cost weighs a speed error of 0.5 rad/s like the largest current or voltage.

    Args:
        speed: Mechanical speed reference (rad/s). The drive starts unloaded at its first value.
        load: Load torque (N·m), which the controller does not read.
    """
    states = i_d, i_q, omega, z_speed, z_d, z_q = sympy.symbols("i_d i_q omega z_speed z_d z_q")
    demand, i_ref, v_d, v_q, u_d, u_q = sympy.symbols("i_demand i_ref v_d v_q u_d u_q")
    kp, ki, kp_current, ki_current = sympy.symbols("kp_speed ki_speed kp_current ki_current")
    omega_ref, load_torque, inertia, log2_inertia = sympy.symbols("omega_ref load J log2_inertia")
    initial_speed = (
        speed.segment(0.0)[0] if isinstance(speed, Signal) else validate_number("speed", speed)
    )
    error, (e_d, e_q) = omega_ref - omega, _compute_back_emf(i_d, i_q, omega)
    torque = 1.5 * POLE_PAIRS * (PSI_F + (L_D - L_Q) * i_d) * i_q
    overmodulation = sympy.Max(1, sympy.sqrt(v_d**2 + v_q**2) / MAX_VOLTAGE)
    i_steady = (inertia * time_derivative(omega_ref) + load_torque) / TORQUE_CONSTANT
    i_trim = i_steady.subs(inertia, MATCHED_INERTIA)
    u_trim = _compute_back_emf(0, i_trim, omega_ref) + sympy.Matrix([0, R_S * i_trim])
    current_weight, voltage_weight = (0.5 / MAX_CURRENT) ** 2, (0.5 / MAX_VOLTAGE) ** 2
    return Plant(
        name="servo drive",
        states=states,
        dynamics=[
            (u_d - R_S * i_d - e_d) / L_D,
            (u_q - R_S * i_q - e_q) / L_Q,
            (torque - load_torque) / inertia,
            ki * error + TORQUE_CONSTANT * (i_ref - demand) / SPEED_TRACKING,
            -ki_current * i_d + (u_d - v_d) / CURRENT_TRACKING,
            ki_current * (i_ref - i_q) + (u_q - v_q) / CURRENT_TRACKING,
        ],
        controller_states=[z_speed, z_d, z_q],
        parameters={
            log2_inertia: Uncertain(1.0, LOG2_INERTIA),
            inertia: MOTOR_INERTIA * 2**log2_inertia,
        },
        references={omega_ref: speed, load_torque: load},
        control={
            demand: (kp * error + z_speed) / TORQUE_CONSTANT,
            i_ref: demand,
            v_d: -kp_current * L_D / L_Q * i_d + z_d + e_d,
            v_q: kp_current * (i_ref - i_q) + z_q + e_q,
            u_d: v_d / overmodulation,
            u_q: v_q / overmodulation,
        },
        input_limits={i_ref: (-MAX_CURRENT, MAX_CURRENT)},
        trim={i_ref: i_trim, u_d: u_trim[0], u_q: u_trim[1]},
        constraints=[(i_d**2 + i_q**2) / MAX_CURRENT**2 - 1],
        gains={kp: (1, 50), ki: (10, 4000), kp_current: (5, 80), ki_current: (200, 30_000)},
        sample_time=SAMPLE_TIME,
        delay=SAMPLE_TIME,
        lyapunov=MATCHED_INERTIA / 2 * error**2 + 0.75 * L_D * i_d**2,
        error=[error, i_d],
        equilibrium=[0, i_steady, omega_ref, TORQUE_CONSTANT * i_steady, 0, R_S * i_steady],
        initial_state=[0.0, 0.0, initial_speed, 0.0, 0.0, 0.0],
        interval=0.2,
        duration=4.0,
        cost=Cost(
            error=(1.0, current_weight),
            effort=(0.0, current_weight, 0.0, 0.0, voltage_weight, voltage_weight),
            decay=0,
            positivity=0,
        ),
        published=Published(baseline=_compute_textbook_gains()),
        display=Display(
            names={omega: "speed", omega_ref: "speed reference", error: "speed error"},
            units={
                (omega, omega_ref, error): "rad/s",
                (i_d, i_q, demand, i_ref): "A",
                (z_d, z_q, v_d, v_q, u_d, u_q): "V",
                (z_speed, load_torque): "N·m",
                inertia: "kg·m²",
            },
            panels={
                "Speed": [omega, omega_ref],
                "Speed error": [error],
                "Current": [i_d, i_q],
                "Voltage": [u_d, u_q],
                "Inertia": [inertia],
            },
        ),
    )


def make_scenario(plant: Plant) -> Scenario:
    """The inertia is drawn at the start, and again near each quarter of the episode."""
    quarter = plant.duration / 4
    times = [((n - 0.4) * quarter, (n + 0.2) * quarter) for n in range(1, 4)]
    return Scenario(
        spread=1.0,
        changes=[Change(time, {"log2_inertia": LOG2_INERTIA}) for time in times],
        noise=SENSOR_NOISE,
        sensor_noise=SENSOR_NOISE,
    )


def build_servo_v1(speed: Signal | float = SPEED, load: Signal | float = LOAD) -> Plant:
    """The drive as its sensors show it: the two currents and the encoder's speed, but no load.

    Args:
        speed: Mechanical speed reference (rad/s). The drive starts unloaded at its first value.
        load: Load torque (N·m), which is unknown to the controller and not observed.
    """
    plant = build_servo(speed, load)
    (reference, load_torque), (_, inertia) = plant.references, plant.parameters
    names = {**plant.display.names, load_torque: "load torque", inertia: "inertia"}
    return replace(
        plant,
        outputs={state: state for state in plant.states[:3]},
        references={reference: speed},
        disturbances={load_torque: load},
        **build_lyapunov_fields(plant, _compute_textbook_gains(), OFFSETS),
        margins=MARGINS,
        display=replace(plant.display, names=names),
    )


def make_scenario_v1(plant: Plant) -> Scenario:
    """Return `make_scenario` with a hidden lag: the inverter lags."""
    noise = SENSOR_NOISE[:3]
    return replace(make_scenario(plant), noise=noise, sensor_noise=noise, hidden_lag=INVERTER_LAG)
