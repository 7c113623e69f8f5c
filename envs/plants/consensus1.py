"""First-order consensus: agents with an unstable cubic drift agree over a graph."""

import sympy

from ..model.display import Display
from ..model.plant import Plant
from ..model.settings import Uncertain
from .graphs import Graph, apply_laplacian, build_adjacency_matrix, tile_pattern


def first_order_consensus(graph: Graph = None) -> Plant:
    """dx = drift·x + cubic·x³ + actuator·u, with u = −αx − βx³ − kLx.

    Args:
        graph: An adjacency matrix, an edge list, a CSV file of either, a family such as
            ``"ring:50"``, or a NetworkX graph; the five-agent ring if None. The paper's five
            initial values repeat around it. It may have 500 nodes and 20,000 edges.
    """
    adjacency = build_adjacency_matrix(graph)
    agent_count = len(adjacency)
    x, u = sympy.symbols(f"x1:{agent_count + 1}"), sympy.symbols(f"u1:{agent_count + 1}")
    alpha, beta, k, theta_2, theta_4 = sympy.symbols("alpha beta k theta_2 theta_4")
    drift, cubic, actuator = sympy.symbols("drift cubic actuator")

    lx = apply_laplacian(adjacency, x)
    mean = sympy.UnevaluatedExpr(sympy.Add(*x)) / agent_count
    disagreement = [value - mean for value in x]
    return Plant(
        name="first-order consensus",
        states=x,
        dynamics=[drift * x[i] + cubic * x[i] ** 3 + actuator * u[i] for i in range(agent_count)],
        control={u[i]: -alpha * x[i] - beta * x[i] ** 3 - k * lx[i] for i in range(agent_count)},
        gains={alpha: (0, 50), beta: (0, 2), k: (0, 50)},
        lyapunov=sympy.Add(*(theta_2 / 2 * e**2 + theta_4 / 4 * e**4 for e in disagreement)),
        weights={theta_2: (0, 25), theta_4: (0, 25)},
        parameters={
            drift: Uncertain(1.0, (0.0, 5.0)),
            cubic: Uncertain(1.0, (0.0, 2.0)),
            actuator: 1.0,
        },
        error=lx,
        initial_state=tile_pattern([2.0, -2.5, 3.8, -3.2, 0.3], agent_count),
        interval=0.25,
        duration=10.0,
        tolerance=1e-8,
        display=Display(panels={"Agents' states": x, "Agents' inputs": u}),
    )
