"""An exothermic stirred tank whose set-points cross its unstable region while its jacket fouls.

The model and its constants are those of the `cstr` in the package pc-gym. Jeffrey Kantor's notebook
"Simulation of an Exothermic CSTR" has the same, and credits them to example 2.5 of Seborg, Edgar,
Mellichamp and Doyle. Time is in minutes. The controller, its dead time and the scenario are ours.
The fouling has a usual size, but takes half an hour where a real jacket takes weeks.

Without control the clean tank is unstable from 336 to 380 K. Version 0 has a PI law. Version 1 has
PID, because with its longest lag no PI law holds every set-point.

The tests compare it with the mass and energy balances written separately, with a noisy interval at
a saturated jacket over ``solve_ivp``, and with the eigenvalues at four set-points.
"""

from dataclasses import replace

import sympy

from ....common.validation import validate_number
from ...model.display import Display
from ...model.plant import Plant
from ...model.scenario import Change, Scenario
from ...model.settings import Cost, Orbit, Published, Uncertain
from ...model.signals import Ramps, Signal, Steps
from ...model.symbolic.filters import build_filtered_derivative
from .weights import build_lyapunov_fields

DILUTION = 100 / 100  # flow over volume, 1/min
HEAT_CAPACITY = 100 * 1000 * 0.239  # of the contents, J/K
HEATING = 5e4 / (1000 * 0.239)  # by the reaction, K·L/mol
FEED_CONCENTRATION = 1.0  # mol/L
FEED_TEMPERATURE, FEED_RANGE = 350.0, (345.0, 355.0)  # K
CLEAN_UA = 5e4  # J/(min·K)
# A deposit of 0.0003 to 0.0005 m²·K/W on a wall that passed 850 W/(m²·K).
FOULED_UA = (0.7 * CLEAN_UA, 0.8 * CLEAN_UA)
SAMPLE_TIME = 1 / 60  # min
TRACKING_TIME = 0.1  # of the anti-windup, min
SENSOR_NOISE = (0.005, 0.1, 0.0)  # mol/L, K
FLUCTUATION = (0.01 * DILUTION, 1.0 * DILUTION, 0.0)  # 0.01 mol/L and 1 K in the feed
# With an integral time of ten dead times, gains from 3.5 to 7.4 hold the clean tank at every
# set-point.
TEXTBOOK_PI = (6.0, 12.0)

# Without control the clean tank is unstable from 336 to 380 K.
_LEVELS = (330, 350, 370, 385, 365, 345, 330)
SET_POINT = Ramps(
    [(9 * n + time, level) for n, level in enumerate(_LEVELS) for time in (0, 5)]  # min, K
)

# Version 1
VALVE_LAG = (0.5 / 60, 2 / 60)  # min
# With the longest lag no PI law holds the tank at every set-point. The integral time here is 1 min,
# and the derivative time 3 s: about half of the hold, the dead time and that lag together.
TEXTBOOK_PID = (5.0, 5.0, 0.25)
FILTER_TIME = SAMPLE_TIME
MARGINS = {"sensitivity": 2.0}  # the usual limit in process control; infeasible for the hot tank
# Each state's Lyapunov weight, and a typical offset in its own unit.
OFFSETS = (("concentration", 0.02), ("", 1), ("integral", 3), ("filter", 1))
FEED_DISTURBANCE = Steps([(0, 0), (21, 0.02), (39, 0)])  # min, mol/L


def _compute_rate_constant(temperature: sympy.Expr | float) -> sympy.Expr:
    return 7.2e10 * sympy.exp(-8750 / temperature)


def _compute_steady_concentration(temperature: sympy.Expr | float) -> sympy.Expr:
    return DILUTION * FEED_CONCENTRATION / (DILUTION + _compute_rate_constant(temperature))


def build_reactor(set_point: Signal | float = SET_POINT) -> Plant:
    """PI control of the temperature by a jacket of 250 to 350 K, at 1 Hz with a 3 s delay.

    The states are the concentration (mol/L), the temperature (K) and the integral action (K). The
    trim, which the law feeds forward, is the jacket that holds a clean tank at the set-point. The
    cost weighs an error of 1 K like 50 K of the jacket.

    Args:
        set_point: The temperature (K) over time (min). The tank starts in steady state.
    """
    c, temperature, integral, reference = sympy.symbols(
        "concentration temperature integral set_point"
    )
    demand, jacket, kp, ki, ua, feed = sympy.symbols("demand jacket kp ki UA feed_temperature")
    initial_temperature = set_point.segment(0.0)[0] if isinstance(set_point, Signal) else set_point
    initial_temperature = validate_number("the set_point (K)", initial_temperature, greater_than=0)
    reaction, error = _compute_rate_constant(temperature) * c, reference - temperature
    steady_concentration = _compute_steady_concentration(reference)
    net_heating = (
        DILUTION * (feed - reference)
        + HEATING * _compute_rate_constant(reference) * steady_concentration
    )
    steady_jacket = reference - net_heating * HEAT_CAPACITY / ua
    trim = steady_jacket.subs({feed: FEED_TEMPERATURE, ua: CLEAN_UA})
    return Plant(
        name="stirred tank",
        states=[c, temperature, integral],
        dynamics=[
            DILUTION * (FEED_CONCENTRATION - c) - reaction,
            DILUTION * (feed - temperature)
            + HEATING * reaction
            + ua / HEAT_CAPACITY * (jacket - temperature),
            ki * error + (jacket - demand) / TRACKING_TIME,
        ],
        controller_states=[integral],
        parameters={
            ua: Uncertain(CLEAN_UA, (FOULED_UA[0], CLEAN_UA)),
            feed: Uncertain(FEED_TEMPERATURE, FEED_RANGE),
        },
        references={reference: set_point},
        control={demand: trim + kp * error + integral, jacket: demand},
        input_limits={jacket: (250, 350)},
        trim={demand: trim, jacket: trim},
        gains={kp: (2, 15), ki: (0.5, 30)},
        sample_time=SAMPLE_TIME,
        delay=3 / 60,
        lyapunov=error**2,
        error=[error],
        # A steady state for a constant set-point. On a ramp the concentration lags behind it.
        equilibrium=Orbit([steady_concentration, reference, steady_jacket - trim]),
        initial_state=[
            float(_compute_steady_concentration(initial_temperature)),
            initial_temperature,
            0.0,
        ],
        interval=2.0,
        duration=60.0,
        cost=Cost(error=1.0, effort=(0.0, 1 / 50**2), decay=0, positivity=0),
        published=Published(baseline=TEXTBOOK_PI),
        display=Display(
            time_unit="min",
            names={reference: "set-point", ua: "heat transfer UA", feed: "feed temperature"},
            units={
                (temperature, reference, integral, demand, jacket, feed, error): "K",
                c: "mol/L",
                ua: "J/(min·K)",
                ki: "1/min",
            },
            panels={
                "Temperature": [temperature, reference],
                "Concentration": [c],
                "Jacket temperature": [jacket],
            },
        ),
    )


def make_scenario(plant: Plant) -> Scenario:
    """The jacket fouls, the feed's temperature steps twice, and the feed fluctuates."""
    end = plant.duration
    steps = [(0.15 * end, 0.45 * end), (0.55 * end, 0.85 * end)]
    return Scenario(
        changes=[
            Change((0.1 * end, 0.4 * end), {"UA": FOULED_UA}, over=0.5 * end),
            *(Change(time, {"feed_temperature": FEED_RANGE}) for time in steps),
        ],
        noise=SENSOR_NOISE,
        sensor_noise=SENSOR_NOISE,
        process_noise=FLUCTUATION,
        correlation_time=0.5,
    )


def build_reactor_v1(
    set_point: Signal | float = SET_POINT, load: Signal | float = FEED_DISTURBANCE
) -> Plant:
    """The tank with only a thermometer, under PID control. The filtered error (K) is a state.

    Args:
        set_point: The temperature (K) over time (min). The tank starts in steady state.
        load: The feed's concentration (mol/L) above nominal, unknown to the controller.
    """
    plant = build_reactor(set_point)
    (_, temperature, _), (demand, _), (error,) = plant.states, plant.control, plant.error
    filtered, excess, kd, ua = sympy.symbols("error_filtered load kd UA")
    error_rate, filter_rate = build_filtered_derivative(error, filtered, FILTER_TIME, SAMPLE_TIME)
    steady_concentration, reference, integral = plant.closed_loop.equilibrium
    concentration_shift = steady_concentration * excess / FEED_CONCENTRATION
    jacket_shift = (
        HEATING * _compute_rate_constant(reference) * concentration_shift * HEAT_CAPACITY / ua
    )
    return replace(
        plant,
        states=[*plant.states, filtered],
        dynamics=[plant.dynamics[0] + DILUTION * excess, *plant.dynamics[1:], filter_rate],
        controller_states=[*plant.controller_states, filtered],
        outputs={temperature: temperature},
        disturbances={excess: load},
        **build_lyapunov_fields(plant, TEXTBOOK_PID, OFFSETS),
        margins=MARGINS,
        control={**plant.control, demand: plant.control[demand] + kd * error_rate},
        gains={**plant.gains, kd: (0.05, 0.6)},
        equilibrium=Orbit(
            [steady_concentration + concentration_shift, reference, integral - jacket_shift, 0]
        ),
        initial_state=[*plant.initial_state, 0.0],
        display=replace(
            plant.display,
            names={**plant.display.names, filtered: "filtered error", excess: "excess in the feed"},
            units={**plant.display.units, filtered: "K", excess: "mol/L", kd: "min"},
        ),
    )


def make_scenario_v1(plant: Plant) -> Scenario:
    """Return `make_scenario` with a hidden lag: the jacket's valve lags."""
    return replace(
        make_scenario(plant),
        noise=SENSOR_NOISE[1],
        sensor_noise=SENSOR_NOISE[1],
        process_noise=(*FLUCTUATION, 0.0),
        hidden_lag=VALVE_LAG,
    )
