"""Diagnose a failed trajectory: the time, the cause and a remedy."""

from typing import Any

import numpy as np
from sympy import Basic

from ...common.validation import Floats
from .compiler.programs import MOMENTS
from .compiler.tape import Node, evaluate_nodes
from .integrators.interface import DIVERGED, STATE_LIMIT, STEP_LIMIT_REACHED
from .simulator import COST_TERMS, FAILURE_MESSAGES, Conditions, LoopSignals, Rollout, Simulator

# The last valid state lies just before the failure. It is extrapolated by these interval fractions.
LOOKAHEAD_FRACTIONS = np.append(0.0, np.geomspace(1e-14, 1e-4, 6))
MAX_EXPRESSION_LENGTH = 80
UNSTABLE_ADVICE = (
    "The loop is probably unstable with this design: change the gains or narrow their ranges"
)


class RolloutFailure:
    """One failed row of a rollout. The diagnosis is computed only when it is converted to text."""

    def __init__(self, simulator: Simulator, start: Conditions, rollout: Rollout, row: int) -> None:
        self._simulator, self._status = simulator, rollout.status[row]
        self._time, self._state = float(rollout.end_time[row]), rollout.state[row].copy()
        self._terms, self._steps = rollout.terms[row].copy(), int(rollout.steps[row])

        def select_row(values: Any) -> Floats:
            array = np.asarray(values)
            return array[row] if array.ndim == 2 else array

        self._params, self._physical = select_row(start.params), select_row(start.physical)
        self._disturbance, self._memory = select_row(start.disturbance), rollout.memory[row].copy()

    def __str__(self) -> str:
        time_text = self._simulator.plant.display.moment(self._time)
        with np.errstate(all="ignore"):
            return f"{FAILURE_MESSAGES[self._status]}: at t = {time_text}, {self._describe_cause()}"

    def _evaluate_ahead(self, lookahead: Floats, rate: Floats) -> LoopSignals:
        states = self._state + lookahead[:, None] * rate
        at = Conditions(
            self._time + lookahead,
            states,
            self._params,
            self._physical,
            self._disturbance,
            self._memory,
        )
        return self._simulator.evaluate_signals(at)

    def _describe_cause(self) -> str:
        simulator, plant, magnitudes = self._simulator, self._simulator.plant, np.abs(self._state)
        rate = self._evaluate_ahead(LOOKAHEAD_FRACTIONS[:1], 0 * magnitudes).rate[0]
        if self._status in (DIVERGED, STEP_LIMIT_REACHED) and magnitudes.max() <= STATE_LIMIT:
            if undefined := self._describe_undefined_expression(
                np.nan_to_num(rate, posinf=0, neginf=0)
            ):
                return undefined
            index = int(np.argmax(np.abs(rate) / (magnitudes + 1e-4 * simulator.scales)))
        else:
            index = int(np.argmax(magnitudes))
        state = f"{plant.states[index]} = {self._state[index]:.6g}"
        description = f"{state} has the time derivative {rate[index]:.3g}"
        if self._status == DIVERGED:
            return f"{description}. {UNSTABLE_ADVICE}"
        if self._status == STEP_LIMIT_REACHED:
            return (
                f"after {self._steps:,} steps, {description}. Lower the gains, shorten the "
                "interval, or remove the fastest oscillation from the model"
            )
        term = COST_TERMS[int(np.argmax(self._terms))]
        return (
            f"its largest term is {term}, and {state}. {UNSTABLE_ADVICE}. If it is stable, raise "
            "Cost.ceiling"
        )

    def _describe_undefined_expression(self, rate: Floats) -> str | None:
        """Describe the first non-finite expression with finite operands along ``rate``, if any."""
        lookahead = LOOKAHEAD_FRACTIONS * self._simulator.plant.interval
        columns = self._evaluate_ahead(lookahead, rate)._asdict()
        del columns["equilibrium"]
        is_finite = np.isfinite(np.column_stack(list(columns.values()))).all(axis=1)
        if is_finite.all():
            return None
        step, source = lookahead[np.argmin(is_finite)], self._simulator.source
        sampled = [
            source.programs[name].values for name in ("measure", "law") if source.command_slot_count
        ]
        signals = [*(node for nodes in sampled for node in nodes), *source.signals.flat]
        values = evaluate_nodes(signals, self._build_tape_inputs(step, rate))
        node = next((node for node in signals if not np.isfinite(values[node])), None)
        expressions: dict[Node, Basic] = {}
        for translator in source.translators:
            expressions |= {
                node: item for item, node in translator.nodes.items() if node not in expressions
            }
        # Descend through non-finite operands to the innermost node that has an expression.
        failing_node = None
        while node is not None:
            failing_node = node if node in expressions else failing_node
            operands = node.args
            if node.op == "select":
                operands = (operands[1] if values[operands[0]] else operands[2],)
            node = next((arg for arg in operands if not np.isfinite(values[arg])), None)
        if failing_node is None:
            return None
        expression, symbol_nodes = expressions[failing_node], source.translators[0].nodes
        text = str(expression)
        if len(text) > MAX_EXPRESSION_LENGTH:
            text = f"{text[:MAX_EXPRESSION_LENGTH]}…"
        assignments = []
        for symbol in sorted(expression.free_symbols & symbol_nodes.keys(), key=str):
            value = values.get(symbol_nodes[symbol], np.nan)
            if np.isfinite(value):
                assignments.append(f"{symbol} = {value:.6g}")
        location = f" for {', '.join(assignments[:4])}" if assignments else ""
        return (
            f"{text} has no finite value{location}. Keep its argument in its domain with Max or "
            "Min, or define its value there with Piecewise"
        )

    def _build_tape_inputs(self, step: float, rate: Floats) -> dict[str, Any]:
        simulator, time = self._simulator, self._time + step
        evaluated = self._evaluate_ahead(np.array([step]), rate)
        return {
            "x": self._state + step * rate,
            "time": [time],
            "scale": [simulator.scale],
            "share": simulator.scales / simulator.scale,
            "given": np.concatenate([self._params, self._physical]),
            "disturbance": self._disturbance,
            "segment": simulator.table[max(int(np.sum(simulator.corners <= time)) - 1, 0)],
            "memory": self._memory,
            "applied": evaluated.inputs[0],
            "reading": evaluated.measured[0],
            "past": np.kron(evaluated.past[0], np.eye(MOMENTS + 1)[0]),
        }
