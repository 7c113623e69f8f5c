"""A 2.2 kW induction machine on an inverter with voltage and current limits."""

import math

import sympy

from ..model.building.references import accept_references
from ..model.plant import Plant
from ..model.settings import Cost, Uncertain
from ..model.signals import Ramps, Signal, Steps
from . import machine as m
from .data_sheet import DataSheet, MachinePlant, build_machine_fields
from .motor import PUBLISHED

NOMINAL = m.InductionMachine(
    R_s=3.7, R_r=2.1, L_s=0.245, L_r=0.224, L_m=0.224, J=0.015, pole_pairs=2
)
ACTUAL = NOMINAL._replace(
    R_s=Uncertain(3.7, (3.0, 6.0), nominal=3.7),
    R_r=Uncertain(2.1, (1.7, 3.5), nominal=2.1),
    J=Uncertain(0.015, (0.01, 0.06), nominal=0.015),
)
SPEED = Ramps([(0, 0), (0.4, 60), (0.7, 60), (1.2, 120), (1.6, 120), (2.1, 0)])
LOAD = Steps([(0, 0), (0.5, 14.6)])


@accept_references
def induction_drive(
    speed: Signal | float = SPEED,
    flux: Signal | float = 0.9,
    load: Signal | float = LOAD,
    data_sheet: DataSheet | None = None,
) -> Plant:
    """The paper's controller on a real machine, whose field turns at pole pairs times ω.

    The inverter clips the voltage vector at u_dc/√3. One constraint limits the unclipped voltage,
    and another the current to ``i_max``, both in per cent. A test compares
    dx/dt with that of the drive simulator motulator. `induction_motor` explains ``data_sheet``.

    Args:
        speed: Mechanical speed reference (rad/s).
        flux: Rotor flux reference (Wb).
        load: Load torque (N·m).
        data_sheet: Another machine, for the plant, the controller and the start: R_s, R_r, L_m, J,
            pole_pairs, and either L_s and L_r or the leakages L_ls and L_lr.
    """
    plant, controller = m.InductionMachine.make_symbols(), m.InductionMachine.make_symbols("_c")
    u_dc, i_max = sympy.symbols("u_dc i_max")
    error, voltage_command = controller.build_current_loop(
        *controller.compute_current_reference(), controller.pole_pairs * m.omega
    )
    voltage_ratio = sympy.sqrt(voltage_command.dot(voltage_command)) / (u_dc / math.sqrt(3))
    current_ratio = sympy.sqrt(m.current.dot(m.current)) / i_max
    fields = build_machine_fields(
        ACTUAL, NOMINAL, [0.9 / NOMINAL.L_m, 0, 0.9, 0, 0], data_sheet, flux
    )
    fields["parameters"] |= {u_dc: 540.0, i_max: 10.6}
    return MachinePlant(
        name="induction drive",
        **m.build_tracking_fields(error),
        dynamics=plant.build_dynamics(field_speed=plant.pole_pairs * m.omega),
        control=dict(zip(m.voltage, voltage_command / sympy.Max(voltage_ratio, 1), strict=True)),
        gains={m.k_psi: (1, 500), m.k_omega: (1, 500)},
        **fields,
        references={m.psi_ref: flux, m.omega_ref: speed, m.load: load},
        constraints=[100 * (voltage_ratio - 1), 100 * (current_ratio - 1)],
        equilibrium=controller.compute_steady_state(),
        interval=0.2,
        duration=2.2,
        cost=Cost(error=(2, 10, 10, 10), effort=0.001, horizon=0.05, samples=20),
        published=PUBLISHED,
        display=m.build_display(),
    )
