"""The induction machine and its flux-oriented controller, which the motor and the drive share."""

from typing import Any, NamedTuple

import sympy
from sympy import Expr, Matrix

from ..model.display import Display
from ..model.settings import Orbit
from ..model.symbolic.calculus import time_derivative

FLUX_FLOOR = 1e-3  # Wb

current = Matrix(sympy.symbols("i_alpha i_beta"))
flux = Matrix(sympy.symbols("lambda_alpha lambda_beta"))
voltage = Matrix(sympy.symbols("u_alpha u_beta"))
omega, psi_ref, omega_ref, load = sympy.symbols("omega psi_ref omega_ref T_L")
k_psi, k_omega, theta_psi, theta_omega = sympy.symbols("k_psi k_omega theta_psi theta_omega")

psi = sympy.sqrt(flux.dot(flux))
quadrature_flux = Matrix([-flux[1], flux[0]])


class InductionMachine(NamedTuple):
    """Machine parameters in Ω, H and kg·m². The plant has one set, the controller another."""

    R_s: Any
    R_r: Any
    L_s: Any
    L_r: Any
    L_m: Any
    J: Any
    pole_pairs: Any

    @classmethod
    def make_symbols(cls, suffix: str = "") -> "InductionMachine":
        """Return one symbol per parameter, with ``suffix`` appended to its name."""
        return cls(*(sympy.Symbol(name + suffix) for name in cls._fields))

    @property
    def leakage(self) -> Expr:
        """The transient inductance L_σ (H)."""
        return self.L_s - self.L_m**2 / self.L_r

    @property
    def torque_factor(self) -> Expr:
        """The torque (N·m) per unit of flux (Wb) times q-axis current (A)."""
        return 3 * self.pole_pairs * self.L_m / (2 * self.L_r)

    def compute_flux_rate(self, field_speed: Expr) -> Matrix:
        """Return dλ/dt in the α-β frame, at the electrical rotor speed ``field_speed`` (rad/s)."""
        return self.R_r / self.L_r * (self.L_m * current - flux) + field_speed * quadrature_flux

    def compute_voltage_drop(self, field_speed: Expr) -> Matrix:
        """Return the stator voltage (V) at which di/dt = 0."""
        return self.R_s * current + self.L_m / self.L_r * self.compute_flux_rate(field_speed)

    def build_dynamics(self, field_speed: Expr) -> list[Expr]:
        """Return the rates of the currents, the fluxes and the speed."""
        torque = self.torque_factor * quadrature_flux.dot(current)
        return [
            *(voltage - self.compute_voltage_drop(field_speed)) / self.leakage,
            *self.compute_flux_rate(field_speed),
            (torque - load) / self.J,
        ]

    def compute_current_reference(self) -> tuple[Expr, Expr]:
        """Return the d- and q-axis current references (A) of the flux and speed loops."""
        flux_rate = time_derivative(psi_ref) - k_psi * (psi - psi_ref)
        acceleration = time_derivative(omega_ref) - k_omega * (omega - omega_ref)
        return (
            (self.L_r / self.R_r * flux_rate + psi) / self.L_m,
            (self.J * acceleration + load) / (self.torque_factor * sympy.Max(psi, FLUX_FLOOR)),
        )

    def compute_steady_state(self) -> Orbit:
        """Return the state with zero tracking error whose flux lies along the α axis."""
        torque = self.J * time_derivative(omega_ref) + load
        i_d = (self.L_r / self.R_r * time_derivative(psi_ref) + psi_ref) / self.L_m
        return Orbit([i_d, torque / (self.torque_factor * psi_ref), psi_ref, 0, omega_ref])

    def build_current_loop(self, i_d: Expr, i_q: Expr, field_speed: Expr) -> tuple[Matrix, Matrix]:
        """Return the inner loop's current error (A) and voltage command (V), in the α-β frame."""
        reference = (i_d * flux + i_q * quadrature_flux) / psi
        error = current - reference
        rate = reference.applyfunc(time_derivative) - 10 * k_psi * error
        return error, self.leakage * rate + self.compute_voltage_drop(field_speed)


def transform_to_flux_frame(vector: Matrix) -> list[Expr]:
    """Return the d and q components of an α-β ``vector`` (Park transform)."""
    return [axis.dot(vector) / sympy.Max(psi, FLUX_FLOOR) for axis in (flux, quadrature_flux)]


def build_display() -> Display:
    """Return a display of magnitudes and d-q values, since α-β values rotate too fast to plot."""
    (i_d, i_q), (u_d, u_q) = transform_to_flux_frame(current), transform_to_flux_frame(voltage)
    return Display(
        names={omega: "speed", omega_ref: "speed reference", load: "load torque"}
        | {psi: "flux", psi_ref: "flux reference", i_d: "i_d", i_q: "i_q", u_d: "u_d", u_q: "u_q"},
        units={
            (omega, omega_ref): "rad/s",
            (psi, psi_ref, *flux): "Wb",
            (i_d, i_q, *current): "A",
            (u_d, u_q, *voltage): "V",
            load: "N·m",
            (k_psi, k_omega): "1/s",
            ("R_s", "R_r"): "Ω",
            ("L_s", "L_r", "L_m"): "H",
            "J": "kg·m²",
        },
        panels={
            "Speed": [omega, omega_ref],
            "Rotor flux": [psi, psi_ref],
            "Stator current": [i_d, i_q],
            "Stator voltage": [u_d, u_q],
        },
    )


def build_tracking_fields(current_error: Matrix) -> dict[str, Any]:
    """Return the `Plant` fields for the paper's states, errors and Lyapunov candidate."""
    e_psi, e_omega = psi - psi_ref, omega - omega_ref
    i_d, i_q = transform_to_flux_frame(current)
    return {
        "states": [*current, *flux, omega],
        "features": [100 * e_psi, e_omega, i_d, i_q, omega],  # In the flux frame; e_ψ in cWb.
        "error": [e_psi, e_omega, *current_error],
        "lyapunov": theta_psi * e_psi**2
        + theta_omega * e_omega**2
        + current_error.dot(current_error),
        "weights": {theta_psi: (0.01, 100), theta_omega: (0.01, 100)},
    }
