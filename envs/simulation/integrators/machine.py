"""The cells that the parts of a kernel share, and the plant's programs written over them."""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

from ...model.signals import BREAKPOINT_TOLERANCE
from ..compiler.lanes import IRValue, LaneBuilder, LaneVariables
from ..compiler.programs import PlantPrograms, TapeProgram
from ..compiler.tape import BOOLEAN_OPERATIONS, CONSTANT, Node, collect_dependencies
from .elementary import MathLibrary
from .interface import COST_TERM_COUNT, KernelJob

OPERATIONS: dict[str, Callable[..., IRValue]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "inverse": lambda a: 1 / a,
    "sqrt": lambda a: a.call_intrinsic("sqrt"),
    "floor": lambda a: a.call_intrinsic("floor"),
    "sign": lambda a: (a > 0).select(1, (a < 0).select(-1, a)),
    "less": operator.lt,
    "equal": IRValue.equals,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select": IRValue.select,
}
# LLVM's time grows faster than the length of a function, so longer programs are cut.
MAX_FUNCTION_LENGTH = 600


class KernelContext:
    """One thread's state.

    Attributes:
        cells: The arrays that programs read and write, by name. ``x`` and ``time`` are the point
            at which they are evaluated.
        y: The state of each lane's trajectory.
        slope: Its rate.
        relative_scales: Each state's scale, as a fraction of the job's.
        now: The lane's row, its time ``t``, where it began and will end, the
            ``stop`` that the next step must not pass, the error's squared ``norm``, and the last
            step's tolerance relative to the state's size, ``relative_tolerance``.
    """

    def __init__(self, source: PlantPrograms, extra: Mapping[str, TapeProgram]) -> None:
        self.source, self.code, self.n = source, LaneBuilder(), source.state_count
        code, self._programs = self.code, {**source.programs, **extra}
        sizes = source.array_sizes | {"direction": self.n + 1, "tangent": self.n}
        self.cells = {name: code.allocate_array(size) for name, size in sizes.items()}
        self.x, self.out, self.relative_scales = (
            self.cells[name] for name in ("x", "out", "share")
        )
        self.y, self.slope = code.allocate_array(self.n), code.allocate_array(self.n)
        self.totals, self.busy = code.allocate_array(COST_TERM_COUNT), code.allocate_array(1)
        self.now = LaneVariables(
            code, "row t start end stop h status steps norm relative_tolerance"
        )
        self._library = MathLibrary(code, self.busy)
        fixed = self._find_constant_nodes()
        self.cells["fixed"] = code.allocate_array(len(fixed))
        self._programs["prepare"] = TapeProgram("fixed", fixed)
        self._fixed = {node: ("fixed", offset) for offset, node in enumerate(fixed)}

    def load_setting(self, name: str) -> IRValue:
        """A field of the `KernelJob`."""
        return self.code.broadcast_scalar(
            self.code.load_scalar("job", KernelJob._fields.index(name))
        )

    def load_relative_scales(self) -> None:
        """Read what follows the `KernelJob`."""
        for i in self.code.for_range(self.n):
            self.relative_scales.store_unmasked(
                i,
                self.code.broadcast_scalar(
                    self.code.load_scalar("job", i + len(KernelJob._fields))
                ),
            )

    def get_corner_tolerance(self) -> IRValue:
        """A time this close before a corner counts as the corner."""
        return BREAKPOINT_TOLERANCE * self.load_setting("interval")

    def set_evaluation_time(self, time: IRValue, is_between: IRValue | bool = False) -> None:
        """Let the programs read ``time``; the caller fills ``x``.

        Only a step's ends must keep what is under a root in range; between them it is clipped.
        """
        is_lenient = self.code.to_real(is_between) > 0
        self.cells["scale"].store_unmasked(0, is_lenient.select(1e300, self.load_setting("scale")))
        self.cells["time"].store_unmasked(0, time)

    def set_evaluation_point(self) -> None:
        self.set_evaluation_time(self.now.t)
        for i in self.code.for_range(self.n):
            self.x.store_unmasked(i, self.y[i])

    def run_program(self, name: str) -> None:
        """Evaluate a program in all lanes."""
        self.code.call_function(name, lambda: self._emit_program(name))

    def _find_constant_nodes(self) -> list[Node]:
        """What programs need that does not change along a trajectory."""
        outputs = [node for program in self._programs.values() for node in program.values]
        requested = set(outputs)
        for node in collect_dependencies(outputs):
            if node.variability != CONSTANT or node.op in BOOLEAN_OPERATIONS:
                requested.update(node.args)
        fixed = (node for node in requested if node.variability == CONSTANT and node.args)
        return sorted(
            (node for node in fixed if node.op not in BOOLEAN_OPERATIONS), key=lambda n: n.index
        )

    def _emit_program(self, name: str) -> None:
        array, outputs, first = self._programs[name]
        stored = {} if name == "prepare" else dict(self._fixed)
        offsets = defaultdict(list)
        for offset, node in enumerate(outputs, first):
            offsets[node].append(offset)
        steps = [
            node
            for node in collect_dependencies(outputs, stored)
            if node.args and node not in stored
        ]
        pieces = [
            steps[i : i + MAX_FUNCTION_LENGTH] for i in range(0, len(steps), MAX_FUNCTION_LENGTH)
        ]
        piece_of = {node: index for index, piece in enumerate(pieces) for node in piece}
        passed = {a for node in steps for a in node.args if piece_of.get(a, 1e9) < piece_of[node]}
        self.cells[f"{name} passes"] = self.code.allocate_array(len(passed))
        ordered = sorted(passed, key=lambda node: node.index)
        stored |= {node: (f"{name} passes", offset) for offset, node in enumerate(ordered)}

        def load(node: Node) -> IRValue:
            if node.op == "number":
                return self.code.to_real(node.label)
            where, index = stored.get(node, node.label)
            return (
                self.cells[where][index] > 0
                if node.op in BOOLEAN_OPERATIONS
                else self.cells[where][index]
            )

        def write(piece: list[Node]) -> None:
            values: dict[Node, IRValue] = {}
            for node in piece:
                operation = OPERATIONS.get(node.op) or partial(self._library, node.op)
                values[node] = operation(
                    *(values[a] if a in values else load(a) for a in node.args)
                )
                for offset in offsets.pop(node, ()):
                    self.cells[array].store_unmasked(offset, values[node])
                if node in passed:
                    self.cells[stored[node][0]].store_unmasked(stored[node][1], values[node])

        for index, piece in enumerate(pieces):
            self.code.call_function(
                f"{name}{index}", partial(write, piece), inline=len(pieces) == 1
            )
        for node, remaining in offsets.items():
            for offset in remaining:
                self.cells[array].store_unmasked(offset, load(node))
