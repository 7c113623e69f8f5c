"""Operators for past values: an input's previous command, and transport delays."""

from collections.abc import Iterable

import sympy
from sympy import Basic, Expr

from .calculus import collect_subexpressions


class previous(sympy.Function):
    """An input's command at the last sample, for a sampled law or limit; at first, its trim.

    For the previous value of another quantity, give it a name in ``control``.

    - A slew limit is ``input_limits={u: (previous(u) - 0.05, previous(u) + 0.05)}``.
    - Hysteresis is ``control={u: Piecewise((1, x < 23), (0, x > 25), (previous(u), True))}``.
    - A PI law in velocity form is ``control={e: r - x, u: previous(u) + kp * (e - previous(e)) + ki
      * e}``.
    """

    nargs = 1


class delayed(sympy.Function):
    """``delayed(x, lag)`` is the symbol x as it was ``lag`` seconds ago: a transport delay.

    Before the start, an input is at its trim and all else at its first value.

    For a function of time, ``x(t - lag)`` means the same. It may appear in the dynamics, laws,
    limits, errors and constraints, with or without a sample time. The lag is a positive number or
    an expression of parameters, which may be `Uncertain`. In a sampled controller, as in a Smith
    predictor, the history consists of its measurements and commands.

    The history is stored as one least-squares parabola per uniform grid cell. A cell is at most
    1/16 of the longest lag, the shortest lag, and a sample time. That resolves an oscillation of up
    to six cycles in the longest lag; a faster one, or a jump within a cell, is smoothed. Each cell
    takes a step, so a lag far shorter than the interval is slow to simulate.
    """

    nargs = 2

    @classmethod
    def eval(cls, quantity: Expr, lag: Expr) -> Expr | None:
        """Simplify a zero delay to ``quantity``."""
        return quantity if lag.is_zero else None

    def fdiff(self, argindex: int = 1) -> Expr:
        """Raise ValueError, since the history stores values but no derivatives."""
        raise ValueError(f"{self} has no time_derivative; delay a state that holds that rate")


class remembered(delayed):
    """A delay inside the controller, which reads its past measurements and commands."""


class when_due(sympy.Function):
    """``when_due(new, last, samples_since_due)`` is the command of a law with a slower rate.

    It equals ``new`` if ``samples_since_due`` < 1, and otherwise ``last``.
    """

    nargs = 3

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 1 for the argument ``new``, and 0 for the others."""
        return sympy.S(int(argindex == 1))


def find_applications(
    operator: type | tuple[type, ...], expressions: Iterable[Basic]
) -> list[Basic]:
    """Return each application of ``operator`` in ``expressions``, in a deterministic order."""
    return sorted(
        (node for node in collect_subexpressions(expressions) if isinstance(node, operator)),
        key=str,
    )
