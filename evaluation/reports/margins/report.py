"""`margins` and its result, `Margins`."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ....agents.design.constraints.margins import PlantSet
from ....agents.design.coordinates import complete_design
from ....common.validation import Floats, validate_finite_array
from ....envs.model.margin_requirements import (
    MARGINS,
    compute_margin_ratio,
    describe_requirements,
    format_margin_label,
)
from ....envs.simulation.simulator import Conditions
from ..formatting import abbreviate_names
from ..html import Page
from .disk import compute_disk_margin
from .plants import resolve_env, select_plants

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ActuatorMargins(NamedTuple):
    """The loop-at-a-time margins: the loop is broken at one actuator, and closed at the others.

    Attributes:
        sensitivity, gain, phase, delay: As in `Margins`.
        gain_up, gain_down: The factors by which the gain may be multiplied, and divided.
        crossover: The angular frequency of the phase margin; NaN if the gain never crosses 1.
        peak_frequency: The angular frequency of the peak sensitivity.
    """

    sensitivity: float
    gain: float
    phase: float
    delay: float
    gain_up: float
    gain_down: float
    crossover: float
    peak_frequency: float


class Margins:
    """A design's stability margins. Each is the worst case over the actuators and the plants.

    An unstable loop has an infinite sensitivity, a gain margin of 1, and all other margins 0.

    Attributes:
        stable: Whether every loop has an operating point, and no unstable mode there. A marginally
            stable mode, such as the common value in consensus, is allowed.
        sensitivity: The peak of |S| = |1/(1 + L)|.
        gain: The gain margin: the smaller of the factors by which an actuator's gain may rise and
            fall. Above 10,000 it counts as infinite.
        phase: The phase margin in degrees, of lag or lead.
        delay: The delay margin of an actuator, in the plant's time unit.
        actuators: The `ActuatorMargins` by name.
        meets: Whether they meet the plant's ``margins``; True if it requires none.
        time, parameters: Those of the worst-case plant, which has the highest sensitivity. The
            plots and the loop transfer functions are of that plant.
        cautions: Warnings about what the values alone do not show.
    """

    def __init__(self, plants: PlantSet, design: Floats) -> None:
        self.plant, self.design = plants.simulator.plant, design
        self._plant_count = len(plants.time)
        loops = plants.build_loops(design[None], np.arange(self._plant_count), is_fine=True)
        self._loops = loops
        ranking = np.lexsort([loops.modes.instability, loops.get_worst_margin("sensitivity")])
        self._worst_index = int(ranking[-1])
        self.time = float(plants.time[self._worst_index])
        worst_parameters = plants.physical[self._worst_index].tolist()
        self.parameters = dict(zip(self.plant.physical_names, worst_parameters, strict=True))

        self.actuators = self._compute_actuator_margins()
        actuators = self.actuators.values()
        self.stable = bool(loops.stable.all())
        self.sensitivity = float(np.max([actuator.sensitivity for actuator in actuators]))
        self.gain = float(np.min([actuator.gain for actuator in actuators]))
        self.phase = float(np.min([actuator.phase for actuator in actuators]))
        self.delay = float(np.min([actuator.delay for actuator in actuators]))
        requirements, values = self.plant.margins, {name: getattr(self, name) for name in MARGINS}
        self.meets = not requirements or bool(compute_margin_ratio(values, requirements) >= 1)
        self.cautions = self._collect_cautions(plants)

    def _compute_actuator_margins(self) -> dict[str, ActuatorMargins]:
        """Reduce arrays of shape (plant_count, actuator_count) to each actuator's worst case."""
        loops, inputs = self._loops, list(self.plant.control)
        delay, (gain_up, gain_down) = loops.compute_delay_margins(), loops.gains
        crossover, peak_frequency = loops.features["crossover"], loops.features["peak_frequency"]
        return {
            str(inputs[input_index]): ActuatorMargins(
                sensitivity=float(loops.sensitivity[:, column].max()),
                gain=float(loops.gain[:, column].min()),
                phase=float(loops.phase[:, column].min()),
                delay=float(delay[:, column].min()),
                gain_up=float(gain_up[:, column].min()),
                gain_down=float(gain_down[:, column].min()),
                crossover=float(crossover[loops.phase[:, column].argmin(), column]),
                peak_frequency=float(peak_frequency[loops.sensitivity[:, column].argmax(), column]),
            )
            for column, input_index in enumerate(loops.model.actuators)
        }

    def _collect_cautions(self, plants: PlantSet) -> list[str]:
        loops, names, cautions = self._loops, np.array(list(self.actuators)), []
        if len(missing := np.flatnonzero(~loops.points.exists)):
            cautions.append(
                f"At {self.plant.display.moment(plants.time[missing[0]])} the loop has no "
                "operating point near its equilibrium, so it counts as unstable. Either this "
                "design has no steady state, or the states rotate and need a rotating frame."
            )
        if (is_open := loops.is_open().any(axis=0)).any():
            cautions.append(
                f"No feedback reaches {abbreviate_names(names[is_open])} at the operating point, "
                "as with a zero gain, a dead zone or a relay, so its margins are not meaningful."
            )
        if (is_saturated := self._find_saturated_actuators(plants)).any():
            cautions.append(
                f"The operating point needs {abbreviate_names(names[is_saturated])} beyond the "
                "input limits, which the margins ignore."
            )
        return cautions

    def _find_saturated_actuators(self, plants: PlantSet) -> NDArray[np.bool_]:
        """Return, for each actuator, whether its limit is active at any stable operating point."""
        loops, rows = self._loops, np.flatnonzero(self._loops.stable)
        if not (len(rows) and self.plant.input_limits) or self.plant.closed_loop.uses_past_commands:
            return np.zeros(len(self.actuators), bool)
        state_count, points = len(self.plant.states), loops.points.values[rows]
        taps = [tap[:2] for tap in loops.model.taps]
        columns = [state_count + taps.index(("acting", index)) for index in loops.model.actuators]
        conditions = Conditions(
            plants.time[rows], points[:, :state_count], self.design, plants.physical[rows]
        )
        limited = plants.simulator.evaluate_signals(conditions).inputs[:, loops.model.actuators]
        tolerance = 1e-6 * np.abs(points).max() + 1e-12
        is_unlimited = np.isclose(limited, points[:, columns], rtol=1e-4, atol=tolerance)
        return np.asarray(~is_unlimited.all(axis=0))

    @cached_property
    def disk(self) -> float:
        """The multi-loop disk margin α, for simultaneous perturbations at all actuators.

        Each actuator's gain may be any (1 + δ/2)/(1 − δ/2), with an independent complex |δ| < α.

        It is exact for up to three actuators, and conservative for more.
        """
        if not self.stable:
            return 0.0
        systems = self._loops.systems
        margin = min(
            compute_disk_margin(systems.evaluate_sensitivity(index, frequencies))
            for index, frequencies in enumerate(self._build_grids(np.arange(self._plant_count)))
        )
        return margin if systems.period else min(margin, 2.0)

    @property
    def disk_gain(self) -> float:
        """The factor by which all actuators' gains may rise or fall, independently and at once."""
        return (2 + self.disk) / (2 - self.disk) if self.disk < 2 else np.inf

    @property
    def disk_phase(self) -> float:
        """The angle in degrees by which all actuators' phases may shift, independently."""
        return float(np.degrees(2 * np.arctan(self.disk / 2)))

    def frequencies(self) -> Floats:
        """Return angular frequencies that resolve the loops of the worst-case plant."""
        self._require_operating_point()
        return self._build_grids(np.array([self._worst_index]))[0]

    def response(self, frequencies: ArrayLike) -> dict[str, NDArray[np.complex128]]:
        """Return each actuator's loop L at the angular ``frequencies``, for negative feedback."""
        self._require_operating_point()
        omega = validate_finite_array("the frequencies", np.ravel(frequencies), (None,))
        sensitivities = self._loops.systems.evaluate_sensitivity(self._worst_index, omega)
        with np.errstate(all="ignore"):
            loops = 1 / sensitivities.diagonal(0, 1, 2).T - 1
        return dict(zip(self.actuators, loops, strict=True))

    def to_control(self) -> dict[str, Any]:
        """Return each actuator's loop L as a python-control system, for negative feedback.

        It is a ``StateSpace``, or with several sample times a ``FrequencyResponseData``.
        """
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control: pip install control") from error
        self._require_operating_point()
        systems, row = self._loops.systems, self._worst_index
        if systems.b.shape[1] > 1:  # multirate
            omega = self.frequencies()
            return {name: control.frd(loop, omega) for name, loop in self.response(omega).items()}
        a, b, c, d = systems.a[row], systems.b[row, 0], systems.c[row, 0], systems.d[row, 0]
        if systems.period:  # From the delta operator to the shift operator.
            a, b = np.eye(len(a)) + systems.period * a, systems.period * b
        loops = {}
        for index, name in enumerate(self.actuators):
            # (a, b, c, I + d) realizes S. Invert its diagonal entry, for L = 1/S − 1.
            b_column, feedthrough = b[:, [index]], 1 / (1 + d[index, index])
            c_row = -feedthrough * c[[index]]
            loops[name] = control.ss(
                a + b_column @ c_row, b_column * feedthrough, c_row, feedthrough - 1, systems.period
            )
        return loops

    def plot(self) -> "Figure":
        """Return the Bode, Nyquist and sensitivity plots as one Matplotlib figure."""
        from .plots import draw_loops

        omega = self.frequencies()
        title = f"{self.plant.name}: {self._describe_stability()}"
        return draw_loops(title, self.plant, omega, self.response(omega), self.stable)

    def _build_grids(self, plant_indices: NDArray[np.intp]) -> list[Floats]:
        """Return each plant's frequency grid, up to the fastest actuator's Nyquist frequency."""
        min_decimation = min(self._loops.model.decimations)
        grids, lengths = self._loops.build_frequency_grids(plant_indices, min_decimation)
        return [grid[:length] for grid, length in zip(grids, lengths, strict=True)]

    def _require_operating_point(self) -> None:
        if not self._loops.points.exists[self._worst_index]:
            raise ValueError(self.cautions[0])

    def _describe_stability(self) -> str:
        if not self._loops.points.exists.all():
            status = "no operating point"
        else:
            status = "stable" if self.stable else "unstable"
        if self._plant_count > 1:
            return f"{status}, the worst of {self._plant_count} plants"
        return status

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """Return the header, and one row for each actuator."""
        unit = self.plant.display.time_unit
        header = [
            "actuator",
            format_margin_label("sensitivity", unit),
            "gain may rise by",
            "may fall by",
            format_margin_label("phase", unit),
            format_margin_label("delay", unit),
            f"crossover (rad/{unit or 'time'})",
        ]
        rows = [
            [
                name,
                actuator.sensitivity,
                actuator.gain_up,
                actuator.gain_down,
                actuator.phase,
                actuator.delay,
                None if np.isnan(actuator.crossover) else actuator.crossover,
            ]
            for name, actuator in self.actuators.items()
        ]
        return header, rows

    def sentences(self) -> list[str]:
        """Describe the disk margin, the worst-case plant, the requirements and the cautions."""
        lines, display = [], self.plant.display
        if self.stable:
            lines.append(
                f"All actuators at once: disk margin {self.disk:.3g}, that is a factor of "
                f"{self.disk_gain:.3g} in gain or {self.disk_phase:.3g}° in phase."
            )
        if self._plant_count > 1:
            values = [f"{name} = {value:.4g}" for name, value in self.parameters.items()]
            lines.append(
                f"The worst plant is at {', '.join([display.moment(self.time), *values])}."
            )
        if self.plant.margins:
            requirements = describe_requirements(self.plant.margins, display.time_unit)
            lines.append(f"The design {'has' if self.meets else 'does not have'} {requirements}.")
        return lines + self.cautions

    @property
    def title(self) -> str:
        """The plant's name, and whether its loop is stable."""
        return f"Margins of {self.plant.name}: {self._describe_stability()}"

    def __repr__(self) -> str:
        lines, unit = [self.title], self.plant.display.time_unit
        if self.stable:
            values = (f"{format_margin_label(m, unit)} {getattr(self, m):.4g}" for m in MARGINS)
            lines.append(", ".join(values))
        return "\n  ".join(lines + self.sentences())

    def _repr_html_(self) -> str:
        page = Page(self.title)
        if self.stable:
            page.add_table(*self.table())
        for sentence in self.sentences():
            page.add_paragraph(sentence)
        return page.render(standalone=False)


def margins(
    plant: Any,
    design: ArrayLike | Mapping[Any, float],
    *,
    time: ArrayLike | None = None,
    parameters: Mapping[Any, float] | None = None,
    over: Any = None,
) -> Margins:
    """Compute the stability margins of the implemented loop, linearised at its operating point.

    - The operating point is the steady state relative to the plant's ``equilibrium``, with the time
      frozen. Newton's method finds it from the equilibrium, so it includes an offset under a load.
      The Jacobians are exact, and a quantiser is replaced by its mean slope.
    - The discretisation is exact, including fractional delays. The delay margin comes from the
      eigenvalues with that delay added, so close to the Nyquist frequency it differs from the phase
      margin divided by the crossover frequency.
    - A multirate loop is lifted to its common period, whose eigenvalues give stability and the gain
      and delay margins. S and L are what a frequency-response analyser would measure at the
      actuator's own rate.
    - A transport delay of a continuous signal is a Padé approximant of order 16. Its phase error is
      below 0.01° while the frequency times the delay is below 20.
    - The frequency grid follows the closed-loop poles, so it resolves a narrow resonance. It gives
      about four digits here, and about three in ``info``, episodes and searches.
    - The linear loop may have 2,500 states; each sample of delay adds one for each actuator.

    The tests compare the values with python-control, with closed forms, and with simulations 2%
    inside and outside the gain and delay margins.

    Args:
        plant: A `Plant`, or an environment or its name. An environment is taken in its current
            state, with its hidden delay and lag; before its first episode those are the longest
            possible.
        design: The gains, in order or by name. Any Lyapunov weights may follow.
        time: The time at which the references and loads set the operating point; for several, the
            worst case. The default is 0, or the current time of a running environment or a belief.
        parameters: Overrides of physical parameters, by name.
        over: ``"uncertain"`` for the worst case on a grid over the bounds of the `Uncertain`
            parameters, or an agent or a tuner for the worst of nine plants from its belief, with
            any delay, lag and resonance that it has identified. The grid has up to 256 points, and
            includes all corners for up to eight parameters.
    """
    env = resolve_env(plant)
    if not env.plant.closed_loop.actuators:
        raise ValueError(f"{env.plant.name} has no input in control at which to break its loop")
    full_design = complete_design(env.plant, "the design", design)
    result = Margins(select_plants(env, time, parameters, over), full_design)
    for caution in result.cautions:
        warnings.warn(caution, stacklevel=2)
    return result
