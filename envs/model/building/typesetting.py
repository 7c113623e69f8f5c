"""Format a plant as a one-line summary, or as Markdown with LaTeX equations for a notebook."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy import Basic, Expr
from sympy.printing.latex import LatexPrinter

from ..choice import Choice
from ..display import append_unit
from ..sampling import get_times_by_input
from .fields import Fields

MAX_ROWS = 8
MAX_NODES = 120  # of an expression that is printed in full
MAX_NAMES = 12


def _join_truncated(names: Sequence[str], max_count: int) -> str:
    return ", ".join(
        names if len(names) <= max_count else [*names[: max_count - 2], "…", names[-1]]
    )


def _format_timing(plant: Fields) -> str:
    def format_duration(value: float) -> str:
        return f"{value:.4g} {plant.display.time_unit}".strip()

    periods = sorted(set(get_times_by_input(plant.sample_time, plant.control)) - {None})
    sampling_text = (
        f", sampled every {' or '.join(map(format_duration, periods))}" if periods else ""
    )
    delay_text = f" with a delay of {format_duration(plant.delay)}" if plant.delay else ""
    interval, duration = format_duration(plant.interval), format_duration(plant.duration)
    return f"redesigned every {interval} for {duration}{sampling_text}{delay_text}"


def format_plant_summary(plant: Fields) -> str:
    """Return the plant's name, symbols and timing in one line."""
    roles = {"states": plant.states, "outputs": plant.outputs, "inputs": plant.control}
    parts = [
        f"{role} {_join_truncated(list(map(str, symbols)), 5)}"
        for role, symbols in (roles | {"gains": plant.gains, "weights": plant.weights}).items()
        if symbols
    ]
    return f"<Plant {plant.name!r}: {'; '.join(parts)}; {_format_timing(plant)}>"


class _PlantLatexPrinter(LatexPrinter):
    def _print_Float(self, number: Any) -> str:
        return super()._print_Float(sympy.Float(number, 4))

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        # SymPy does not escape names, so one could close the formula or open an HTML tag.
        plain = re.sub(r"[^\w\\{}^]", "", symbol.name)
        if plain.count("{") != plain.count("}"):
            plain = re.sub(r"\W", "", plain)
        return super()._print_Symbol(sympy.Symbol(plain), style)

    def _print_time_derivative(self, node: Basic, exp: str | None = None) -> str:
        text = rf"\frac{{d}}{{dt}}\left({self._print(node.args[0])}\right)"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def _is_long(expression: Basic) -> bool:
    nodes = zip(sympy.preorder_traversal(expression), range(MAX_NODES + 1), strict=False)
    return sum(1 for _ in nodes) > MAX_NODES


def _format_latex(expression: Expr) -> str:
    """Return ``expression`` in LaTeX, or only its symbols if it exceeds `MAX_NODES`."""
    if not _is_long(expression):
        return _PlantLatexPrinter({"mul_symbol": r"\,"}).doprint(expression)
    symbols = [_format_latex(symbol) for symbol in sorted(expression.free_symbols, key=str)]
    return r"\text{a long expression in }" + _join_truncated(symbols, MAX_NAMES).replace(
        "…", r"\ldots"
    )


def _format_equations(left_template: str, pairs: Iterable[tuple[Expr, Expr]]) -> list[str]:
    """Return the rows of an aligned block; only the first three and the last beyond `MAX_ROWS`."""

    def format_rows(part: Sequence[tuple[Expr, Expr]]) -> list[str]:
        return [
            f"{left_template % _format_latex(symbol)} &= {_format_latex(law)}"
            for symbol, law in part
        ]

    pairs = list(pairs)
    if len(pairs) <= MAX_ROWS:
        return format_rows(pairs)
    return [
        *format_rows(pairs[:3]),
        rf"&\;\;\vdots\quad\text{{{len(pairs) - 4} more}}",
        *format_rows(pairs[-1:]),
    ]


def _escape_markdown(text: str) -> str:
    """Escape Markdown's special characters, and collapse whitespace."""
    return re.sub(r"[\\`*_\[\]<>$|#&~]", r"\\\g<0>", " ".join(text.split()))


def format_markdown(plant: Fields) -> str:
    """Return the dynamics, control laws, error and V, followed by the ranges and parameters."""
    derived = [pair for pair in plant.parameters.items() if isinstance(pair[1], Expr)]
    errors = [(sympy.Symbol(f"e_{index + 1}"), item) for index, item in enumerate(plant.error)]
    rows = [
        *_format_equations(r"\frac{d}{dt}%s", zip(plant.states, plant.dynamics, strict=True)),
        *_format_equations("%s", [pair for pair in plant.outputs.items() if pair[0] != pair[1]]),
        *_format_equations("%s", [*plant.control.items()]),
        *_format_equations("%s", derived),
        *_format_equations("%s", errors),
        *([f"V &= {_format_latex(plant.lyapunov)}"] if isinstance(plant.lyapunov, Expr) else ()),
    ]

    def format_symbol(symbol: Expr, value: str = "") -> str:
        name, unit = (
            labels.get(symbol, "") for labels in (plant.display.names, plant.display.units)
        )
        return (
            f"${_format_latex(symbol)}{value}$ {_escape_markdown(append_unit(name, unit))}".strip()
        )

    def format_range(item: Any) -> str:
        if isinstance(item, Choice):
            return rf" \in \lbrace {_join_truncated([f'{v:g}' for v in item.values], 6)} \rbrace"
        return rf" \in [{item[0]:g}, {item[1]:g}]"

    values = zip(plant.free_parameters, plant.physical, strict=True)
    sections = {
        "States": [format_symbol(symbol) for symbol in plant.states],
        "Outputs": [format_symbol(symbol) for symbol in plant.outputs],
        "Gains": [
            format_symbol(symbol, format_range(item)) for symbol, item in plant.gains.items()
        ],
        "Weights": [
            format_symbol(symbol, format_range(item)) for symbol, item in plant.weights.items()
        ],
        "Parameters": [
            format_symbol(key, f" = {_format_latex(sympy.Float(value))}") for key, value in values
        ],
        "References": [format_symbol(symbol) for symbol in plant.references],
        "Disturbances": [format_symbol(symbol) for symbol in plant.disturbances],
        "Limited inputs": [format_symbol(symbol) for symbol in plant.input_limits],
    }
    bullets = (
        f"- {title}: {_join_truncated(items, MAX_NAMES)}"
        for title, items in sections.items()
        if items
    )
    block = "$$\n\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}\n$$"
    return "\n\n".join(
        [f"**{_escape_markdown(plant.name)}**, {_format_timing(plant)}", block, "\n".join(bullets)]
    )
