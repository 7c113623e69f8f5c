"""The equations of a sampled loop in exact numbers, compiled for slope and interval arithmetic."""

import functools
import itertools
from collections.abc import Iterable

import sympy
from sympy import Expr, Symbol

from .....envs import Plant
from .....envs.analysis.proof_coverage import explain_unprovable
from .....envs.model.symbolic.calculus import collect_subexpressions
from .....envs.model.symbolic.delays import previous
from ...exact.loop import UnsupportedError
from ...exact.numbers import ExactSubstitution
from ...interval.tape import IntervalTape
from .slopes import SlopeEvaluator

MAX_EXPRESSION_NODES = 800


def _create_dummies(prefix: str, symbols: Iterable[Expr]) -> list[Symbol]:
    return [sympy.Dummy(f"{prefix}_{symbol}") for symbol in symbols]


class SampledEquations:
    """The measurement and control law at a sample, and the dynamics until the next sample.

    Attributes:
        parameters: The gains and weights, then the physical parameters, then the time.
        signals: Each piecewise-linear reference or load, and then the slope of each.
        applied_inputs: The inputs that act on the plant, after their delay.
        commands: The inputs as computed at the latest sample.
        previous_commands: The inputs as computed one sample before that.
        measurements: The outputs as measured at the latest sample.
        variables: The states, the four lists above, and the signals.
        flow_nodes: The subexpressions that matter between samples: those of the dynamics, the
            errors and the constraints.
        used_nodes: Those, and the subexpressions of the control laws and the outputs.
        monitor_evaluator: Encloses the errors and then the constraints.
        fixed_point_tape: Evaluates the dynamics, then the control laws, then the outputs.
    """

    def __init__(self, plant: Plant) -> None:
        loop, implemented = plant.closed_loop, plant.closed_loop.implemented
        if (reason := explain_unprovable(plant)) or implemented is None:
            raise UnsupportedError(reason)
        if (
            len(collect_subexpressions([*implemented.dynamics, *implemented.laws]))
            > MAX_EXPRESSION_NODES
        ):
            raise UnsupportedError(
                f"the loop's equations have more than {MAX_EXPRESSION_NODES} terms"
            )
        self.states = list(loop.states)
        self.applied_inputs = list(implemented.inputs)
        self.parameters = [*loop.design, *loop.parameters, loop.time]
        self.signals = [value for value, _ in loop.signals] + [slope for _, slope in loop.signals]
        self.commands = _create_dummies("now", self.applied_inputs)
        self.previous_commands = _create_dummies("last", self.applied_inputs)
        self.measurements = _create_dummies("read", loop.sensors)
        self.variables = [
            *self.states,
            *self.applied_inputs,
            *self.commands,
            *self.previous_commands,
            *self.measurements,
            *self.signals,
        ]

        # The control law and the controller states see held measurements and undelayed commands.
        controller_states = set(itertools.compress(self.states, plant.is_controller_state))
        measured = dict(zip(loop.sensors, self.measurements, strict=True))
        remembered = zip(map(previous, self.applied_inputs), self.previous_commands, strict=True)
        make_exact = ExactSubstitution({})
        substitute_in_law = ExactSubstitution(measured | dict(remembered))
        substitute_in_controller = ExactSubstitution(
            {sensor: value for sensor, value in measured.items() if sensor not in controller_states}
            | dict(zip(self.applied_inputs, self.commands, strict=True))
        )
        self.outputs = [make_exact(output) for output in loop.outputs]
        self.control_laws = [substitute_in_law(law) for law in implemented.laws]
        self.dynamics = [
            substitute_in_controller(rate) if state in controller_states else make_exact(rate)
            for state, rate in zip(self.states, implemented.dynamics, strict=True)
        ]
        self.errors = [make_exact(error) for error in implemented.error]
        self.constraints = [make_exact(constraint) for constraint in implemented.constraints]
        self.flow_nodes = collect_subexpressions([*self.dynamics, *self.errors, *self.constraints])
        self.used_nodes = self.flow_nodes | collect_subexpressions(
            [*self.control_laws, *self.outputs]
        )

        create_evaluator = functools.partial(
            SlopeEvaluator, variables=self.variables, parameters=self.parameters
        )
        self.output_evaluator = create_evaluator(self.outputs)
        self.control_evaluator = create_evaluator(self.control_laws)
        self.dynamics_evaluator = create_evaluator(self.dynamics)
        self.monitor_evaluator = create_evaluator([*self.errors, *self.constraints])
        symbols = [*self.variables, *self.parameters]
        self.fixed_point_tape = IntervalTape(
            symbols, [*self.dynamics, *self.control_laws, *self.outputs]
        )
        self.equilibrium_tape = IntervalTape(symbols, list(map(make_exact, loop.equilibrium)))
        self.trim_tape = IntervalTape(symbols, list(map(make_exact, loop.trim)))
        self.delay_tape = IntervalTape(self.parameters, list(map(make_exact, loop.delays)))

    @property
    def operating_point_size(self) -> int:
        """The number of states, commands and measurements together."""
        return len(self.dynamics) + len(self.control_laws) + len(self.outputs)


@functools.lru_cache(maxsize=8)
def get_sampled_equations(plant: Plant) -> SampledEquations:
    """Return the cached equations of ``plant``."""
    return SampledEquations(plant)
