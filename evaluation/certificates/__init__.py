"""Prove, refute or find a Lyapunov function, find safe gains, and check V along an episode.

## Counterexample search

It runs before every proof for a continuous loop, and alone where no proof method applies. It
samples rays from the equilibrium and refines the worst points by differential evolution, so it can
miss a thin violation. For a time-varying plant it does so at 13 times of the episode, each with
that time's V and equilibrium. A state where V and the plant's `error` are both exactly zero is in
the controller's target set, and is not a counterexample. V = 0 at a state with an error is one.

A counterexample is reported only after three checks. Interval arithmetic shows that it lies outside
the inner ball, and that V ≤ level along a path from it to the equilibrium. SymPy then evaluates the
violation again, as an exact rational, or to 60 digits with an enclosure that agrees. At a nonsmooth
point, dV/dt is what the simulator uses: sign(0) = 0, and one branch of a tied `Max` or `Min`.

## Exact equations

Every float in `plant.closed_loop`, the design and the parameters is taken as the rational that it
equals, so `0.1` is the double nearest to 0.1. dV/dt is derived again from those rationals. Closing
the loop rounds a product such as 0.7·r for a constant set point r; if that moves the equilibrium,
the product is kept exact. SymPy's automatic simplifications apply: a term times a zero gain is
removed, poles included. Assumptions on symbols are ignored, unless SymPy used them before the plant
was built. Both methods for continuous loops can work in coordinates scaled by V, so the plant's
units need no scaling.

## Sums of squares

The limits are 40 states, 300 monomials, and a V of degree 12. A term that is not polynomial becomes
a new variable with a sector bound between two multiples of a polynomial, as sin x lies between 0.8x
and x for |x| ≤ 1. That can be conservative. Interval arithmetic finds those multiples on a ball
that is proved to contain the region. The solver Clarabel finds the squares in floating point, with
a positive margin. They are then rounded to integers, and exact rational arithmetic shows that the
margin covers the rounding error.

## Intervals

Each enclosure is the tighter of the natural extension and the mean-value form. Each sum, product,
quotient and inexact constant is rounded outward. NumPy's powers and elementary functions are
widened by at least 16 units in the last place, and SciPy's `erf` and `erfc` by 2⁻³⁸. The tests
check this against mpmath at 60 digits. The arithmetic is the package's own, and encloses thousands
of boxes in one NumPy call; `mpmath.iv` takes one at a time, which is too slow for three states.
Intervals reach `inner_radius=0` if V's Hessian is positive definite and V decays along the
linearised loop.

## Slopes, for sampled loops

1. Each nonlinear or uncertain term becomes its mean slope about the equilibrium, plus a deviation
   within a sector. Interval arithmetic encloses the secant slopes over the region. An input limit
   is such a term, and a discontinuity is a bounded additive disturbance.
2. The slopes between two samples assume an a priori bound on the state. An enclosure of the flow
   must then stay strictly inside that bound.
3. Semidefinite programs propose V and an S-procedure multiplier for each sector. None of their
   results is trusted.
4. With those multipliers, a Riccati equation gives an upper bound on V at the next sample. It is
   integrated backwards over the sample period in interval matrices, rounded outward, and compared
   with the claim.

Checking a saved proof repeats steps 1, 2 and 4.

## Remedies for "unknown"

- The budget is spent: try a larger `budget` or `inner_radius`, or a lower level.
- The region is not shown to be bounded: try a lower level. The region may be unbounded, or nearly
  touch another component of V ≤ level.
- A violation is not shown to lie either inside or outside the region: try a level further from the
  one at which two such components merge.
- V may exceed the level on the inner ball: try a higher level or a smaller `inner_radius`.
- V or Ψ is too close to zero: leave some slack in the condition. Intervals cannot prove Ψ ≤ 0 where
  Ψ = 0.
- The dynamics or V may be undefined, or V discontinuous: try a level below the named state. A
  `Piecewise` V counts as discontinuous between its pieces, so write it with `Max`, `Min` or `Abs`.
- No sum of squares shows it: try a lower level. The relaxation can miss a true claim, most often a
  tight one.
- The equilibrium is not exact: give an exact one, such as `sympy.pi`, or an `inner_radius` above 0.
  SymPy rounds `(u - 0.7*x)/1.3` as you type it, so make such numbers `parameters`.
- The loop has `delayed` values, several sample times, or another named field that no proof models:
  there is no remedy. Neither the search nor a proof substitutes an idealised loop for it.
"""

from .certificate import Certificate
from .episodes.switching import Switching, switching
from .finder import CounterexampleFinder
from .plot import plot_region
from .sampled.verification import dwell_time
from .storage import check_certificate, load_safe_set
from .synthesis.lyapunov import find_lyapunov
from .synthesis.safe_set import safe_set
from .verification import certify, largest_level

__all__ = [
    "Certificate",
    "CounterexampleFinder",
    "Switching",
    "certify",
    "check_certificate",
    "dwell_time",
    "find_lyapunov",
    "largest_level",
    "load_safe_set",
    "plot_region",
    "safe_set",
    "switching",
]
