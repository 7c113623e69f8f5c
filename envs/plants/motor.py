"""The paper's induction motor, whose magnetising inductance is half of what the controller uses."""

from ..model.building.references import accept_references
from ..model.plant import Plant
from ..model.settings import Cost, Published, Uncertain
from ..model.signals import Ramps, Signal, Steps
from . import machine as m
from .data_sheet import DataSheet, MachinePlant, build_machine_fields

NOMINAL = m.InductionMachine(R_s=2.3, R_r=2.5, L_s=0.25, L_r=0.25, L_m=0.24, J=0.003, pole_pairs=2)
ACTUAL = NOMINAL._replace(
    R_s=Uncertain(2.3, (1.8, 4.0), nominal=2.3),
    R_r=Uncertain(2.5, (2.0, 4.5), nominal=2.5),
    L_m=Uncertain(0.12, (0.08, 0.24), nominal=0.24),
)
SPEED = Ramps([(0, 0), (0.4, 200), (0.7, 200), (1.2, 500), (1.6, 500), (2.1, 0)])
LOAD = Steps([(0, 0), (0.5, 2)])
PUBLISHED = Published(
    population=5,
    iterations=10,
    freeze_width=10,
    bits=3,
    sample_factor=1,
    min_samples=12,
    candidates=8,
    reps=1,
    tau=2,
    steps=5,
    baseline=(100, 100, 1, 1),
)


@accept_references
def induction_motor(
    speed: Signal | float = SPEED,
    flux: Signal | float = 0.9,
    load: Signal | float = LOAD,
    data_sheet: DataSheet | None = None,
) -> Plant:
    """The motor as published: one ω is both the electrical and the mechanical speed.

    Nothing limits the voltage, and the controller differentiates its current reference along the
    true flux and speed dynamics.

    With a ``data_sheet`` the controller matches the plant, which starts at standstill, magnetised
    to the flux reference. Uncertain ranges and faults scale with the sheet. The references, the
    load, the gains' ranges and the drive's ``u_dc`` and ``i_max`` do not.

    To study a mismatch, use the option ``parameters``, which changes the plant alone. The
    controller keeps its own copy of each value, such as ``L_m_c`` for ``L_m``. A warning says so,
    unless you set that copy too or the new value is within the parameter's uncertain range.

    Physically impossible values are rejected, even if a scenario only might draw them. R_s and one
    of the leakages may be zero. All else must be positive, and ``pole_pairs`` an integer. The units
    are Ω, H and kg·m².

    Args:
        speed: Speed reference (rad/s).
        flux: Rotor flux reference (Wb).
        load: Load torque (N·m).
        data_sheet: Another machine, for the plant, the controller and the start: R_s, R_r, L_m, J,
            pole_pairs, and either L_s and L_r or the leakages L_ls and L_lr.
    """
    plant, controller = m.InductionMachine.make_symbols(), m.InductionMachine.make_symbols("_c")
    error, voltage = controller.build_current_loop(*controller.compute_current_reference(), m.omega)
    return MachinePlant(
        name="induction motor",
        **m.build_tracking_fields(error),
        dynamics=plant.build_dynamics(field_speed=m.omega),
        control=dict(zip(m.voltage, voltage, strict=True)),
        gains={m.k_psi: (-100, 1000), m.k_omega: (-100, 1000)},
        **build_machine_fields(ACTUAL, NOMINAL, [0, 0, 0.9, 0, 0], data_sheet, flux),
        references={m.psi_ref: flux, m.omega_ref: speed, m.load: load},
        equilibrium=controller.compute_steady_state(),
        interval=0.2,
        duration=2.2,
        cost=Cost(error=(2, 10, 10, 10), effort=0.01, horizon=0.05, samples=20),
        published=PUBLISHED,
        display=m.build_display(),
    )
