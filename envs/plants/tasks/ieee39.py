"""The IEEE 39-bus system of New England: its data, its power flow and its Kron reduction.

The data are those of the package TOPS 0.3.0 (Hallvar Haugdal, MIT licence). Branches are
converted to per unit of 100 MVA, and the two units at bus 34 are one machine.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import fsolve

Complexes = NDArray[np.complex128]


class SynchronousGenerator(NamedTuple):
    """A generator. Its inertia constant and transient reactance are on its own rating."""

    rating: float  # MVA
    inertia: float  # s
    reactance: float
    power: float  # MW; the power flow sets that of the slack bus
    voltage: float


BASE, FREQUENCY, BUSES, SLACK = 100.0, 60.0, 39, 31  # MVA, Hz
MACHINES = {
    30: SynchronousGenerator(1000, 4.2, 0.31, 250, 1.0475),
    31: SynchronousGenerator(700, 4.329, 0.4879, 0, 0.982),
    32: SynchronousGenerator(800, 4.475, 0.4248, 650, 0.9831),
    33: SynchronousGenerator(800, 3.575, 0.3488, 632, 0.9972),
    34: SynchronousGenerator(600, 4.333, 0.396, 508, 1.0123),
    35: SynchronousGenerator(800, 4.35, 0.4, 650, 1.0493),
    36: SynchronousGenerator(700, 3.771, 0.343, 560, 1.0635),
    37: SynchronousGenerator(700, 3.471, 0.399, 540, 1.0278),
    38: SynchronousGenerator(1000, 3.45, 0.57, 830, 1.0265),
    39: SynchronousGenerator(10000, 5.0, 0.6, 1000, 1.03),
}
# Resistance, reactance and charging susceptance.
LINES = {
    (1, 2): (0.0035, 0.0411, 0.6987), (1, 39): (0.0010, 0.0250, 0.7500),
    (2, 3): (0.0013, 0.0151, 0.2572), (2, 25): (0.0070, 0.0086, 0.1460),
    (3, 4): (0.0013, 0.0213, 0.2214), (3, 18): (0.0011, 0.0133, 0.2138),
    (4, 5): (0.0008, 0.0128, 0.1342), (4, 14): (0.0008, 0.0129, 0.1382),
    (5, 6): (0.0002, 0.0026, 0.0434), (5, 8): (0.0008, 0.0112, 0.1476),
    (6, 7): (0.0006, 0.0092, 0.1130), (6, 11): (0.0007, 0.0082, 0.1389),
    (7, 8): (0.0004, 0.0046, 0.0780), (8, 9): (0.0023, 0.0363, 0.3804),
    (9, 39): (0.0010, 0.0250, 1.2000), (10, 11): (0.0004, 0.0043, 0.0729),
    (10, 13): (0.0004, 0.0043, 0.0729), (13, 14): (0.0009, 0.0101, 0.1723),
    (14, 15): (0.0018, 0.0217, 0.3660), (15, 16): (0.0009, 0.0094, 0.1710),
    (16, 17): (0.0007, 0.0089, 0.1342), (16, 19): (0.0016, 0.0195, 0.3040),
    (16, 21): (0.0008, 0.0135, 0.2548), (16, 24): (0.0003, 0.0059, 0.0680),
    (17, 18): (0.0007, 0.0082, 0.1319), (17, 27): (0.0013, 0.0173, 0.3216),
    (21, 22): (0.0008, 0.0140, 0.2565), (22, 23): (0.0006, 0.0096, 0.1846),
    (23, 24): (0.0022, 0.0350, 0.3610), (25, 26): (0.0032, 0.0323, 0.5130),
    (26, 27): (0.0014, 0.0147, 0.2396), (26, 28): (0.0043, 0.0474, 0.7802),
    (26, 29): (0.0057, 0.0625, 1.0290), (28, 29): (0.0014, 0.0151, 0.2490),
}  # fmt: skip
# Resistance, reactance and the tap at the first bus.
TRANSFORMERS = {
    (2, 30): (0.0000, 0.0181, 1.025), (6, 31): (0.0000, 0.0250, 1.070),
    (10, 32): (0.0000, 0.0200, 1.070), (12, 11): (0.0016, 0.0435, 1.006),
    (12, 13): (0.0016, 0.0435, 1.006), (19, 20): (0.0007, 0.0138, 1.060),
    (19, 33): (0.0007, 0.0142, 1.070), (20, 34): (0.0009, 0.0180, 1.009),
    (22, 35): (0.0000, 0.0143, 1.025), (23, 36): (0.0005, 0.0272, 1.000),
    (25, 37): (0.0006, 0.0232, 1.025), (29, 38): (0.0008, 0.0156, 1.025),
}  # fmt: skip
# MW and Mvar.
LOADS = {
    3: (322, 2.4), 4: (500, 184), 7: (233.8, 84), 8: (522, 176),
    12: (7.5, 88), 15: (320, 153), 16: (329, 32.3), 18: (158, 30),
    20: (628, 103), 21: (274, 115), 23: (247.5, 84.6), 24: (308.6, -92.2),
    25: (224, 47.2), 26: (139, 17), 27: (281, 75.5), 28: (206, 27.6),
    29: (283.5, 26.9), 31: (9.2, 4.6), 39: (1104, 250),
}  # fmt: skip
_TERMINALS = np.array(list(MACHINES)) - 1
_DEMAND = np.array([complex(*LOADS.get(bus + 1, (0, 0))) for bus in range(BUSES)]) / BASE


def _build_admittance_matrix(open_line: tuple[int, int] | None = None) -> Complexes:
    """Return the bus admittance matrix (per unit), with the line ``open_line`` removed."""
    branches = [(buses, *line, 1.0) for buses, line in LINES.items() if buses != open_line]
    branches += [(buses, r, x, 0.0, tap) for buses, (r, x, tap) in TRANSFORMERS.items()]
    matrix = np.zeros((BUSES, BUSES), complex)
    for buses, r, x, charging, tap in branches:
        indices, turns = np.array(buses) - 1, np.array([1 / tap, -1])
        matrix[np.ix_(indices, indices)] += np.outer(turns, turns) / complex(r, x)
        matrix[indices, indices] += 0.5j * charging
    return matrix


def solve_power_flow() -> Complexes:
    """Return the complex bus voltages (per unit) of the intact network, shape (39,)."""
    admittance, machines = _build_admittance_matrix(), MACHINES.values()

    def compute_mismatch(polar: NDArray[np.float64]) -> NDArray[np.float64]:
        magnitude, angle = polar.reshape(2, BUSES)
        voltage = magnitude * np.exp(1j * angle)
        mismatch = voltage * np.conj(admittance @ voltage) + _DEMAND
        mismatch.real[_TERMINALS] -= [machine.power / BASE for machine in machines]
        # A PV bus fixes its voltage instead of its reactive power; the slack bus also its angle.
        mismatch.imag[_TERMINALS] = magnitude[_TERMINALS] - [
            machine.voltage for machine in machines
        ]
        mismatch.real[SLACK - 1] = angle[SLACK - 1]
        return np.concatenate([mismatch.real, mismatch.imag])

    magnitude, angle = fsolve(compute_mismatch, np.repeat([1.0, 0.0], BUSES), xtol=1e-11).reshape(
        2, BUSES
    )
    return np.asarray(magnitude * np.exp(1j * angle))


def compute_coupling_matrix(open_line: tuple[int, int] | None = None) -> Complexes:
    """Return C (MVA), shape (10, 10): machine i delivers Re Σ C[i, j] exp(i(δ[i] − δ[j])).

    δ is each rotor angle relative to the power flow. Machines are constant voltages behind their
    transient reactances, and loads are constant impedances.

    Args:
        open_line: The buses of a line that is out of service.
    """
    voltage = solve_power_flow()
    stator_admittances = np.array(
        [item.rating / (1j * item.reactance * BASE) for item in MACHINES.values()]
    )
    shunts = np.diag(_DEMAND.conj() / np.abs(voltage) ** 2)
    emf = (
        voltage[_TERMINALS]
        + ((_build_admittance_matrix() + shunts) @ voltage)[_TERMINALS] / stator_admittances
    )
    shunts[_TERMINALS, _TERMINALS] += stator_admittances
    impedance = np.linalg.inv(_build_admittance_matrix(open_line) + shunts)[
        np.ix_(_TERMINALS, _TERMINALS)
    ]
    reduced = (
        np.diag(stator_admittances) - np.outer(stator_admittances, stator_admittances) * impedance
    )
    # Rounded to 1 kVA, so that every processor builds the same plant.
    return np.asarray(np.round(BASE * emf[:, None] * np.conj(reduced * emf), 3))
