"""An LLVM IR builder for SIMD code that runs one trajectory in each vector lane.

Code is written as if for one trajectory. Inside `LaneBuilder.masked_if` and
`LaneBuilder.masked_while`, stores affect only the lanes in which the condition holds, so no lane's
result depends on another's.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

LANES = 8
# LLVM types: a double, a Boolean and a 64-bit integer in each lane, and a scalar index.
REAL, FLAG, BITS = f"<{LANES} x double>", f"<{LANES} x i1>", f"<{LANES} x i64>"
INDEX = "i64"
# The parameters of every function, all arrays of doubles. ``work`` is one thread's workspace.
ARRAYS = ("work", "job", "rows", "results", "traces", "table")
_PARAMETERS = ", ".join(f"ptr {'noalias ' * (name == 'work')}%{name}" for name in ARRAYS)
MAX_UNROLL_COUNT = 8

Operand: TypeAlias = "IRValue | float"
Index: TypeAlias = "IRValue | int"


def _make_operator(
    real_opcode: str, integer_opcode: str = "", reflected: bool = False
) -> Callable[..., "IRValue"]:
    """Return a binary operator method. `reflected` swaps the operands, as ``__rsub__`` does."""

    def emit_operation(self: "IRValue", other: Operand) -> "IRValue":
        operands = [self.name, self.code.format_operand(other, self.kind)]
        if reflected:
            operands.reverse()
        opcode = real_opcode if self.kind == REAL else integer_opcode
        result_kind = FLAG if "fcmp" in opcode else self.kind
        return self.code.emit_value(result_kind, f"{opcode} {self.kind} {', '.join(operands)}")

    return emit_operation


class IRValue:
    """An SSA value: a real or a flag in each lane, or a scalar for all lanes.

    Attributes:
        code: The builder to which its operators emit instructions.
        kind: Its LLVM type, such as `REAL`.
        name: Its LLVM register or constant.
    """

    def __init__(self, code: "LaneBuilder", kind: str, name: str) -> None:
        self.code, self.kind, self.name = code, kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("an IRValue has no truth value at build time; use LaneBuilder.masked_if")

    # No reassociation: an error estimate is often a small difference of large states.
    __add__ = __radd__ = _make_operator("fadd contract", "add")
    __mul__ = __rmul__ = _make_operator("fmul contract", "mul")
    __sub__ = _make_operator("fsub contract", "sub")
    __rsub__ = _make_operator("fsub contract", "sub", reflected=True)
    __truediv__, __rtruediv__ = _make_operator("fdiv"), _make_operator("fdiv", reflected=True)
    __lt__, __le__ = _make_operator("fcmp olt"), _make_operator("fcmp ole")
    __gt__, __ge__ = _make_operator("fcmp ogt"), _make_operator("fcmp oge")
    equals = _make_operator("fcmp oeq")
    __and__, __or__ = _make_operator("", "and"), _make_operator("", "or")

    def __invert__(self) -> "IRValue":
        return self.code.emit_value(FLAG, f"xor {self}, splat (i1 true)")

    def __neg__(self) -> "IRValue":
        return self.code.emit_value(REAL, f"fneg {self}")

    def __abs__(self) -> "IRValue":
        return self.call_intrinsic("fabs")

    def call_intrinsic(self, intrinsic: str, *others: Operand) -> "IRValue":
        """Call a vector `intrinsic` that has a machine instruction, such as ``sqrt``."""
        arguments = [self, *map(self.code.to_real, others)]
        return self.code.call_external(REAL, f"llvm.{intrinsic}.v{LANES}f64", *arguments)

    def cast_to(self, opcode: str, kind: str) -> "IRValue":
        """Convert to the LLVM type `kind` with the instruction `opcode`, such as ``fptosi``."""
        return self.code.emit_value(kind, f"{opcode} {self} to {kind}")

    def select(self, if_true: Operand, if_false: Operand) -> "IRValue":
        """Emit LLVM's ``select``: `if_true` in the lanes with this flag set, else `if_false`."""
        return self.code.emit_value(
            REAL, f"select {self}, {self.code.to_real(if_true)}, {self.code.to_real(if_false)}"
        )

    def clamp_min(self, minimum: Operand) -> "IRValue":
        """Return max(self, `minimum`), which is NaN if this value is."""
        return (self < minimum).select(minimum, self)

    def clamp_max(self, maximum: Operand) -> "IRValue":
        """Return min(self, `maximum`), which is NaN if this value is."""
        return (self > maximum).select(maximum, self)

    def is_finite(self) -> "IRValue":
        """Return the flag that is set where this value is neither NaN nor infinite."""
        return abs(self) < float("inf")


class LaneArray:
    """An array of `size` reals in each lane, at `offset` vectors from the pointer `base`.

    Item assignment respects the builder's lane mask.
    """

    def __init__(self, code: "LaneBuilder", offset: Index, size: int, base: str = "%work") -> None:
        self.code, self.offset, self.size, self._base = code, offset, size, base

    def get_slice(self, start: Index, size: int) -> "LaneArray":
        """Return a view of `size` elements from the index `start`."""
        return LaneArray(self.code, self.offset + start, size, self._base)

    def get_pointer(self, index: Index) -> IRValue:
        """Return the address of the vector at `index`."""
        offset = self.code.format_operand(self.offset + index, INDEX)
        if offset == "0":
            return IRValue(self.code, "ptr", self._base)
        return self.code.emit_value("ptr", f"getelementptr {REAL}, ptr {self._base}, i64 {offset}")

    def __getitem__(self, index: Index) -> IRValue:
        return self.code.emit_value(REAL, f"load {REAL}, {self.get_pointer(index)}")

    def __setitem__(self, index: Index, value: Operand) -> None:
        mask = self.code.mask
        self.store_unmasked(index, value if mask is None else mask.select(value, self[index]))

    def store_unmasked(self, index: Index, value: Operand) -> None:
        """Store `value` in all lanes, ignoring the mask. Use it only for scratch arrays."""
        self.code.emit_line(f"store {self.code.to_real(value)}, {self.get_pointer(index)}")

    def copy_from(self, source: "LaneArray") -> None:
        """Copy the first min(`size`, ``source.size``) elements of `source`."""
        for i in self.code.for_range(min(self.size, source.size)):
            self[i] = source[i]

    def fill_with(self, value: float) -> None:
        """Set every element to `value`."""
        for i in self.code.for_range(self.size):
            self[i] = value


class LaneVariables:
    """Scalar variables in each lane, accessed as attributes. A flag is stored as 0 or 1.

    Args:
        code: The builder that allocates them.
        names: The attribute names, separated by spaces.
    """

    def __init__(self, code: "LaneBuilder", names: str) -> None:
        self.__dict__["_arrays"] = {name: code.allocate_array(1) for name in names.split()}

    def __getattr__(self, name: str) -> IRValue:
        return self.__dict__["_arrays"][name][0]

    def __setattr__(self, name: str, value: Operand) -> None:
        self.__dict__["_arrays"][name][0] = value


class LaneBuilder:
    """Builds the text of an LLVM module.

    Attributes:
        mask: The flag of the active lanes, or None if all are active.
        workspace_size: The number of vectors allocated in ``work``.
    """

    def __init__(self) -> None:
        self.mask: IRValue | None = None
        self.workspace_size = 0
        self._instructions: list[str] = []
        self._allocations: list[str] = []
        self._functions: dict[str, str] = {}
        self._name_count = 0

    def render_module(self) -> str:
        """Return the IR, with a function ``workspace_size`` that returns `workspace_size`."""
        size_function = f"define i64 @workspace_size() {{ ret i64 {self.workspace_size} }}"
        return "\n".join([*self._functions.values(), size_function])

    def emit_line(self, text: str) -> None:
        """Append `text` to the current function."""
        self._instructions.append(text)

    def _generate_name(self) -> str:
        self._name_count += 1
        return f"v{self._name_count}"

    def emit_value(self, kind: str, instruction: str) -> IRValue:
        """Append `instruction`, and return its result, of the LLVM type `kind`."""
        name = f"%{self._generate_name()}"
        self.emit_line(f"{name} = {instruction}")
        return IRValue(self, kind, name)

    def format_operand(self, operand: Operand, kind: str) -> str:
        """Return the IR of `operand` as the type `kind`. A flag converts to the real 0 or 1."""
        if isinstance(operand, IRValue):
            return operand.name if operand.kind == kind else operand.select(1, 0).name
        if kind == INDEX:
            return str(int(operand))
        return f"splat (double 0x{struct.pack('>d', operand).hex()})"

    def to_real(self, operand: Operand) -> IRValue:
        """Convert a number or a flag to a `REAL`."""
        return IRValue(self, REAL, self.format_operand(operand, REAL))

    def call_external(self, return_kind: str, name: str, *arguments: IRValue) -> IRValue:
        """Declare and call an intrinsic or a function of the C library."""
        argument_kinds = ", ".join(argument.kind for argument in arguments)
        self._functions[name] = f"declare {return_kind} @{name}({argument_kinds})"
        call = f"call {return_kind} @{name}({', '.join(map(str, arguments))})"
        if return_kind != "void":
            return self.emit_value(return_kind, call)
        self.emit_line(call)
        return IRValue(self, return_kind, "")

    def allocate_array(self, size: int) -> LaneArray:
        """Allocate `size` vectors in the workspace, which all functions share."""
        self.workspace_size += size
        return LaneArray(self, self.workspace_size - size, size)

    def allocate_register(self, initial_value: Operand) -> LaneArray:
        """Allocate a one-element array in the current function, which LLVM keeps in a register."""
        name = f"%{self._generate_name()}"
        self._allocations.append(f"{name} = alloca {REAL}")
        register = LaneArray(self, 0, 1, name)
        register.store_unmasked(0, initial_value)
        return register

    def call_function(self, name: str, emit_body: Callable[[], Any], inline: bool = False) -> None:
        """Call the function `name` in all lanes; `emit_body` defines it at the first call.

        With `inline`, the body is emitted at the call site instead.
        """
        if inline:
            outer_mask, self.mask = self.mask, None
            emit_body()
            self.mask = outer_mask
            return
        if name not in self._functions:
            self.define_function(name, emit_body, "internal")
        self.emit_line(f"call void @{name}({_PARAMETERS})")

    def define_function(self, name: str, emit_body: Callable[[], Any], linkage: str = "") -> None:
        """Define a function of `ARRAYS` with the instructions that `emit_body` emits."""
        outer_state = self._instructions, self._allocations, self.mask
        self._instructions, self._allocations, self.mask = [], [], None
        emit_body()
        signature = f"define {linkage} void @{name}({_PARAMETERS}) nounwind {{"
        lines = [signature, *self._allocations, *self._instructions, "ret void", "}"]
        self._functions[name] = "\n".join(lines)
        self._instructions, self._allocations, self.mask = outer_state

    def start_block(self) -> str:
        """Start a basic block, and return its label."""
        label = self._generate_name()
        self.emit_line(f"br label %{label}\n{label}:")
        return label

    def _combine_mask(self, flag: IRValue) -> IRValue:
        return flag if self.mask is None else self.mask & flag

    @contextmanager
    def branch_if(self, condition: IRValue, loop_label: str = "") -> Iterator[None]:
        """Run the block if the scalar `condition` holds, then jump to any `loop_label`."""
        body_label, exit_label = self._generate_name(), self._generate_name()
        self.emit_line(f"br {condition}, label %{body_label}, label %{exit_label}\n{body_label}:")
        yield
        self.emit_line(f"br label %{loop_label or exit_label}\n{exit_label}:")

    def reduce_any(self, flag: IRValue) -> IRValue:
        """Return the scalar condition that `flag` is set in some lane."""
        return self.emit_value("i1", f"icmp ne {flag.cast_to('bitcast', f'i{LANES}')}, 0")

    @contextmanager
    def masked_if(self, flag: IRValue, loop_label: str = "") -> Iterator[None]:
        """Run the block in the active lanes in which `flag` is set; skip it if there are none."""
        outer_mask, self.mask = self.mask, self._combine_mask(flag)
        with self.branch_if(self.reduce_any(self.mask), loop_label):
            yield
        self.mask = outer_mask

    @contextmanager
    def masked_while(self, condition: Callable[[], IRValue]) -> Iterator[None]:
        """Repeat the block in each active lane while its `condition` holds."""
        loop_label = self.start_block()
        with self.masked_if(condition(), loop_label):
            yield

    def for_range(self, stop: Index, start: Index = 0) -> Iterator[IRValue]:
        """Emit a run-time loop from `start` to `stop`. It yields once, with the loop's index."""
        counter = f"%{self._generate_name()}"
        self._allocations.append(f"{counter} = alloca i64")
        self.emit_line(f"store i64 {self.format_operand(start, INDEX)}, ptr {counter}")
        loop_label = self.start_block()
        index = self.emit_value(INDEX, f"load i64, ptr {counter}")
        is_in_range = self.emit_value("i1", f"icmp slt {index}, {self.format_operand(stop, INDEX)}")
        with self.branch_if(is_in_range, loop_label):
            yield index
            self.emit_line(f"store {index + 1}, ptr {counter}")

    def for_range_unrolled(self, count: int) -> Iterator[Index]:
        """Like `for_range`, but unrolled if `count` <= `MAX_UNROLL_COUNT`. Use it for hot loops."""
        return iter(range(count)) if count <= MAX_UNROLL_COUNT else self.for_range(count)

    def broadcast_scalar(self, scalar: IRValue) -> IRValue:
        """Return the `REAL` that has the double or index `scalar` in every lane."""
        if scalar.kind == INDEX:
            scalar = scalar.cast_to("sitofp", "double")
        first_lane = self.emit_value(REAL, f"insertelement {REAL} poison, {scalar}, i64 0")
        return self.emit_value(
            REAL, f"shufflevector {first_lane}, {REAL} poison, <{LANES} x i32> zeroinitializer"
        )

    def get_lane_indices(self) -> IRValue:
        """Return the `REAL` constant (0, 1, ..., `LANES` - 1)."""
        return IRValue(self, REAL, f"<{', '.join(f'double {lane}.0' for lane in range(LANES))}>")

    def get_element_pointer(self, array: str, index: Index) -> IRValue:
        """Return the address of element `index` of `array`, which is one of `ARRAYS`."""
        offset = self.format_operand(index, INDEX)
        return self.emit_value("ptr", f"getelementptr double, ptr %{array}, i64 {offset}")

    def load_scalar(self, array: str, index: Index) -> IRValue:
        """Load the double at `index` of `array`."""
        return self.emit_value("double", f"load double, {self.get_element_pointer(array, index)}")

    def gather_array(self, array: str, start: IRValue, target: LaneArray) -> None:
        """Load `target` from `array`, at each active lane's `start`; skip a lane if that is < 0."""
        offsets, mask = self._compute_lane_offsets(start)
        intrinsic = f"llvm.masked.gather.v{LANES}f64.v{LANES}p0"
        for i in self.for_range(target.size):
            pointers = self._compute_lane_pointers(array, i, offsets)
            arguments = pointers, self._get_alignment(), mask, target[i]
            target.store_unmasked(i, self.call_external(REAL, intrinsic, *arguments))

    def scatter_array(self, array: str, start: IRValue, source: LaneArray) -> None:
        """Store `source` in `array`, at each active lane's `start`; skip a lane if that is < 0."""
        offsets, mask = self._compute_lane_offsets(start)
        intrinsic = f"llvm.masked.scatter.v{LANES}f64.v{LANES}p0"
        for i in self.for_range(source.size):
            pointers = self._compute_lane_pointers(array, i, offsets)
            self.call_external("void", intrinsic, source[i], pointers, self._get_alignment(), mask)

    def _compute_lane_offsets(self, start: IRValue) -> tuple[IRValue, IRValue]:
        """Return `start` as integers, and the mask of the active lanes in which it is >= 0."""
        mask = self._combine_mask(start >= 0)
        return mask.select(start, 0).cast_to("fptosi", BITS), mask

    def _compute_lane_pointers(self, array: str, index: IRValue, offsets: IRValue) -> IRValue:
        base = self.get_element_pointer(array, index)
        return self.emit_value(f"<{LANES} x ptr>", f"getelementptr double, {base}, {offsets}")

    def _get_alignment(self) -> IRValue:
        return IRValue(self, "i32", "8")
