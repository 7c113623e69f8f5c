"""C literals, code layout, and templates of the helper functions that math.h lacks."""

import math
import re
import textwrap
from collections.abc import Iterable

import numpy as np

from ...envs.model.symbolic.printing import SERIES_THRESHOLD
from ...envs.simulation.controller import MAX_STEPS_PER_SAMPLE, TOLERANCE, get_tableau_lists

MAX_LINE_LENGTH = 100
SINGLE_TOLERANCE = 1e-5
# Each helper's (comment, parameters, return expression). A # stands for the float suffix f.
HELPER_FUNCTIONS = {
    "max": ("Unlike fmax, it propagates NaN.", "a b", "a < b || isnan(b) ? b : a"),
    "min": ("Unlike fmin, it propagates NaN.", "a b", "a > b || isnan(b) ? b : a"),
    "sign": ("The sign function, with sign(0) = 0.", "x", "x > 0 ? 1.0# : x < 0 ? -1.0# : x"),
    "heaviside": ("The unit step.", "x middle", "x > 0 ? 1.0# : x < 0 ? 0.0# : middle + x"),
    "sinc": ("sin(x) / x", "x", "x != 0 ? sin#(x) / x : 1.0#"),
    "phi1": ("(exp(x) - 1) / x", "x", "x != 0 ? expm1#(x) / x : 1.0#"),
    "phi2": (
        "(exp(x) - 1 - x) / x^2",
        "x",
        f"fabs#(x) < {SERIES_THRESHOLD}# ? (360 + x * (120 + x * (30 + x * (6 + x)))) / 720 "
        ": (expm1#(x) - x) / (x * x)",
    ),
}
# It tests the bits, since -ffast-math folds isfinite to true.
IS_FINITE = """\
/* Whether *x is neither NaN nor infinite. Unlike isfinite, it works with -ffast-math. */
static int {name}_is_finite(const {real} *x)
{{
    if (sizeof *x == sizeof(uint32_t)) {{
        uint32_t bits;
        memcpy(&bits, x, sizeof bits);
        return (bits >> 23 & 0xFF) != 0xFF;
    }} else {{
        uint64_t bits = 0;
        memcpy(&bits, x, sizeof *x);
        return (bits >> 52 & 0x7FF) != 0x7FF;
    }}
}}
"""
ACCUMULATE = """\
/* Kahan summation: *residual keeps what rounding drops from *sum, so that small increments add up.
 * The volatile variables stop -ffast-math from simplifying the residual to 0. */
static void {function}({real} *sum, {real} *residual, {real} increment)
{{
    const volatile {real} corrected = increment + *residual;
    const volatile {real} total = *sum + corrected;
    const volatile {real} added = total - *sum;
    *residual = corrected - added;
    *sum = total;
}}
"""
REDUCE_ANGLE = """\
/* The angle modulo 2 pi, which is small enough for a float. */
static {real} {name}_reduce_angle(double angle)
{{
    const double turns = angle * 0.15915494309189535;
    return 6.2831855f * ({real})(turns - floor(turns + 0.5));
}}
"""
# The step-size control must match that in envs/simulation/controller.py.
INTEGRATOR = """\
/* Integrate from z over one sample by Dormand-Prince 5(4), in at most {max_steps} steps.
 * The increment accumulates in change rather than in z, where rounding could lose it. */
static void {name}_integrate(const {name}_state *s, {name}_time time, const {name}_signals *in,
    const {real} z[{count}], {real} change[{count}])
{{
    static const {real} nodes[6] = {nodes};
    static const {real} coupling[6][6] = {{
        {coupling}
    }};
    static const {real} weights[7] = {weights};
    {real} k[7][{count}], next[{count}], next_change[{count}], done = 0, length = 1;
    int left, stage, i, j;

    {name}_rates(s, time, in, 0, z, k[0]);
    for (left = {max_steps}; left > 0; --left) {{
        const {real} min_length = 2 * left <= {max_steps} ? (1 - done) / ({real})left : 0;
        {real} h, size = 0, error = 0;
        length = fmin#(fmax#(length, min_length), 1 - done);
        h = length * {period};
        for (stage = 0; stage < 6; ++stage) {{
            for (i = 0; i < {count}; ++i) {{
                {real} sum = 0;
                for (j = 0; j <= stage; ++j) sum += coupling[stage][j] * k[j][i];
                next_change[i] = change[i] + h * sum;
                next[i] = z[i] + next_change[i];
            }}
            {name}_rates(s, time, in, done + nodes[stage] * length, next, k[stage + 1]);
        }}
        for (i = 0; i < {count}; ++i) size = fmax#(size, 1e-3# * fabs#(next[i]));
        for (i = 0; i < {count}; ++i) {{
            const {real} scale = fabs#(z[i] + change[i]) + fabs#(next[i]) + size + 1e-30#;
            {real} sum = 0;
            for (j = 0; j < 7; ++j) sum += weights[j] * k[j][i];
            sum = fabs#(h * sum) / ({tolerance}# * scale);
            error = {name}_is_finite(&sum) ? fmax#(error, sum) : 1e9#;
        }}
        if (error <= 1 || length <= min_length) {{
            for (i = 0; i < {count}; ++i) {{
                change[i] = next_change[i];
                k[0][i] = k[6][i];
            }}
            if (length >= 1 - done) return;
            done += length;
        }}
        length *= fmin#(5, fmax#(0.1#, 0.9# * pow#(error + 1e-30#, -0.2#)));
    }}
}}
"""


def wrap_statements(statements: Iterable[str], depth: int = 1) -> list[str]:
    """Indent `statements` by `depth` levels, and wrap them at spaces to `MAX_LINE_LENGTH`."""
    wrapper = textwrap.TextWrapper(
        width=MAX_LINE_LENGTH,
        initial_indent="    " * depth,
        subsequent_indent="    " * (depth + 1),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line for statement in statements for line in wrapper.wrap(statement) or [""]]


class CDialect:
    """The identifiers, literals and helper functions of one exported controller.

    Args:
        name: The prefix of every identifier.
        precision: ``"double"`` or ``"float"``.

    Attributes:
        real: The name of the floating-point typedef.
        suffix: The suffix of literals and of math.h functions: "f" for float, else empty.
        period: The name of the sample time's macro.
        called_functions: The functions that the code printed so far calls.
    """

    def __init__(self, name: str, precision: str) -> None:
        self.name, self.real = name, f"{name}_real"
        self.suffix = "f" if precision == "float" else ""
        self.period = f"{name.upper()}_SAMPLE_TIME"
        self.called_functions: set[str] = set()

    def format_literal(self, value: float) -> str:
        """Return the shortest literal that rounds to `value` in this precision."""
        if math.isnan(value):
            return f"({self.real})NAN"
        if not self.suffix:
            return repr(float(value))
        if abs(value) > float(np.finfo(np.float32).max):
            raise ValueError(
                f"the controller's constant {value:g} is too large for a float; use "
                "precision double"
            )
        return f"{np.float32(value)!s}f"

    def write_helper_functions(self) -> list[str]:
        """Return the definitions of ``is_finite`` and of the helpers in `called_functions`."""
        lines = [IS_FINITE.format(name=self.name, real=self.real)]
        for function, real in (("accumulate", self.real), ("accumulate_double", "double")):
            if function in self.called_functions:
                lines.append(ACCUMULATE.format(function=f"{self.name}_{function}", real=real))
        if "reduce_angle" in self.called_functions:
            lines.append(REDUCE_ANGLE.format(name=self.name, real=self.real))
        for function, (comment, parameters, expression) in HELPER_FUNCTIONS.items():
            if function not in self.called_functions:
                continue
            declarations = ", ".join(f"{self.real} {name}" for name in parameters.split())
            signature = f"static {self.real} {self.name}_{function}({declarations})"
            body = wrap_statements([f"return {expression.replace('#', self.suffix)};"])
            lines += [f"/* {comment} */", signature, "{", *body, "}", ""]
        return lines

    def write_integrator(self, state_count: int) -> str:
        """Return the definition of the Runge–Kutta integrator for `state_count` states."""
        nodes, coupling_rows, error_weights = get_tableau_lists()
        return INTEGRATOR.replace("#", self.suffix).format(
            name=self.name,
            real=self.real,
            period=self.period,
            count=state_count,
            max_steps=MAX_STEPS_PER_SAMPLE,
            tolerance=SINGLE_TOLERANCE if self.suffix else TOLERANCE,
            nodes=self._format_initializer(nodes),
            coupling=",\n        ".join(map(self._format_initializer, coupling_rows)),
            weights=self._format_initializer(error_weights),
        )

    def _format_initializer(self, values: Iterable[float]) -> str:
        literals = ", ".join(map(self.format_literal, values))
        return "\n".join(wrap_statements([f"{{{literals}}}"], depth=2)).lstrip()


def write_function_definition(
    signature: str, body: list[str], parameters: Iterable[str]
) -> list[str]:
    """Return a function with the indented `body`, in which unused `parameters` are cast to void."""
    text = "\n".join(body)
    unused = [name for name in parameters if not re.search(rf"(?<![\w.>]){name}\b", text)]
    signature_lines = [signature]
    if len(signature) > MAX_LINE_LENGTH:
        split_index = signature.rfind(", ", 0, MAX_LINE_LENGTH) + 1
        signature_lines = [signature[:split_index], f"   {signature[split_index:]}"]
    return [*signature_lines, "{", *(f"    (void){name};" for name in unused), *body, "}", ""]
