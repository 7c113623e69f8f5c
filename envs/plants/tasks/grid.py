"""The ten machines of the IEEE 39-bus system, which loses a line and much of its inertia.

The network and the machines are those of the package TOPS; see `ieee39`. There the machines are of
sixth order, with governors, exciters and stabilisers. Here they follow the classical swing
equation, and a battery beside each does the control. The damping, the batteries, the cost and the
scenario are ours. Inertia falls within seconds where a real grid's takes hours, and leaves the
dispatch and the reactances as they were.

The machine at bus 39 stands for the rest of the interconnection, and the others form three areas. A
second costs 1 for 0.05 Hz at one machine, or for 50 MW from one battery. A link that is on costs as
much as 2 MW.

The tests compare it with the power flow that TOPS computes, and with the rates from all 39 buses
without the Kron reduction, before and after the trip.
"""

import math
from dataclasses import replace

import sympy

from ...model.choice import Choice
from ...model.display import Display
from ...model.plant import Plant
from ...model.scenario import Change, Scenario
from ...model.settings import Cost, Orbit, Published, Uncertain
from ...model.signals import Signal, Steps
from .ieee39 import FREQUENCY, MACHINES, Complexes, compute_coupling_matrix
from .weights import build_lyapunov_fields

EXTERNAL_BUS = 39  # This machine stands for the rest of the interconnection.
AREAS = {"north": (30, 37, 38), "west": (31, 32), "south": (33, 34, 35, 36)}
TRIPPED_LINE = (16, 17)  # one of the south's two ties
REMAINING_INERTIA = (0.4, 0.7)  # as a fraction of the nominal inertia
DAMPING, BATTERY = 2.0, 0.05  # per unit of a machine's rating
DROOP = 0.05  # of the source's governors
# One link joins each pair of areas, including the external system.
LINKS = ((32, 35), (32, 38), (35, 38), (32, 39), (35, 39), (38, 39))
LINK_GAIN = 200.0  # MW/Hz
LARGE_ERROR, LARGE_POWER = 0.05, 50.0  # Hz and MW, which each cost 1 a second
LINK_PRICE = (2.0 / LARGE_POWER) ** 2  # like 2 MW of one battery
SAMPLE_TIME = 1 / 30  # s, as phasor measurement units report
SENSOR_NOISE = (0.002,) * 9 + (0.002,) * 10  # rad, Hz
FLUCTUATION = 10.0  # MW, of the load that each machine carries
# MW·s/Hz
MOMENTUM = {bus: 2 * item.inertia * item.rating / FREQUENCY for bus, item in MACHINES.items()}

# Version 1
INVERTER_LAG = (0.02, 0.06)  # s
MARGINS = {"sensitivity": 2.0}  # Lightly damped modes need a limit at every frequency.
# Each state's Lyapunov weight, and a typical offset in its own unit.
OFFSETS = (*[("angle", 0.05)] * 9, *[("", 0.05)] * 10)
LOAD_STEP = Steps([(0, 0), (10, 200), (20, 0)])  # s, MW


def _compute_accelerating_power(
    angles: list[sympy.Expr], tripped: sympy.Symbol
) -> list[sympy.Expr]:
    """Return each machine's mechanical minus electrical power (MW) at the rotor ``angles``."""
    intact = compute_coupling_matrix()
    trip_change = compute_coupling_matrix(TRIPPED_LINE) - intact
    phasors = [(sympy.cos(angle), sympy.sin(angle)) for angle in angles]

    def compute_electrical_power(couplings: Complexes, index: int) -> sympy.Expr:
        row, (cos, sin) = couplings[index], phasors[index]
        others = [(row[j].real, row[j].imag, *phasors[j]) for j in range(len(row)) if j != index]
        in_phase = sympy.Add(*(g * c + b * s for g, b, c, s in others))
        quadrature = sympy.Add(*(g * s - b * c for g, b, c, s in others))
        return row[index].real + cos * in_phase + sin * quadrature

    powers = []
    for index in range(len(angles)):
        mechanical = round(intact[index].real.sum(), 3)
        electrical = compute_electrical_power(intact, index)
        change = compute_electrical_power(trip_change, index)
        powers.append(sympy.UnevaluatedExpr(mechanical - electrical - tripped * change))
    return powers


def build_power_grid() -> Plant:
    """Fast frequency response by ten batteries, at 30 Hz with a delay of one sample.

    Symbols carry their machine's bus. The states are nine rotor angles (rad) against the machine at
    bus 39, and ten frequencies (Hz), all counted from the power flow. A gain is the inverse of a
    droop. A link that is on moves power between two batteries, against their machines' difference
    in frequency.
    """
    f, u, k = ({bus: sympy.Symbol(f"{name}{bus}") for bus in MACHINES} for name in "fuk")
    angle = {bus: sympy.Symbol(f"delta{bus}") for bus in MACHINES if bus != EXTERNAL_BUS}
    links = {ends: sympy.Symbol("link{}_{}".format(*ends)) for ends in LINKS}
    area_inertia = {area: sympy.Symbol(f"inertia_{area}") for area in AREAS}
    inertia_factor = {bus: area_inertia[area] for area, buses in AREAS.items() for bus in buses}
    tripped = sympy.Symbol("tripped")

    per_hertz = {bus: machine.rating / FREQUENCY for bus, machine in MACHINES.items()}
    laws = {bus: -k[bus] * per_hertz[bus] * f[bus] for bus in MACHINES}
    for (first, second), link in links.items():
        transfer = link * LINK_GAIN * (f[first] - f[second])
        laws[first], laws[second] = laws[first] - transfer, laws[second] + transfer
    accelerating_power = _compute_accelerating_power(
        [angle.get(bus, sympy.S.Zero) for bus in MACHINES], tripped
    )
    frequency_rates = [
        (power + u[bus] - DAMPING * per_hertz[bus] * f[bus])
        / (MOMENTUM[bus] * inertia_factor.get(bus, 1))
        for bus, power in zip(MACHINES, accelerating_power, strict=True)
    ]
    return Plant(
        name="power grid",
        states=[*angle.values(), *f.values()],
        dynamics=[*(2 * math.pi * (f[bus] - f[EXTERNAL_BUS]) for bus in angle), *frequency_rates],
        parameters={
            tripped: Uncertain(0.0, (0.0, 1.0)),
            **dict.fromkeys(area_inertia.values(), Uncertain(1.0, (REMAINING_INERTIA[0], 1.0))),
        },
        control={u[bus]: law for bus, law in laws.items()},
        input_limits={
            u[bus]: (-BATTERY * machine.rating, BATTERY * machine.rating)
            for bus, machine in MACHINES.items()
        },
        gains={
            **dict.fromkeys(k.values(), (0, 150)),
            **dict.fromkeys(links.values(), Choice([0, 1], prices=[0, LINK_PRICE])),
        },
        sample_time=SAMPLE_TIME,
        delay=SAMPLE_TIME,
        lyapunov=sum(MOMENTUM[bus] / 2 * f[bus] ** 2 for bus in MACHINES),
        error=list(f.values()),
        initial_state=[0.0] * (len(angle) + len(f)),
        interval=1.0,
        duration=30.0,
        cost=Cost(error=LARGE_ERROR**-2, effort=LARGE_POWER**-2, decay=0, positivity=0),
        published=Published(baseline=(1 / DROOP,) * len(k) + (0.0,) * len(links)),
        display=Display(
            names={tripped: "line tripped"},
            units={(*angle.values(),): "rad", (*f.values(),): "Hz", (*u.values(),): "MW"},
            panels={
                "Frequency deviations": list(f.values()),
                "Rotor angles": list(angle.values()),
                "Battery power": list(u.values()),
            },
        ),
    )


def make_scenario(plant: Plant) -> Scenario:
    """The line trips, each area loses inertia at a time of its own, and the loads fluctuate."""
    time_range = (0.2 * plant.duration, 0.7 * plant.duration)
    return Scenario(
        changes=[
            Change(time_range, {"tripped": 1.0}),
            *(Change(time_range, {f"inertia_{area}": REMAINING_INERTIA}) for area in AREAS),
        ],
        noise=SENSOR_NOISE,
        sensor_noise=SENSOR_NOISE,
        process_noise=(0.0,) * 9 + tuple(FLUCTUATION / value for value in MOMENTUM.values()),
        correlation_time=1.0,
    )


def build_power_grid_v1(load: Signal | float = LOAD_STEP) -> Plant:
    """The grid with a frequency meter at each machine. No rotor angle is measured.

    Args:
        load: Further demand (MW) on the machine at bus 39, unknown to the controller.
    """
    plant, (demand, battery) = build_power_grid(), sympy.symbols(f"load u{EXTERNAL_BUS}")
    return replace(
        plant,
        dynamics=[rate.xreplace({battery: battery - demand}) for rate in plant.dynamics],
        outputs={frequency: frequency for frequency in plant.error},
        disturbances={demand: load},
        **build_lyapunov_fields(plant, plant.published.baseline or (), OFFSETS),
        margins=MARGINS,
        equilibrium=Orbit([0] * len(plant.states)),  # The steady state without the load.
        display=replace(
            plant.display,
            names={**plant.display.names, demand: "further load"},
            units={**plant.display.units, demand: "MW"},
        ),
    )


def make_scenario_v1(plant: Plant) -> Scenario:
    """Return `make_scenario` with a hidden lag: the batteries' inverters lag."""
    noise = SENSOR_NOISE[-len(MACHINES) :]
    return replace(make_scenario(plant), noise=noise, sensor_noise=noise, hidden_lag=INVERTER_LAG)
