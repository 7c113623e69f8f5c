"""Twelve plants from different fields. Most are unstable, and their gains' signs are not given.

Run one with ``qcodesign run examples/fields/plants.py:trailer``. The models are textbook ones,
with round parameter values.
"""

import sympy
from sympy import Matrix, Symbol, cos, sin, symbols, tan

from qcodesign.envs import Cost, Plant, Ramps, Uncertain, time_derivative

u = Symbol("u")


def state_feedback(states, inputs, reach, weights=None, equilibrium=None, trim=None, **cost):
    """The fields for u = trim − K·e with every gain in ±reach, where e is the states' error.

    With ``weights``, the ranges on and off its diagonal, V = e'Pe with a full P. Without them
    V = e'e, and its decay is not priced.
    """
    count = len(states)
    error = Matrix(states) - Matrix(equilibrium or [0] * count)
    trim = trim or [0] * len(inputs)
    gains = Matrix(len(inputs), count, lambda i, j: Symbol(f"k{i + 1}{j + 1}"))
    fields = {
        "states": states,
        "control": dict(zip(inputs, Matrix(trim) - gains * error, strict=True)),
        "trim": dict(zip(inputs, trim, strict=True)),
        "gains": dict.fromkeys(gains, (-reach, reach)),
        "error": list(error),
        "equilibrium": equilibrium,
    }
    if weights is None:
        return fields | {"lyapunov": error.dot(error), "cost": Cost(decay=0, **cost)}
    p = Matrix(count, count, lambda i, j: Symbol(f"p{min(i, j) + 1}{max(i, j) + 1}"))
    ranges = {p[i, j]: weights[i != j] for i in range(count) for j in range(i, count)}
    return fields | {"lyapunov": error.dot(p * error), "weights": ranges, "cost": Cost(**cost)}


def cartpole(weights=((0.01, 50), (-20, 20))):
    """A pole of 0.1 kg and 1 m on a cart of 1 kg, pushed with at most 10 N."""
    states = _, speed, angle, turn = symbols("x v theta omega")
    push = (u + 0.05 * turn**2 * sin(angle)) / 1.1
    swing = (9.8 * sin(angle) - cos(angle) * push) / (0.5 * (4 / 3 - 0.1 * cos(angle) ** 2 / 1.1))
    return Plant(
        name="cart-pole",
        **state_feedback(states, [u], 100, weights),
        dynamics=[speed, push - 0.05 * swing * cos(angle) / 1.1, turn, swing],
        input_limits={u: (-10, 10)},
        initial_state=[0.5, 0, 0.15, 0],
        interval=0.25,
        duration=5.0,
    )


def cartpole_gains():
    """The cart-pole with its four gains alone."""
    return cartpole(weights=None)


def vtol():
    """A planar vertical take-off aircraft of 4 kg, with a side force and a lift."""
    states = _, _, roll, dx, dy, turn = symbols("x y theta dx dy omega")
    side, extra = symbols("side lift")
    lift = extra + 4 * 9.8
    forces = [side * cos(roll) - lift * sin(roll), side * sin(roll) + lift * cos(roll) - 4 * 9.8]
    return Plant(
        name="vertical take-off aircraft",
        **state_feedback(states, [side, extra], 30, ((0.01, 30), (-10, 10))),
        dynamics=[dx, dy, turn, *(Matrix(forces) - 0.05 * Matrix([dx, dy])) / 4, side / 0.19],
        initial_state=[-1, -1, 0, 0, 0, 0],
        interval=0.5,
        duration=10.0,
    )


def arm():
    """Computed torque on two links of 0.5 m, the second heavier than the controller thinks."""
    q, w, torque, kp, kd, a, b = (
        Matrix(symbols(f"{name}1:3")) for name in ("q", "w", "tau", "kp", "kd", "a", "b")
    )
    mass, t = symbols("m2 t")

    def inertia_and_bias(m):
        coupling, outer = m / 8, m / 16 + 1 / 24
        mixed = outer + coupling * cos(q[1])
        whole = 5 / 48 + m / 4 + outer + 2 * coupling * cos(q[1])
        sag = 2.45 * m * cos(q[0] + q[1])
        spin = coupling * sin(q[1]) * Matrix([-w[1] * (2 * w[0] + w[1]), w[0] ** 2])
        gravity = Matrix([(2.45 + 4.9 * m) * cos(q[0]) + sag, sag])
        return Matrix([[whole, mixed], [mixed, outer]]), spin + gravity

    (inertia, bias), (assumed, expected) = inertia_and_bias(mass), inertia_and_bias(1)
    path = Matrix([sin(t), cos(t)])
    error, slip = q - path, w - path.diff(t)
    desired = path.diff(t, 2) - sympy.diag(*kp) * error - sympy.diag(*kd) * slip
    return Plant(
        name="two-link arm",
        states=[*q, *w],
        dynamics=[*w, *inertia.LUsolve(torque - bias)],
        time=t,
        parameters={mass: Uncertain(1.2, (0.8, 2), nominal=1.0)},
        control=dict(zip(torque, assumed * desired + expected, strict=True)),
        gains=dict.fromkeys(kp, (0.5, 400)) | dict.fromkeys(kd, (0.5, 40)),
        lyapunov=sum(
            a[i] * error[i] ** 2 + b[i] * error[i] * slip[i] + slip[i] ** 2 for i in (0, 1)
        ),
        weights=dict.fromkeys(a, (1, 400)) | dict.fromkeys(b, (0, 2)),
        cost=Cost(error=100, effort=0.01),
        error=list(error),
        equilibrium=[*path, *path.diff(t)],
        initial_state=[0.5, 0.5, 0, 0],
        interval=0.25,
        duration=5.0,
    )


def converter():
    """A buck converter from 48 V to 24 V, whose load of a constant 120 W undamps it."""
    states = current, voltage = symbols("i v")
    return Plant(
        name="converter with a constant-power load",
        **state_feedback(states, [u], 5, ((1e-6, 1), (-1, 1)), [5, 24], [0.5], effort=50),
        dynamics=[(48 * u - voltage) / 1e-3, (current - 120 / voltage) / 470e-6],
        input_limits={u: (0, 1)},
        initial_state=[4, 22],
        interval=0.005,
        duration=0.05,
    )


def aircraft():
    """The pitch of a statically unstable aircraft, with a lagging, limited elevator."""
    states = attack, rate, _, elevator = symbols("alpha q theta delta")
    moment = 8 * attack - 20 * attack**3 - 0.6 * rate - 12 * elevator
    return Plant(
        name="unstable aircraft",
        **state_feedback(states, [u], 40, ((0.001, 20), (-20, 20)), effort=1),
        dynamics=[-1.1 * sin(attack) + rate - 0.15 * elevator, moment, rate, 20 * (u - elevator)],
        input_limits={u: (-0.35, 0.35)},
        initial_state=[0.15, 0.1, 0.2, 0],
        interval=0.5,
        duration=6.0,
    )


def trailer():
    """A truck of 3.5 m that reverses a trailer of 8 m onto a line at 2 m/s."""
    states = _, heading, hitch = symbols("y psi phi")
    turn = -2 * sin(hitch) / 8
    return Plant(
        name="reversing trailer",
        **state_feedback(states, [u], 60, ((0.001, 500), (-500, 500)), effort=5),
        dynamics=[-2 * cos(hitch) * sin(heading), turn, -2 * tan(u) / 3.5 - turn],
        input_limits={u: (-0.6, 0.6)},
        initial_state=[2, 0.1, 0],
        interval=2.0,
        duration=30.0,
    )


def compressor():
    """Moore and Greitzer's compressor in surge, with a lagging throttle."""
    states = flow, pressure, throttle = symbols("phi psi gamma")
    rise = 0.4 * flow - 1.5 * flow**2 - 0.5 * flow**3
    return Plant(
        name="surging compressor",
        **state_feedback(states, [u], 80),
        dynamics=[rise - pressure, flow - throttle, 4 * (u - throttle)],
        input_limits={u: (-2, 2)},
        initial_state=[-0.3, 0.2, 0],
        interval=1.0,
        duration=15.0,
    )


def convection():
    """Lorenz's chaotic convection, held at a steady roll by its heating."""
    states = x, y, z = symbols("x y z")
    roll = [72**0.5, 72**0.5, 27]
    return Plant(
        name="chaotic convection",
        **state_feedback(states, [u], 30, ((0.001, 10), (-10, 10)), roll, effort=1),
        dynamics=[10 * (y - x), x * (28 + u - z) - y, x * y - 8 * z / 3],
        input_limits={u: (-8, 8)},
        initial_state=[5, 4, 22],
        interval=0.25,
        duration=4.0,
    )


def fermenter():
    """A chemostat (hours, g/L) held where its substrate inhibits growth, so that it washes out."""
    states = biomass, substrate = symbols("x s")

    def growth(level):
        return 0.53 * level / (0.12 + level + 0.4545 * level**2)

    return Plant(
        name="inhibited fermenter",
        **state_feedback(states, [u], 20, None, [1.0, 1.5], [growth(1.5)], effort=10),
        dynamics=[
            (growth(substrate) - u) * biomass,
            u * (4 - substrate) - growth(substrate) * biomass / 0.4,
        ],
        input_limits={u: (0, 0.6)},
        initial_state=[0.7, 2.0],
        interval=2.0,
        duration=40.0,
    )


def glucose():
    """Bergman's minimal model (minutes, mg/dL) after a meal, under a pump that cannot suck."""
    sugar, action, insulin, kp, kd, ki, a, b = symbols("g x i kp kd ki a b")
    return Plant(
        name="insulin pump",
        states=[sugar, action, insulin],
        dynamics=[
            -0.01 * sugar - action * (sugar + 81),
            -0.025 * action + 1.3e-5 * insulin,
            -0.09 * insulin + u / 12,
        ],
        control={u: kp * sugar - 1e4 * kd * action - ki * insulin},
        input_limits={u: (-16, 100)},
        gains={kp: (0, 10), kd: (0, 10), ki: (0, 10)},
        lyapunov=sugar**2 + 1e6 * a * action**2 + b * insulin**2,
        weights={a: (0.001, 10), b: (1e-4, 1)},
        error=[sugar],
        cost=Cost(effort=0.5),
        initial_state=[120, 0, 0],
        interval=15.0,
        duration=240.0,
    )


def ship():
    """A directionally unstable ship, in Norrbin's model, that follows two changes of course."""
    heading, turn, course, kp, kd, a, b = symbols("psi r course kp kd a b")
    desired = time_derivative(course)
    error, slip = heading - course, turn - desired
    return Plant(
        name="unstable ship",
        states=[heading, turn],
        dynamics=[turn, (0.1 * u + turn - 2000 * turn**3) / 40],
        references={course: Ramps([(0, 0), (40, 0), (120, 0.8), (220, 0.8), (280, 0.4)])},
        control={u: kp * error + kd * slip + 10 * (2000 * desired**3 - desired)},
        input_limits={u: (-0.6, 0.6)},
        gains={kp: (-50, 50), kd: (-500, 500)},
        lyapunov=a * error**2 + b * error * slip + slip**2,
        weights={a: (1e-4, 1), b: (-1, 1)},
        error=[error],
        equilibrium=[course, desired],
        initial_state=[0.1, 0],
        interval=20.0,
        duration=400.0,
    )
