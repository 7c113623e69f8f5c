"""Interpret an expression tape on rows of inputs, without compiling code for the plant."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...common.runtime.compilation import jit_inline, jit_kernel
from ...common.validation import Floats
from ..simulation.compiler.tape import Node, collect_dependencies

# The opcodes, in the order of the branches of _apply_operation.
OPERATIONS = (
    *("mul", "add", "select", "neg", "sub", "inverse", "less", "equal", "and", "or", "not"),
    *("abs", "sign", "floor", "sqrt", "pow", "exp", "log", "sin", "cos", "tan", "asin", "acos"),
    *("atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc"),
)


@jit_inline
def _apply_operation(opcode: int, a: float, b: float, c: float) -> float:
    # fmt: off
    if opcode == 0: return a * b
    if opcode == 1: return a + b
    if opcode == 2: return b if a else c
    if opcode == 3: return -a
    if opcode == 4: return a - b
    if opcode == 5: return 1 / a
    if opcode == 6: return 1.0 if a < b else 0.0
    if opcode == 7: return 1.0 if a == b else 0.0
    if opcode == 8: return a * b
    if opcode == 9: return max(a, b)
    if opcode == 10: return 1 - a
    if opcode == 11: return abs(a)
    if opcode == 12: return np.sign(a)
    if opcode == 13: return np.floor(a)
    if opcode == 14: return math.sqrt(a)
    if opcode == 15: return math.pow(a, b)
    if opcode == 16: return math.exp(a)
    if opcode == 17: return math.log(a)
    if opcode == 18: return math.sin(a)
    if opcode == 19: return math.cos(a)
    if opcode == 20: return math.tan(a)
    if opcode == 21: return math.asin(a)
    if opcode == 22: return math.acos(a)
    if opcode == 23: return math.atan(a)
    if opcode == 24: return math.atan2(a, b)
    if opcode == 25: return math.sinh(a)
    if opcode == 26: return math.cosh(a)
    if opcode == 27: return math.tanh(a)
    if opcode == 28: return math.asinh(a)
    if opcode == 29: return math.acosh(a)
    if opcode == 30: return math.atanh(a)
    if opcode == 31: return math.erf(a)
    return math.erfc(a)
    # fmt: on


@jit_kernel
def _run_instructions(
    instructions: NDArray[np.intp],
    output_indices: NDArray[np.intp],
    registers: Floats,
    rows: Floats,
    out: Floats,
) -> None:
    first_result = len(registers) - len(instructions)
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            registers[i] = rows[row, i]
        for i in range(len(instructions)):
            a, b, c = (
                registers[instructions[i, 1]],
                registers[instructions[i, 2]],
                registers[instructions[i, 3]],
            )
            registers[first_result + i] = _apply_operation(instructions[i, 0], a, b, c)
        for i in range(len(output_indices)):
            out[row, i] = registers[output_indices[i]]


class TapeInterpreter:
    """A function from rows of values of the nodes ``inputs`` to rows of values of ``outputs``."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        nodes = collect_dependencies(outputs)
        constants = [node for node in nodes if node.op == "number"]
        operations = [node for node in nodes if node.args]
        register_index = {
            node: index for index, node in enumerate([*inputs, *constants, *operations])
        }
        self._registers = np.zeros(len(register_index))
        self._registers[[register_index[node] for node in constants]] = [
            node.label for node in constants
        ]
        # An instruction is an opcode and three registers, of which unused ones are 0.
        listing = [
            [OPERATIONS.index(node.op), *map(register_index.get, node.args), 0, 0][:4]
            for node in operations
        ]
        self._instructions = np.array(listing, np.intp).reshape(-1, 4)
        self._output_indices = np.array([register_index[node] for node in outputs], np.intp)

    def __call__(self, rows: Floats) -> Floats:
        out = np.empty((len(rows), len(self._output_indices)))
        _run_instructions(
            self._instructions,
            self._output_indices,
            self._registers.copy(),
            np.ascontiguousarray(rows),
            out,
        )
        return out
