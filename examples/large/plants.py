"""Four plants with dozens of design parameters. Their faults are in ``contest.toml``."""

import itertools

import numpy as np
import sympy
from sympy import Symbol, sin, symbols

from qcodesign.envs import Choice, Cost, Orbit, Plant


def _common(states, errors, effort):
    """Only performance is contested, so V is fixed and its decay is not priced."""
    return {
        "states": states,
        "error": errors,
        "lyapunov": sum(error**2 for error in errors),
        "cost": Cost(effort=effort, decay=0),
        "interval": 0.5,
        "duration": 5.0,
    }


def machines(count=10):
    """Swing equations on a ring. Each feeds back its angle, its speed and its neighbour's."""
    angle, speed, u, a, d, c, inertia, line = (
        symbols(f"{name}1:{count + 1}") for name in ("delta", "w", "u", "a", "d", "c", "M", "B")
    )
    after = [(i + 1) % count for i in range(count)]
    flow = [line[i] * sin(angle[i] - angle[after[i]]) for i in range(count)]
    swing = [(u[i] + flow[i - 1] - flow[i] - 0.1 * speed[i]) / inertia[i] for i in range(count)]
    return Plant(
        name="coupled machines",
        **_common([*angle, *speed], [*angle, *speed], effort=0.5),
        dynamics=[*speed, *swing],
        control={
            u[i]: -a[i] * angle[i] - d[i] * speed[i] - c[i] * (speed[i] - speed[after[i]])
            for i in range(count)
        },
        gains=dict.fromkeys(a + d, (0, 8)) | dict.fromkeys(c, (-2, 4)),
        parameters=dict(zip(inertia, np.resize([1.0, 2.0, 1.5, 0.8], count), strict=True))
        | dict(zip(line, np.resize([3.0, 1.5, 2.0], count), strict=True)),
        initial_state=[*np.resize([0.1, -0.1, 0.05], count), *[0] * count],
    )


def platoon(count=12):
    """Vehicles behind a steady leader, each with two gains on the gap ahead and a limited drive."""
    gap, speed, u, kp, kd, mass = (
        symbols(f"{name}1:{count + 1}") for name in ("e", "v", "u", "kp", "kd", "m")
    )
    closing = [([0, *speed])[i] - speed[i] for i in range(count)]
    drag = [0.1 * v + 0.02 * v * abs(v) for v in speed]
    return Plant(
        name="platoon",
        **_common([*gap, *speed], [*gap, *closing], effort=0.2),
        dynamics=[*closing, *((u[i] - drag[i]) / mass[i] for i in range(count))],
        control={u[i]: kp[i] * gap[i] + kd[i] * closing[i] for i in range(count)},
        input_limits=dict.fromkeys(u, (-6, 4)),
        gains=dict.fromkeys(kp + kd, (0.1, 12)),
        parameters=dict.fromkeys(mass, 1.0),
        initial_state=[*np.resize([0.2, -0.1], count), *[0] * count],
    )


def tower(count=10):
    """A shear building in a steady swell of wind, with two gains for each storey's brace."""
    sway, speed, u, kp, kd, stiffness = (
        symbols(f"{name}1:{count + 1}") for name in ("q", "v", "u", "kp", "kd", "k")
    )
    t, pace = symbols("t pace")
    drift, slip = ([x[i] - [0, *x][i] for i in range(count)] for x in (sway, speed))
    shear = [
        u[i] - stiffness[i] * drift[i] * (1 + drift[i] ** 2) - 0.2 * slip[i] for i in range(count)
    ]
    wind = [(i + 1) / count * sin(pace * t + 0.6 * i) for i in range(count)]
    return Plant(
        name="braced tower",
        **_common([*sway, *speed], [*(5 * d for d in drift), *speed], effort=0.05),
        dynamics=[*speed, *(shear[i] - [*shear, 0][i + 1] + wind[i] for i in range(count))],
        control={u[i]: -kp[i] * drift[i] - kd[i] * slip[i] for i in range(count)},
        gains=dict.fromkeys(kp, (-5, 40)) | dict.fromkeys(kd, (0, 20)),
        parameters=dict.fromkeys(stiffness, 40.0) | {pace: 6.0},
        time=t,
        equilibrium=Orbit([0] * 2 * count),
        initial_state=[0] * 2 * count,
    )


def network(count=10):
    """Agents that drift apart under their own biases. A link costs more, the farther it reaches."""
    x, u, bias = (symbols(f"{name}1:{count + 1}") for name in ("x", "u", "b"))
    coupling, leak = symbols("k g")
    links = {
        pair: Symbol(f"link_{pair[0] + 1}_{pair[1] + 1}")
        for pair in itertools.combinations(range(count), 2)
    }
    pulls = [
        sum(link * sympy.tanh(x[sum(pair) - i] - x[i]) for pair, link in links.items() if i in pair)
        for i in range(count)
    ]
    mean = sympy.UnevaluatedExpr(sum(x)) / count
    prices = {link: 0.01 * (1 + min(j - i, count + i - j)) for (i, j), link in links.items()}
    return Plant(
        name="priced network",
        **_common(x, [value - mean for value in x], effort=0.05),
        dynamics=[bias[i] - x[i] + u[i] for i in range(count)],
        control={u[i]: coupling * pulls[i] - leak * x[i] for i in range(count)},
        gains={coupling: (0.1, 1.5), leak: (0, 0.5)}
        | {link: Choice([0, 1], prices=[0, price]) for link, price in prices.items()},
        parameters=dict.fromkeys(bias, 0.0),
        initial_state=np.resize([0.3, -0.2, 0.1], count),
    )
