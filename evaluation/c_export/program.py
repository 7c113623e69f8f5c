"""Generate the C header and source of a sampled controller."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set

import sympy
from sympy import Basic, Expr

from ...envs.model.controller import SampledController
from ...envs.model.plant import Plant
from ...envs.model.symbolic.calculus import collect_subexpressions
from ...envs.model.symbolic.printing import phi1, phi2
from ...envs.model.symbolic.rewriting import Rewriter
from .language import CDialect, wrap_statements, write_function_definition
from .names import assign_identifiers, sanitize_comment
from .printer import PERIODIC_FUNCTIONS, CPrinter, MixedPrecision

TYPES = ("real", "time", "signals", "commands", "gains", "parameters", "states", "state")
INTERFACE = """\
/* Reset to the designed gains and the initial states. Call it before the first step. */
void {name}_init({name}_state *s);

/* Take one sample. Call it every {period}, and hold *out until the next call.
 * It returns 0, or 1 if a signal, a state or a command has no finite value. Such a value is never
 * stored, and *out is then the last command, or 0 if there was none, clipped to the limits. */
int {name}_step({name}_state *s, {name}_time time, const {name}_signals *in,
    {name}_commands *out);
"""


def _write_block(prefix: str, body: Iterable[str]) -> list[str]:
    """Return the compound statement ``prefix { body }``, with ``body`` indented."""
    return [f"{prefix} {{", *(f"    {line}" for line in body), "}"]


def _indent_statements(statements: Iterable[str]) -> list[str]:
    """Indent and wrap a function's ``statements``, which may be nested by `_write_block`."""
    return [
        part
        for line in statements
        for part in wrap_statements([line.lstrip()], 1 + (len(line) - len(line.lstrip())) // 4)
    ]


class CControllerWriter:
    """Generates the C code of a sampled controller.

    Args:
        plant: The plant, for its name, labels and units.
        controller: The plant's discretised controller.
        gains: The value of each of ``controller.gains``.
        dialect: The identifiers' prefix and the precision.
    """

    def __init__(
        self, plant: Plant, controller: SampledController, gains: Sequence[float], dialect: CDialect
    ) -> None:
        self.plant, self.controller = plant, controller
        self.dialect, self.name = dialect, dialect.name
        self.gains = dict(zip(controller.gains, gains, strict=True))
        self._period, self._guard = float(controller.period or 0), f"{self.name.upper()}_H"
        self._limited_laws = [law.limited for law in controller.laws.values()]
        initial_values = [*controller.trim.values(), *controller.filters.values()]
        expressions = [*self._limited_laws, *controller.rates.values(), *initial_values]
        used = collect_subexpressions(expressions)
        self._used_nodes = used | controller.last.keys() | controller.delay_lines.keys()
        self.parameters = {
            symbol: value for symbol, value in controller.parameters.items() if symbol in used
        }
        self._trim = {symbol: value for symbol, value in controller.trim.items() if value != 0}
        self._cycle_length = math.lcm(*(law.period_samples for law in controller.laws.values()))
        self._delay_line_length = max(controller.delay_lines.values(), default=0)
        symbols = [
            *controller.signals,
            *controller.inputs,
            *controller.gains,
            *self.parameters,
            *controller.states,
        ]
        reserved = [self._guard, dialect.period, *(f"{self.name}_{kind}" for kind in TYPES)]
        self.fields = assign_identifiers(symbols, reserved)
        self._lvalues = self._map_lvalues()
        self._clocks, self._reads_time = self._find_clocks(), controller.time in used
        self._precision = self._choose_precision(used)
        self._inline_unbounded_signals()
        self._doubles = self._find_doubles([*expressions, *self._limited_laws])
        bounds = [bound.value for bounds in controller.bounds.values() for bound in bounds]
        limit_symbols = collect_subexpressions([*bounds, *self._trim.values()])
        self._limit_signals = [symbol for symbol in controller.signals if symbol in limit_symbols]

    def _find_clocks(self) -> list[Expr]:
        """Return the states with a constant rate, such as a timer or an oscillator's phase."""
        controller = self.controller
        constants = {
            *controller.parameters,
            *(controller.last.get(symbol) for symbol in controller.gains),
        }
        return [
            symbol for symbol, rate in controller.rates.items() if rate.free_symbols <= constants
        ]

    def _choose_precision(self, nodes: Set[Basic]) -> MixedPrecision:
        """Find the symbols that outgrow a float, given all the controller's expression ``nodes``.

        They are the time, the clocks, and the integrators that a periodic function reads.
        """
        controller, periodic = self.controller, (*PERIODIC_FUNCTIONS, sympy.floor)
        constants = {*controller.gains, *self.parameters}
        constants |= {
            controller.last[symbol] for symbol in controller.gains if symbol in controller.last
        }
        if not self.dialect.suffix:
            return MixedPrecision(set(), constants)
        periodic_calls = {node: sympy.Dummy() for node in nodes if isinstance(node, periodic)}
        phases = [
            symbol
            for symbol, rate in controller.rates.items()
            if any(call.has(symbol) for call in periodic_calls)
            and not rate.xreplace(periodic_calls).has(symbol)
        ]
        unbounded = {*self._clocks, *phases}
        if self._reads_time:
            unbounded.add(controller.time)
        return MixedPrecision(unbounded, constants)

    def _inline_unbounded_signals(self) -> None:
        """Substitute inputs that grow with time into later laws, since a command is a float."""
        inlined: dict[Expr, Expr] = {}
        for index, (symbol, law) in enumerate(self.controller.laws.items()):
            self._limited_laws[index] = value = Rewriter(inlined, {})(self._limited_laws[index])
            if law.period_samples == 1 and self._precision.is_unbounded(value):
                inlined[symbol] = value

    def _find_doubles(self, expressions: Iterable[Expr]) -> set[Expr]:
        """Return the symbols that a float controller stores in double."""
        controller, doubles = self.controller, self._precision.find_double_symbols(expressions)
        for symbol in doubles.intersection(self._clocks):
            doubles |= controller.rates[symbol].free_symbols
        for symbol, last in controller.last.items():
            if doubles & {symbol, last}:
                doubles |= {symbol, last}
        return doubles

    def _get_type(self, symbol: Expr) -> str:
        return "double" if symbol in self._doubles else self.dialect.real

    def _make_printer(self, lvalues: Mapping[Basic, str], expressions: Iterable[Basic]) -> CPrinter:
        """Return a printer of ``expressions``; ``lvalues`` overrides how some symbols are read."""
        return CPrinter(
            self.dialect, {**self._lvalues, **lvalues}, expressions, self._precision, self._doubles
        )

    def _test_finite(self, values: Iterable[str]) -> str:
        """Return the condition that each of the C lvalues in ``values`` is finite."""
        return " && ".join(f"{self.name}_is_finite(&{value})" for value in values) or "1"

    def _map_lvalues(self) -> dict[Basic, str]:
        """Return the C expression that reads each symbol."""
        controller, fields = self.controller, self.fields
        lvalues: dict[Basic, str] = {controller.time: "time", controller.fraction: "fraction"}
        lvalues[controller.elapsed] = self.dialect.period
        for symbols, current, last in (
            (controller.signals, "in->", "s->last_signals."),
            (controller.inputs, "u.", "s->last_commands."),
            (controller.gains, "s->gains.", "s->last_gains."),
            (self.parameters, "s->parameters.", ""),
            (controller.states, "s->states.", ""),
        ):
            lvalues |= {symbol: current + fields[symbol] for symbol in symbols}
            lvalues |= {
                controller.last[symbol]: last + fields[symbol]
                for symbol in symbols
                if symbol in controller.last
            }
        for tap, (symbol, age) in controller.taps.items():
            index = f"(s->newest + {age - 1}) % {self._delay_line_length}"
            lvalues[tap] = f"s->past.{fields[symbol]}[{index}]"
        return lvalues

    def _describe_field(self, symbol: Expr) -> str:
        """Return the field's comment: the symbol if it was renamed, its label, unit and role."""
        display, name = self.plant.display, str(symbol)
        labels = [*display.names.items(), *display.units.items()]
        parts = [name * (name != self.fields[symbol])]
        parts += [text for key, text in labels if str(key) == name]
        if symbol in self.controller.profiles:
            reference, order, _ = self.controller.profiles[symbol]
            parts.append(f"time derivative {order} of {reference}" if order else "reference")
        if symbol in self.controller.signals and symbol not in self._used_nodes:
            parts.append("unused")
        if symbol in self.controller.laws:
            if self.plant.closed_loop.is_inner[self.controller.inputs.index(symbol)]:
                parts.append("internal to the controller")
            if (period_samples := self.controller.laws[symbol].period_samples) > 1:
                parts.append(f"updated every {period_samples} samples")
        return sanitize_comment(", ".join(filter(None, parts)))

    def _write_struct(self, kind: str, symbols: Iterable[Expr]) -> list[str]:
        lines = []
        for symbol in symbols:
            comment = self._describe_field(symbol)
            declaration = f"    {self._get_type(symbol)} {self.fields[symbol]};"
            lines.append(declaration + f" /* {comment} */" * bool(comment))
        return ["typedef struct {", *(lines or ["    char none;"]), f"}} {self.name}_{kind};", ""]

    def _write_state_members(self) -> list[str]:
        controller, name = self.controller, self.name
        lines = [f"{name}_gains gains; /* They may be changed between any two steps. */"]
        lines += [f"{name}_parameters parameters;"] * bool(self.parameters)
        if controller.states:
            lines.append(f"{name}_states states;")
            lines.append(f"{name}_states residuals; /* The Kahan compensation of each state. */")
        if self._limit_signals:
            lines.append(
                f"{name}_signals valid_signals; /* The last finite values, for the limits. */"
            )
        lines += [f"{name}_{kind} last_{kind};" for kind in self._get_retained_structs()]
        if controller.delay_lines:
            arrays = (
                f"    {self.dialect.real} {self.fields[symbol]}[{self._delay_line_length}];"
                for symbol in controller.delay_lines
            )
            lines += ["struct { /* The transport delays, as ring buffers. */", *arrays, "} past;"]
            lines.append("int newest;")
        if self._cycle_length > 1:
            lines.append("long sample; /* The index within the hyperperiod of the laws. */")
        if controller.rate_limited:
            lines.append("int has_output; /* Whether a step has run, valid or not. */")
        return [f"    {line}" for line in [*lines, "int started;"]]

    def _get_retained_structs(self) -> dict[str, str]:
        """Map each struct that is retained until the next sample to its source lvalue."""
        controller = self.controller
        parts = ("signals", controller.signals, "*in"), ("gains", controller.gains, "s->gains")
        retained = {kind: current for kind, keys, current in parts if controller.last.keys() & keys}
        return retained | {"commands": "u"}

    def _write_title(self) -> str:
        return f"/* The controller of {sanitize_comment(self.plant.name)}. */"

    def write_header(self) -> str:
        """Return the header: the types, and the declarations of ``init`` and ``step``."""
        controller, dialect, unit = self.controller, self.dialect, self.plant.display.time_unit
        lines = [self._write_title(), f"#ifndef {self._guard}", f"#define {self._guard}", ""]
        lines += ["#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
        lines.append(
            f"#define {dialect.period} {dialect.format_literal(self._period)}"
            + f" /* {unit} */" * bool(unit)
        )
        lines += ["", f"typedef {'float' if dialect.suffix else 'double'} {dialect.real};"]
        if self._precision.unbounded:
            lines += [
                "/* A float soon fails to resolve one sample, so time needs a 64-bit double. */",
                f"typedef char {self.name}_needs_64_bit_double[sizeof(double) >= 8 ? 1 : -1];",
            ]
        lines += [f"typedef {'double' if self._reads_time else dialect.real} {self.name}_time;", ""]
        lines += self._write_struct("signals", controller.signals)
        lines += self._write_struct("commands", controller.inputs)
        lines += self._write_struct("gains", controller.gains)
        for kind, symbols in (("parameters", self.parameters), ("states", controller.states)):
            lines += self._write_struct(kind, symbols) if symbols else []
        lines += ["typedef struct {", *self._write_state_members(), f"}} {self.name}_state;", ""]
        lines.append(INTERFACE.format(name=self.name, period=dialect.period))
        lines += ["#ifdef __cplusplus", "}", "#endif", "", "#endif"]
        return "\n".join(lines) + "\n"

    def write_source(self) -> str:
        """Return the source file."""
        functions = [*self._write_start(), *self._write_advance(), *self._write_laws()]
        functions += [*self._write_fallback(), *self._write_init(), *self._write_step()]
        includes = [f'#include "{self.name}.h"', ""]
        includes += [f"#include <{header}.h>" for header in ("math", "stdint", "string")]
        return "\n".join(
            [self._write_title(), *includes, "", *self.dialect.write_helper_functions(), *functions]
        )

    def _write_assignments(
        self, values: Mapping[str, Expr], lvalues: Mapping[Basic, str] | None = None
    ) -> list[str]:
        """Return the statements that assign each of ``values`` to its C lvalue."""
        printer = self._make_printer(lvalues or {}, values.values())
        for target, value in values.items():
            printer.write_assignment(target, value)
        return printer.lines

    def _write_function(
        self, comment: str, verb: str, extra_parameters: str, body: list[str], is_const: bool = True
    ) -> list[str]:
        """Return a static function of the state, the time, the signals and `extra_parameters`."""
        name, state = self.name, "const " * is_const + f"{self.name}_state *s"
        prefix = f"static void {name}_{verb}({state}, {name}_time time, const {name}_signals *in"
        arguments = ["s", "time", "in", *["fraction", "z"] * (verb == "rates")]
        return [
            f"/* {comment} */",
            *write_function_definition(
                f"{prefix}{extra_parameters})", _indent_statements(body), arguments
            ),
        ]

    def _write_delay_input(self, symbol: Expr, lvalues: Mapping[Basic, str]) -> str:
        """Return the value of ``symbol`` that enters its delay line."""
        return self._make_printer(lvalues, [symbol])(symbol)

    def _write_start(self) -> list[str]:
        """Return the function that initialises the filters and the past from the first sample."""
        controller = self.controller
        body = [
            f"s->last_{kind} = {current};"
            for kind, current in self._get_retained_structs().items()
            if current != "u"
        ]
        last_commands = {
            symbol: f"s->last_commands.{self.fields[symbol]}" for symbol in controller.trim
        }
        values = {self._lvalues[symbol]: value for symbol, value in controller.filters.items()}
        values |= {
            last_commands[symbol]: value
            for symbol, value in controller.trim.items()
            if symbol not in controller.rate_limited
        }
        body += self._write_assignments(values)
        if controller.rate_limited:
            trims = {
                last_commands[symbol]: controller.trim[symbol] for symbol in controller.rate_limited
            }
            body += _write_block("if (!s->has_output)", self._write_assignments(trims))
        for symbol in controller.delay_lines:
            value = self._write_delay_input(symbol, last_commands)
            loop = f"for (int i = 0; i < {self._delay_line_length}; ++i)"
            body.append(f"{loop} s->past.{self.fields[symbol]}[i] = {value};")
        comment = "Initialise the filters and delay lines to steady state at the first sample."
        return self._write_function(comment, "start", "", body, is_const=False)

    def _write_advance(self) -> list[str]:
        """Return the functions that move the states over one sample."""
        controller, dialect, name = self.controller, self.dialect, self.name
        if not controller.states:
            return []
        period = Rewriter({controller.elapsed: sympy.Float(self._period)}, {})
        integrated = [symbol for symbol in controller.states if symbol not in self._clocks]
        helpers, body = [], []
        if integrated and controller.increments:
            folded = Rewriter({}, {phi: lambda x, phi=phi: phi(period(x)) for phi in (phi1, phi2)})
            increments = [folded(controller.increments[symbol]) for symbol in integrated]
            body.append(f"{dialect.real} change[{len(integrated)}];")
            body += self._write_assignments(
                {f"change[{index}]": value for index, value in enumerate(increments)}
            )
        elif integrated:
            helpers = [*self._write_rates(integrated), dialect.write_integrator(len(integrated))]
            origins = [
                "0" if symbol in self._doubles else self._lvalues[symbol] for symbol in integrated
            ]
            body.append(f"const {dialect.real} z[] = {{{', '.join(origins)}}};")
            body.append(f"{dialect.real} change[{len(integrated)}] = {{0}};")
            body.append(f"{name}_integrate(s, time, in, z, change);")
        for symbol, rate in controller.rates.items():
            if symbol in integrated:
                increment = (
                    "(double)" * (symbol in self._doubles) + f"change[{integrated.index(symbol)}]"
                )
            else:
                printer = self._make_printer({}, [])
                increment = printer.print_double(sympy.Float(self._period) * rate)
            accumulate = "accumulate_double" if symbol in self._doubles else "accumulate"
            dialect.called_functions.add(accumulate)
            field = self.fields[symbol]
            body.append(f"{name}_{accumulate}(&next->{field}, &residuals->{field}, {increment});")
        comment = "Add the change over one sample, with the last outputs and commands held."
        extra_parameters = f", {name}_states *next, {name}_states *residuals"
        return helpers + self._write_function(comment, "advance", extra_parameters, body)

    def _write_rates(self, states: Sequence[Expr]) -> list[str]:
        """Return the function that gives the rates of ``states``, whose values are in ``z``.

        For a state that is stored in double, ``z`` holds only its change since the last sample.
        """
        controller, real = self.controller, self.dialect.real
        clocks = {
            symbol: symbol + controller.fraction * controller.elapsed * controller.rates[symbol]
            for symbol in self._clocks
        }
        rates = {
            f"rate[{index}]": controller.rates[symbol].xreplace(clocks)
            for index, symbol in enumerate(states)
        }
        lvalues = {symbol: f"z[{index}]" for index, symbol in enumerate(states)}
        for symbol in self._doubles.intersection(states):
            lvalues[symbol] = f"({self._lvalues[symbol]} + (double){lvalues[symbol]})"
        body = self._write_assignments(rates, lvalues)
        comment = "The states' rates at a fraction of the interval since the last sample."
        extra_parameters = f", {real} fraction, const {real} *z, {real} *rate"
        return self._write_function(comment, "rates", extra_parameters, body)

    def _write_laws(self) -> list[str]:
        """Return the function that evaluates the laws that are due."""
        controller, body = self.controller, [f"{self.name}_commands u = s->last_commands;"]
        printer = self._make_printer({}, self._limited_laws)
        for (symbol, law), value in zip(controller.laws.items(), self._limited_laws, strict=True):
            outer_names = dict(printer.names)
            printer.write_assignment(self._lvalues[symbol], value)
            if law.period_samples == 1:
                body += printer.lines
            else:
                is_due = f"if (s->sample % {law.period_samples} == 0 || !s->started)"
                body += _write_block(is_due, printer.lines)
                printer.names = outer_names
            printer.lines.clear()
        body.append("*out = u;")
        extra_parameters = f", {self.name}_commands *out"
        return self._write_function(
            "Evaluate the control laws, and apply their limits.", "laws", extra_parameters, body
        )

    def _write_if_finite(self, expression: Expr, statement: str) -> list[str]:
        """Return a block that runs ``statement`` if ``expression`` and its operands are finite.

        ``statement`` reads the result as ``value``.
        """
        controller, symbols = self.controller, expression.free_symbols
        operands = [self._lvalues[symbol] for symbol in controller.signals if symbol in symbols]
        conditions = [self._test_finite(operands)] if operands else []
        history = {
            *controller.taps,
            *(
                controller.last[symbol]
                for symbol in controller.last
                if symbol not in controller.inputs
            ),
        }
        conditions += ["s->started"] * bool(symbols & history)
        printer = self._make_printer({}, [expression])
        printer.write_assignment(f"const {self.dialect.real} value", expression)
        body = [*printer.lines, f"if ({self._test_finite(['value'])}) {statement}"]
        return _write_block(f"if ({' && '.join(conditions) or 1})", body)

    def _write_fallback(self) -> list[str]:
        """Return the function that gives the commands of a faulty sample.

        It matches `Controller.get_fallback_commands`. Its ``in`` holds the last valid signals.
        """
        controller, name = self.controller, self.name
        assume_trim = []
        for symbol, trim in controller.trim.items():
            target = f"s->last_commands.{self.fields[symbol]}"
            lines = [f"{target} = 0;"]
            lines += self._write_if_finite(trim, f"{target} = value;") if trim != 0 else []
            is_rate_limited = symbol in controller.rate_limited
            assume_trim += _write_block("if (!s->has_output)", lines) if is_rate_limited else lines
        body = [f"{name}_commands u;"]
        body += _write_block("if (!s->started)", assume_trim) if assume_trim else []
        body.append("u = s->last_commands;")
        for symbol, bounds in controller.bounds.items():
            command = self._lvalues[symbol]
            if symbol not in controller.rate_limited:
                body.append(f"if (!s->started) {command} = 0;")
            for bound in bounds:
                comparison = "<" if bound.is_lower else ">"
                if bound.value.is_number:
                    limit = self.dialect.format_literal(float(bound.value))
                    body.append(f"if ({command} {comparison} {limit}) {command} = {limit};")
                else:
                    clip = f"{command} = {command} {comparison} value ? value : {command};"
                    body += self._write_if_finite(bound.value, clip)
        body.append("s->last_commands = u;")
        comment = "Hold the last commands, within every limit that has a finite value."
        return self._write_function(comment, "fallback", "", body, is_const=False)

    def _write_init(self) -> list[str]:
        """Return the function that resets the state."""
        body = ["memset(s, 0, sizeof *s);"]
        if self._limit_signals:
            body.append("memset(&s->valid_signals, 0xFF, sizeof s->valid_signals); /* NaN */")
        for symbol, value in {**self.gains, **self.parameters, **self.controller.states}.items():
            literal = (
                repr(float(value))
                if symbol in self._doubles
                else self.dialect.format_literal(value)
            )
            body.append(f"{self._lvalues[symbol]} = {literal};")
        return write_function_definition(
            f"void {self.name}_init({self.name}_state *s)", wrap_statements(body), []
        )

    def _write_step(self) -> list[str]:
        """Return the function that takes one sample."""
        controller, name, fields, real = self.controller, self.name, self.fields, self.dialect.real
        used = [
            self._lvalues[symbol] for symbol in controller.signals if symbol in self._used_nodes
        ]
        body = [f"{name}_commands u;", "int fault = 0, has_commands = 0;"]
        if self._reads_time:
            body.append(f"const {real} rounded_time = ({real})time;")
            used.append("rounded_time")

        sample = [f"if (!s->started) {name}_start(s, time, in);"]
        if controller.states:
            states, roundings = [], []
            for index, symbol in enumerate(controller.states):
                value = f"next.{fields[symbol]}"
                if symbol in self._doubles:
                    roundings.append(f"const {real} rounded{index} = ({real}){value};")
                    value = f"rounded{index}"
                states.append(value)
            advance = [
                f"{name}_states next = s->states, residuals = s->residuals;",
                f"{name}_advance(s, time, in, &next, &residuals);",
                *roundings,
                f"fault = !({self._test_finite(states)});",
                *_write_block("if (!fault)", ["s->states = next;", "s->residuals = residuals;"]),
            ]
            sample += _write_block("else", advance)
        checked = [self._lvalues[symbol] for symbol in [*controller.inputs, *controller.filters]]
        sample += [
            f"{name}_laws(s, time, in, &u);",
            f"has_commands = {self._test_finite(checked)};",
        ]
        body += ["", *_write_block(f"if ({self._test_finite(used)})", sample)]

        for symbol in self._limit_signals:
            signal = self._lvalues[symbol]
            body.append(
                f"if ({self._test_finite([signal])}) s->valid_signals.{fields[symbol]} = {signal};"
            )
        store = [
            f"s->last_{kind} = {current};" for kind, current in self._get_retained_structs().items()
        ]
        if controller.delay_lines:
            length = self._delay_line_length
            store.append(f"s->newest = (s->newest + {length - 1}) % {length};")
            store += [
                f"s->past.{fields[symbol]}[s->newest] = {self._write_delay_input(symbol, {})};"
                for symbol in controller.delay_lines
            ]
        body += _write_block("if (has_commands)", [*store, "s->started = 1;"])
        valid_signals = "&s->valid_signals" if self._limit_signals else "in"
        body.append(f"else {name}_fallback(s, time, {valid_signals});")
        body += ["s->has_output = 1;"] * bool(controller.rate_limited)
        body += [f"s->sample = (s->sample + 1) % {self._cycle_length};"] * (self._cycle_length > 1)
        body += ["*out = s->last_commands;", "return fault || !has_commands;"]
        prefix = f"int {name}_step({name}_state *s, {name}_time time, const {name}_signals *in,"
        return write_function_definition(
            f"{prefix} {name}_commands *out)", _indent_statements(body), []
        )
