"""The fitted plant, linearised at the operating points of its episode."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.margins import (
    COARSE_GRID_STEP,
    FINE_GRID_STEP,
    LoopMargins,
    get_small_signal_model,
)
from ....envs.simulation.simulator import Conditions, Simulator

OPERATING_POINT_COUNT = 9
UNSTABLE_EXCESS = 3.0  # the margin excess of a marginally stable loop


def get_operating_times(plant: Plant) -> Floats:
    """Return the times of the episode at whose operating points the margins must hold."""
    return np.linspace(0, plant.duration, 2 * OPERATING_POINT_COUNT + 1)[1::2]


class LinearizedProcess(NamedTuple):
    """dx/dt = Ax + Bu(t − delay) and y = Cx, without the controller.

    Attributes:
        a, b, c: u holds the actuators, and y the measurements that the controller reads.
        delay: The longest input delay.
        controller_input: d(rate of each state of the plant)/dy; only controller states read y.
    """

    a: Floats
    b: Floats
    c: Floats
    delay: float
    controller_input: Floats

    def evaluate(self, s: complex) -> NDArray[np.complex128]:
        """Return C(sI − A)⁻¹B, the transfer matrix without the delay."""
        resolvent = np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b)
        return np.asarray(self.c @ resolvent, complex)


class MarginCheck(NamedTuple):
    """One entry per design.

    Attributes:
        sensitivity: The peak sensitivity; infinite if the loop is unstable.
        excess: log(required / achieved) of the worst required margin, so at most 0 if all are met.
            It exceeds UNSTABLE_EXCESS for an unstable loop, by more the less damped that is.
    """

    sensitivity: Floats
    excess: Floats


class FittedLoop:
    """Margins and linearisations of ``plant``, which is the model that the report shows."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.simulator = plant, Simulator(plant)

    def close_loops(
        self, designs: Floats, times: Floats, step: float = FINE_GRID_STEP
    ) -> LoopMargins:
        """Linearise each row of ``designs`` at the same row of ``times``."""
        physical = np.tile(self.plant.physical, (len(designs), 1))
        return LoopMargins(self.simulator, Conditions(times, 0, designs, physical), None, step)

    def check_margins(self, designs: Floats, time: float | Floats) -> MarginCheck:
        """Return the margins of each row of ``designs`` at the operating point of ``time``."""
        return self._summarize_margins(
            self.close_loops(designs, np.full(len(designs), time), COARSE_GRID_STEP)
        )

    def find_worst_case(self, design: Floats) -> tuple[float, MarginCheck]:
        """Return the operating time with the least margins, and the accurate margins there."""
        times = get_operating_times(self.plant)
        check = self.check_margins(np.tile(design, (len(times), 1)), times)
        worst = np.lexsort([check.sensitivity, check.excess])[-1:]
        return float(times[worst[0]]), self._summarize_margins(
            self.close_loops(design[None], times[worst])
        )

    def _summarize_margins(self, loops: LoopMargins) -> MarginCheck:
        excess = np.full(len(loops.stable), -np.inf)
        if self.plant.margins:
            achieved_fraction = loops.compute_margin_fraction(self.plant.margins)
            excess = -np.log(achieved_fraction.clip(np.exp(-UNSTABLE_EXCESS), 1e9))
        instability = np.where(loops.points.exists, loops.modes.instability.clip(0), 1.0)
        excess = np.where(loops.stable, excess, UNSTABLE_EXCESS + 0.1 + instability)
        return MarginCheck(loops.get_worst_margin("sensitivity"), excess)

    def linearize(self, design: Floats, time: float, physical: Floats) -> list[LinearizedProcess]:
        """Return the process for each row of ``physical``, at the operating point of ``design``.

        The list is empty if an operating point does not exist.
        """
        equations, row_count = get_small_signal_model(self.plant), len(physical)
        at = Conditions(np.full(row_count, time), 0, np.tile(design, (row_count, 1)), physical)
        points = equations.find_operating_points(self.simulator, at)
        if not points.exists.all():
            return []
        state_count = len(self.plant.states)
        states = np.flatnonzero(np.logical_not(self.plant.is_controller_state))
        kinds = np.array([tap.kind for tap in equations.taps])
        inputs, readings = (np.flatnonzero(kinds == kind) for kind in ("acting", "reading"))
        return [
            LinearizedProcess(
                a=jacobian[np.ix_(states, states)],
                b=jacobian[np.ix_(states, state_count + inputs)],
                c=jacobian[np.ix_(state_count + readings, states)],
                delay=float(delays[inputs].max(initial=0.0)),
                controller_input=jacobian[:state_count, state_count + readings],
            )
            for jacobian, delays in zip(points.jacobian[:, 0], points.delays, strict=True)
        ]
