"""The integration methods, as data from which the kernels are written.

Stage ``s`` is evaluated at ``y + h Σ coupling[s, j] k[j]``, and stage ``last`` at the new state.
The interpolant is ``y + h Σ θ^(p+1) dense[p, j] k[j]``. Each method comes with a quadrature rule
for the cost along it, and one of lower order on the same points.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ....common.validation import Floats

MAX_STAGES = 16

# Points in [-1, 1]. The rule of lower order uses every other one.
LOBATTO = (-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1)
LOBATTO_KRONROD = (-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1)

# Hairer and Wanner's RODAS: of order 4, L-stable and stiffly accurate.
_RODAS_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS_COUPLING = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _RODAS_LAST,
    (*_RODAS_LAST, 1),
    (*_RODAS_LAST, 1, 1),
)
RODAS_FEEDBACK = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
RODAS_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip


def _pad_rows(rows: Any) -> Floats:
    return np.array([np.pad(np.array(row, float), (0, MAX_STAGES - len(row))) for row in rows])


def _compute_quadrature_weights(points: Floats) -> Any:
    """The weights that integrate the polynomial through ``points`` over [0, 1]."""
    return np.linalg.solve(np.vander(points, increasing=True).T, 1 / np.arange(1, len(points) + 1))


def _expand_dense_output(terms: Any) -> Floats:
    """The powers of θ in θ(a + (1 − θ)(b + θ(c + (1 − θ)(…))))."""
    dense, factor = np.zeros((len(terms), MAX_STAGES)), Polynomial([1])
    for index, term in enumerate(_pad_rows(terms)):
        dense[: index + 1] += np.outer(np.array(factor.coef, float), term)
        factor *= Polynomial([0, 1] if index % 2 else [1, -1])
    return dense


@dataclass(frozen=True, eq=False)
class Tableau:
    """A method. Rows of coefficients have `MAX_STAGES` entries.

    Attributes:
        errors: One estimate of a step's error, or two of low order that are combined.
        rule: The quadrature's points in [-1, 1].
        boundary: Where an explicit method's stability ends on the negative real axis.
        gamma: Zero for an explicit method. The stages of a Rosenbrock method solve
            (I/gamma − hJ) k[s] = f + Σ feedback[s, j] k[j] + h drift[s] ∂f/∂t.
    """

    order: int
    last: int
    nodes: Sequence[float]
    coupling: Floats
    errors: Floats
    dense: Floats
    rule: Sequence[float]
    boundary: float = 0.0
    gamma: float = 0.0
    feedback: Sequence[Sequence[float]] = ()
    drift: Sequence[float] = ()

    @property
    def abscissae(self) -> Floats:
        """The quadrature's points in [0, 1]."""
        return (np.array(self.rule) + 1) / 2

    @property
    def weights(self) -> Floats:
        """A row of weights for the quadrature, and one for its error."""
        weights = np.array([_compute_quadrature_weights(self.abscissae)] * 2)
        weights[1, ::2] -= _compute_quadrature_weights(self.abscissae[::2])
        return weights


@functools.cache
def build_dormand_prince_5() -> Tableau:
    """Dormand–Prince 5(4)."""
    from scipy.integrate import RK45

    return Tableau(
        rule=LOBATTO,
        order=5,
        last=6,
        boundary=3.3,
        nodes=[*RK45.C, 1],
        coupling=_pad_rows([*RK45.A, RK45.B]),
        errors=_pad_rows([RK45.E]),
        dense=_pad_rows(RK45.P.T),
    )


@functools.cache
def build_dormand_prince_8() -> Tableau:
    """Dormand–Prince 8(5, 3), with the three further stages of its interpolant."""
    from scipy.integrate import DOP853

    coupling, unit = _pad_rows([*DOP853.A, DOP853.B, *DOP853.A_EXTRA]), np.eye(MAX_STAGES)
    change = coupling[12]
    return Tableau(
        rule=LOBATTO_KRONROD,
        order=8,
        last=12,
        boundary=6.1,
        nodes=[*DOP853.C, 1, *DOP853.C_EXTRA],
        coupling=coupling,
        # As published it is 100 times as accurate as order 5 at the same tolerance. The factor
        # eases that where the motion is smooth, and not at a kink, where both estimates are alike.
        errors=_pad_rows([DOP853.E5, 10 * DOP853.E3]),
        dense=_expand_dense_output(
            [change, unit[0] - change, 2 * change - unit[0] - unit[12], *DOP853.D]
        ),
    )


@functools.cache
def build_rodas() -> Tableau:
    """A Rosenbrock method of order 4(3)."""
    return Tableau(
        rule=LOBATTO,
        order=4,
        last=6,
        gamma=0.25,
        nodes=[0, 0.386, 0.21, 0.63, 1, 1, 1],
        coupling=_pad_rows(RODAS_COUPLING),
        feedback=RODAS_FEEDBACK,
        drift=[0.25, -0.1043, 0.1035, -0.0362, 0, 0],
        errors=_pad_rows([[0, 0, 0, 0, 0, 1]]),
        dense=_expand_dense_output([RODAS_COUPLING[-1], *RODAS_DENSE]),
    )
