"""The built-in environments: each is a plant under a scenario."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..model.plant import Plant
from ..model.scenario import Change, Scenario
from ..model.settings import Uncertain
from . import (
    drive,
    first_order_consensus,
    induction_drive,
    induction_motor,
    motor,
    second_order_consensus,
)
from .data_sheet import scale_fault
from .tasks import grid, pendulum, quadrotor, reactor, servo


@dataclass(frozen=True)
class CatalogueEntry:
    """A registered environment.

    Attributes:
        id: Its Gymnasium id.
        summary: One line for ``qcodesign list``.
        build: Builds the plant; its arguments are options of ``gym.make``.
        scenario: The scenario for a plant, whose size depends on the graph.
        parameters: Physical parameters that differ from the plant's own.
        has_summary: The default of the option ``summary``.
    """

    id: str
    summary: str
    build: Callable[..., Plant]
    scenario: Callable[[Plant], Scenario] = lambda plant: Scenario()
    parameters: Mapping[str, float | Uncertain] = field(default_factory=dict)
    has_summary: bool = False


def _apply_to_velocities(plant: Plant, std: float) -> list[float]:
    agent_count = len(plant.states) // 2
    return [0.0] * agent_count + [std] * agent_count


def _make_drift_fault(plant: Plant) -> Scenario:
    kicks = [Change((time, time + 1.0), kick=0.3) for time in (1.0, 6.0, 8.0)]
    return Scenario(start=0.5, changes=[Change((3.0, 5.0), {"drift": (35.0, 45.0)}), *kicks])


def _make_weak_actuator_fault(plant: Plant) -> Scenario:
    kicks = [Change((time, time + 1.0), kick=0.1) for time in (1.0, 4.0, 6.0)]
    return Scenario(start=0.5, changes=[Change((2.0, 4.0), {"actuator": (0.025, 0.04)}), *kicks])


def _make_actuator_failure(plant: Plant) -> Scenario:
    kicks = [
        Change((time, time + 2.0), kick=_apply_to_velocities(plant, 2.0)) for time in (8.0, 13.0)
    ]
    return Scenario(start=0.5, changes=[Change((0.5, 3.0), {"actuator": 0.0}), *kicks])


@functools.wraps(induction_motor)
def _build_nominal_motor(**options: Any) -> Plant:
    plant = induction_motor(**options)
    return plant.with_parameters({"L_m": plant.nominal[plant.physical_index("L_m")]})


def _make_saturation_fault(plant: Plant) -> Scenario:
    fault = {"R_s": (3.0, 3.8), "R_r": (3.3, 4.2), "L_m": (0.10, 0.14)}
    fault = scale_fault(fault, motor.NOMINAL, plant)
    return Scenario(changes=[Change((0.4, 1.0), fault, over=0.4)])


def _make_inertia_fault(plant: Plant) -> Scenario:
    fault = {"R_s": (4.8, 5.6), "R_r": (2.7, 3.2), "J": (0.03, 0.05)}
    return Scenario(changes=[Change((0.4, 1.0), scale_fault(fault, drive.NOMINAL, plant))])


_MOTOR_START = (0.5, 0.5, 0.03, 0.03, 2.0)
_MOTOR_NOISE = (0.01, 0.01, 0.001, 0.001, 0.05)

_make_task_entry = functools.partial(CatalogueEntry, has_summary=True)
TASKS: dict[str, CatalogueEntry] = {
    "pendulum": _make_task_entry(
        "qcodesign/Pendulum-v0",
        "the mass changes, under correlated disturbances",
        pendulum.build_pendulum,
        pendulum.make_scenario,
    ),
    "quadrotor": _make_task_entry(
        "qcodesign/Quadrotor-v0",
        "a payload is picked up and dropped, in wind",
        quadrotor.build_quadrotor,
        quadrotor.make_scenario,
    ),
    "reactor": _make_task_entry(
        "qcodesign/Reactor-v0",
        "set-points cross the unstable region, and the jacket fouls",
        reactor.build_reactor,
        reactor.make_scenario,
    ),
    "grid": _make_task_entry(
        "qcodesign/Grid-v0",
        "the IEEE 39-bus system loses a line and much of its inertia",
        grid.build_power_grid,
        grid.make_scenario,
    ),
    "servo": _make_task_entry(
        "qcodesign/Servo-v0",
        "a permanent-magnet drive whose load's inertia changes",
        servo.build_servo,
        servo.make_scenario,
    ),
    "pendulum-v1": _make_task_entry(
        "qcodesign/Pendulum-v1",
        "only the angle is measured; unknown load torque and motor lag",
        pendulum.build_pendulum_v1,
        pendulum.make_scenario_v1,
    ),
    "quadrotor-v1": _make_task_entry(
        "qcodesign/Quadrotor-v1",
        "no velocity is measured; unknown wind and rotor lag",
        quadrotor.build_quadrotor_v1,
        quadrotor.make_scenario_v1,
    ),
    "reactor-v1": _make_task_entry(
        "qcodesign/Reactor-v1",
        "only the temperature is measured; unknown feed and valve lag",
        reactor.build_reactor_v1,
        reactor.make_scenario_v1,
    ),
    "grid-v1": _make_task_entry(
        "qcodesign/Grid-v1",
        "only frequencies are measured; unknown demand and inverter lag",
        grid.build_power_grid_v1,
        grid.make_scenario_v1,
    ),
    "servo-v1": _make_task_entry(
        "qcodesign/Servo-v1",
        "currents and speed are measured; unknown load and inverter lag",
        servo.build_servo_v1,
        servo.make_scenario_v1,
    ),
}
PAPER_PLANTS = ("consensus1", "consensus2", "motor")
CATALOGUE = {
    "consensus1": CatalogueEntry(
        "qcodesign/FirstOrderConsensus-v0", "as in the paper", first_order_consensus
    ),
    "consensus2": CatalogueEntry(
        "qcodesign/SecondOrderConsensus-v0", "as in the paper", second_order_consensus
    ),
    "motor": CatalogueEntry("qcodesign/InductionMotor-v0", "as in the paper", induction_motor),
    "drive": CatalogueEntry(
        "qcodesign/InductionDrive-v0", "2.2 kW machine with inverter limits", induction_drive
    ),
    "consensus1-random": CatalogueEntry(
        "qcodesign/FirstOrderConsensusRandom-v0",
        "random start and drift",
        first_order_consensus,
        lambda plant: Scenario(start=1.0, spread=0.5),
    ),
    "consensus2-random": CatalogueEntry(
        "qcodesign/SecondOrderConsensusRandom-v0",
        "random start, drag and actuator",
        second_order_consensus,
        lambda plant: Scenario(start=1.0, spread=0.5),
    ),
    "motor-random": CatalogueEntry(
        "qcodesign/InductionMotorRandom-v0",
        "random start, resistances and inductance",
        induction_motor,
        lambda plant: Scenario(start=_MOTOR_START, spread=0.5),
    ),
    "consensus1-noisy": CatalogueEntry(
        "qcodesign/FirstOrderConsensusNoisy-v0",
        "random, with measurement noise and disturbances",
        first_order_consensus,
        lambda plant: Scenario(start=1.0, spread=0.5, noise=0.01, disturbance=0.5),
    ),
    "consensus2-noisy": CatalogueEntry(
        "qcodesign/SecondOrderConsensusNoisy-v0",
        "random, with measurement noise and disturbances",
        second_order_consensus,
        lambda plant: Scenario(
            start=1.0, spread=0.5, noise=0.01, disturbance=_apply_to_velocities(plant, 0.5)
        ),
    ),
    "motor-noisy": CatalogueEntry(
        "qcodesign/InductionMotorNoisy-v0",
        "random, with measurement noise and load disturbances",
        induction_motor,
        lambda plant: Scenario(
            start=_MOTOR_START, spread=0.5, noise=_MOTOR_NOISE, disturbance=(0, 0, 0, 0, 50.0)
        ),
    ),
    "consensus1-fault": CatalogueEntry(
        "qcodesign/FirstOrderConsensusFault-v0",
        "the unstable drift and the state jump",
        first_order_consensus,
        _make_drift_fault,
        {"drift": Uncertain(1.0, (0.0, 45.0))},
    ),
    "consensus1-weak": CatalogueEntry(
        "qcodesign/FirstOrderConsensusWeak-v0",
        "the actuators lose nearly all authority, and the state jumps",
        first_order_consensus,
        _make_weak_actuator_fault,
        {"actuator": Uncertain(1.0, (0.02, 1.0))},
    ),
    "consensus2-fault": CatalogueEntry(
        "qcodesign/SecondOrderConsensusFault-v0",
        "one actuator is lost, and the velocities jump",
        second_order_consensus,
        _make_actuator_failure,
    ),
    "motor-fault": CatalogueEntry(
        "qcodesign/InductionMotorFault-v0",
        "a healthy motor heats and saturates",
        _build_nominal_motor,
        _make_saturation_fault,
    ),
    "drive-fault": CatalogueEntry(
        "qcodesign/InductionDriveFault-v0",
        "the drive heats and its inertia grows",
        induction_drive,
        _make_inertia_fault,
    ),
    **TASKS,
}
