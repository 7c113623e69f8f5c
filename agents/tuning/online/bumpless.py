"""A plant's controller with bumpless transfer between designs, and from manual mode."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from ....common.validation import Floats
from ....envs import Plant
from ....envs.simulation.controller import Controller
from ..redesign import convert_references_to_signals

RAMP_LENGTH = 8  # samples over which gains change, and over which a manual offset vanishes
# An applied input that differs from the command by less than this fraction of the actuator's range
# (or of the command, if it has no limits) is the command, quantised to 8 bits or more.
QUANTIZATION_TOLERANCE = 0.005


class _Equilibrium(NamedTuple):
    """The controller's signals and states at zero error."""

    signals: list[float]
    state: list[float]


class BumplessController:
    """Runs a `Controller`, and adjusts its integrators so that the commands do not jump.

    Attributes:
        commands: The last commands.
        is_saturated: Whether an actuator has been at a limit for the last two samples.
    """

    def __init__(self, controller: Controller, design: Floats) -> None:
        self._controller, plant = controller, controller.plant
        self._integrator_indices = _find_integrators(plant)
        self._limits = [_evaluate_limits(plant, key) for key in plant.control]
        self._actuator_indices = plant.closed_loop.actuators
        self._compute_equilibrium = _compile_equilibrium(controller)
        self._dependent_states = _find_dependent_states(controller)
        self.reset(design)

    def reset(self, design: Floats) -> None:
        """Return to the state before the first sample, with the gains of ``design``."""
        self._controller.reset()
        self._gains: list[float] = design.tolist()
        self._ramp: list[list[float]] = []
        self._is_fallback_ramp = False
        self._offsets: dict[int, float] = {}
        self._offset_steps_left = 0
        self._steady_estimates: list[Floats] = []
        self._signals: Sequence[float] = ()
        self.hold_commands(0.0, [math.nan] * len(self._controller.signal_names))
        self.is_saturated = False

    def ramp_gains(self, design: Floats, is_fallback: bool = False) -> None:
        """Move to ``design`` over RAMP_LENGTH samples, or at once if nothing has run yet.

        The integrators absorb each change of the commands. If ``is_fallback`` they absorb only the
        change at zero error, so that the new gains act on the present error.
        """
        if self._controller.time is None:
            self._gains = design.tolist()
            return
        fractions = np.arange(RAMP_LENGTH - 1, 0, -1)[:, None] / RAMP_LENGTH
        ramp = self._gains + fractions * (design - self._gains)
        discrete_indices = list(self._controller.plant.choices)
        ramp[:, discrete_indices] = design[discrete_indices]
        self._ramp, self._is_fallback_ramp = [design.tolist(), *ramp.tolist()], is_fallback

    def fall_back(self, design: Floats, state: list[float], past_commands: Floats) -> None:
        """Switch to ``design`` at the next sample, from the controller's earlier ``state``.

        If an output is then lost, the steady-state command is the median of three estimates, of
        which a transient or a load change spoils only one: the integrators', the mean of the last
        ``past_commands``, shape (sample, input), and the median of them all.
        """
        self._controller.state = state
        self._ramp, self._is_fallback_ramp = [design.tolist()], True
        recent_mean = past_commands[-RAMP_LENGTH:].mean(axis=0)
        self._steady_estimates = [recent_mean, np.median(past_commands, axis=0)]

    def track_applied_inputs(self, applied: Mapping[int, float]) -> bool:
        """Continue from the inputs that were ``applied`` in place of the last commands, by index.

        The integrators are set so that the law would have given them. Any remainder, as for a law
        without integral action, is added to the commands and ramped to zero.

        Returns:
            Whether any input differed from its command by more than quantisation.
        """
        targets = {
            index: value
            for index, value in applied.items()
            if abs(value - self.commands[index]) > self._get_tolerance(index)
        }
        controller, time = self._controller, self._controller.time
        if not targets or time is None:
            return False
        self._offsets = self._shift_integrators(
            time, self._signals, targets, self._integrator_indices
        )
        self._offset_steps_left = RAMP_LENGTH
        # Anti-windup terms must see a command that is consistent with the shifted integrators.
        last = controller.compute_commands(time, self._signals, self._gains)
        controller.last = [targets.get(index, value) for index, value in enumerate(last)]
        return True

    def hold_commands(self, time: float, signals: Sequence[float]) -> None:
        """Keep the last commands, or at first the values nearest 0, within the present limits."""
        self.commands = self._controller.get_fallback_commands(time, signals, self._gains)

    def step(
        self, time: float, elapsed: float, signals: Sequence[float], lost_outputs: Sequence[int]
    ) -> None:
        """Advance the states by ``elapsed``, and update the `commands`.

        The outputs with an index in ``lost_outputs`` are assumed to be at their equilibrium, so
        the law gives its steady-state command for them, and does not act on a stale error.

        Raises:
            ValueError: The law has no finite value. The states are unchanged, and commands hold.
        """
        controller, state = self._controller, self._controller.state
        if controller.time is not None:
            controller.time = time - elapsed
        try:
            controller.advance_state(time, signals)
            if lost_outputs:
                signals = self._substitute_outputs(time, signals, lost_outputs, state)
            if self._ramp:
                self._change_gains(time, signals, self._ramp.pop())
            if lost_outputs and self._steady_estimates:
                self._correct_steady_commands(time, signals, lost_outputs)
            commands = controller.step(time, signals, self._gains)
        except ValueError:
            controller.state = state
            self.hold_commands(time, signals)
            raise
        if self._offset_steps_left:
            commands = self._add_offsets(commands)
        self.is_saturated = False
        for index in self._actuator_indices:
            if commands[index] == self.commands[index] and commands[index] in self._limits[index]:
                self.is_saturated = True
        self.commands, self._signals = commands, signals

    def _substitute_outputs(
        self, time: float, signals: Sequence[float], indices: Sequence[int], old_state: list[float]
    ) -> list[float]:
        """Return ``signals`` with those outputs at equilibrium, and stop the states that read them.

        Integrators keep their ``old_state``, and filters are put at their equilibrium.
        """
        equilibrium = self._compute_equilibrium(time, signals, self._gains)
        equilibrium = equilibrium or _Equilibrium(list(signals), old_state)
        stopped_state = self._merge_integrators(equilibrium.state, old_state)
        signals, state = list(signals), list(self._controller.state)
        for index in indices:
            signals[index] = equilibrium.signals[index]
            for state_index in self._dependent_states[index]:
                state[state_index] = stopped_state[state_index]
        self._controller.state = state
        return signals

    def _correct_steady_commands(
        self, time: float, signals: Sequence[float], lost_outputs: Sequence[int]
    ) -> None:
        estimates, self._steady_estimates = self._steady_estimates, []
        commands = self._controller.compute_commands(time, signals, self._gains)
        targets = np.median([commands, *estimates], axis=0)
        stopped = {index for output in lost_outputs for index in self._dependent_states[output]}
        integrators = [index for index in self._integrator_indices if index in stopped]
        actuator_targets = {index: float(targets[index]) for index in self._actuator_indices}
        self._shift_integrators(time, signals, actuator_targets, integrators)

    def _get_tolerance(self, index: int) -> float:
        low, high = self._limits[index]
        scale = high - low if math.isfinite(high - low) else abs(self.commands[index])
        return QUANTIZATION_TOLERANCE * scale

    def _add_offsets(self, commands: list[float]) -> list[float]:
        self._offset_steps_left -= 1
        fraction = self._offset_steps_left / RAMP_LENGTH
        for index, offset in self._offsets.items():
            low, high = self._limits[index]
            commands[index] = min(max(commands[index] + fraction * offset, low), high)
        return commands

    def _change_gains(self, time: float, signals: Sequence[float], gains: list[float]) -> None:
        controller, old_gains, self._gains = self._controller, self._gains, gains
        if not self._integrator_indices:
            return
        state = controller.state
        if self._is_fallback_ramp and (point := self._compute_equilibrium(time, signals, gains)):
            signals, controller.state = point.signals, self._merge_integrators(point.state, state)
        targets = controller.compute_commands(time, signals, old_gains, is_limited=False)
        self._shift_integrators(time, signals, dict(enumerate(targets)), self._integrator_indices)
        controller.state = self._merge_integrators(state, controller.state)

    def _merge_integrators(self, state: list[float], integrators: list[float]) -> list[float]:
        """Return ``state`` with the entries of the integrators taken from ``integrators``."""
        return [
            integrators[index] if index in self._integrator_indices else value
            for index, value in enumerate(state)
        ]

    def _shift_integrators(
        self,
        time: float,
        signals: Sequence[float],
        targets: Mapping[int, float],
        integrators: Sequence[int],
    ) -> dict[int, float]:
        """Move the ``integrators`` in turn by least squares, so that the laws give ``targets``.

        Returns:
            What the laws still lack, by input index.
        """
        controller, state = self._controller, self._controller.state
        commands = controller.compute_commands(time, signals, self._gains, is_limited=False)
        residuals = {index: target - commands[index] for index, target in targets.items()}
        shifted = list(state)
        for state_index in integrators:
            step = 1e-6 * abs(state[state_index]) + 1e-6
            controller.state = list(state)
            controller.state[state_index] += step
            perturbed = controller.compute_commands(time, signals, self._gains, is_limited=False)
            jacobian = {index: (perturbed[index] - commands[index]) / step for index in targets}
            if norm := sum(entry * entry for entry in jacobian.values()):
                shift = sum(residuals[index] * jacobian[index] for index in targets) / norm
                residuals = {index: residuals[index] - shift * jacobian[index] for index in targets}
                shifted[state_index] += shift
        controller.state = shifted
        return residuals


def _find_integrators(plant: Plant) -> list[int]:
    """Return the indices of the controller states whose unsaturated rate is free of the state."""
    rates = dict(zip(plant.states, plant.dynamics, strict=True))
    indices = []
    for index, state in enumerate(key for key in plant.states if key in plant.controller_states):
        rate = rates[state]
        for _ in plant.control:
            rate = rate.xreplace(plant.control)
        if rate.diff(state) == 0:
            indices.append(index)
    return indices


def _find_dependent_states(controller: Controller) -> list[list[int]]:
    """Return for each output the indices of the controller states whose rate reads it."""
    form = controller.form
    return [
        [
            index
            for index, rate in enumerate(form.rates.values())
            if {output, form.last.get(output)} & rate.free_symbols
        ]
        for output in form.outputs
    ]


def _evaluate_limits(plant: Plant, key: sympy.Symbol) -> tuple[float, float]:
    """Return the constant limits of the input ``key``; infinite where there is none."""
    values = dict(zip(plant.free_parameters, plant.physical, strict=True))
    limits = plant.input_limits.get(key, (-math.inf, math.inf))
    low, high = (sympy.sympify(limit).subs(values) for limit in limits)
    return float(low) if low.is_number else -math.inf, float(high) if high.is_number else math.inf


def _compile_equilibrium(
    controller: Controller,
) -> Callable[[float, Sequence[float], Sequence[float]], _Equilibrium | None]:
    """Return a function of the time, signals and design that evaluates the plant's ``equilibrium``.

    It uses nominal parameters and no disturbances, and returns None unless the error is zero there.
    """
    plant, form = convert_references_to_signals(controller.plant), controller.form
    loop, output_count, state_count = plant.closed_loop, len(form.outputs), len(form.states)
    references = [symbol for symbol, _ in loop.signals[: len(plant.references)]]
    constants = {symbol: 0 for pair in loop.signals for symbol in pair if symbol not in references}
    constants |= zip(loop.parameters, plant.physical, strict=True)
    states = dict(zip(loop.states, loop.equilibrium, strict=True))
    sensors = dict(zip(loop.sensors, loop.outputs, strict=True))
    expressions = [*(sensors[key] for key in form.outputs), *form.states, *loop.error]
    function = sympy.lambdify(
        [loop.time, references, loop.design],
        [loop.make_explicit(item).subs(states).subs(constants) for item in expressions],
        ["scipy", "numpy"],
        dummify=True,
    )

    def compute_equilibrium(
        time: float, signals: Sequence[float], design: Sequence[float]
    ) -> _Equilibrium | None:
        exogenous = list(signals[output_count:])
        with np.errstate(all="ignore"):
            values = np.array(function(time, np.array(exogenous[: len(references)]), design), float)
        outputs, state, error = np.split(values, [output_count, output_count + state_count])
        if not (np.abs(error) <= 1e-9 * np.abs(values).max()).all():
            return None
        return _Equilibrium(outputs.tolist() + exogenous, state.tolist())

    return compute_equilibrium
