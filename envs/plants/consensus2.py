"""Second-order consensus: masses with drag agree on position and velocity over a graph."""

import sympy

from ..model.display import Display
from ..model.plant import Plant
from ..model.settings import Cost, Uncertain
from .graphs import Graph, apply_laplacian, build_adjacency_matrix, tile_pattern


def second_order_consensus(graph: Graph = None) -> Plant:
    """dx = v, dv = −drag·v − quadratic_drag·|v|v + u, with u = −K_p Lx − K_d Lv.

    The first agent's input is scaled by ``actuator``, which is 1 unless it fails.

    Args:
        graph: An adjacency matrix, an edge list, a CSV file of either, a family such as
            ``"ring:50"``, or a NetworkX graph; the five-agent ring if None. The paper's five
            initial values repeat around it. It may have 500 nodes and 20,000 edges.
    """
    adjacency = build_adjacency_matrix(graph)
    agent_count = len(adjacency)
    x, v, u = (sympy.symbols(f"{letter}1:{agent_count + 1}") for letter in "xvu")
    k_p, k_d, theta_x2, theta_v2, theta_x4 = sympy.symbols("K_p K_d theta_x2 theta_v2 theta_x4")
    drag, quadratic_drag, actuator = sympy.symbols("drag quadratic_drag actuator")

    lx, lv = apply_laplacian(adjacency, x), apply_laplacian(adjacency, v)
    force = [actuator * u[0], *u[1:]]
    return Plant(
        name="second-order consensus",
        states=[*x, *v],
        dynamics=[
            *v,
            *(
                -drag * v[i] - quadratic_drag * abs(v[i]) * v[i] + force[i]
                for i in range(agent_count)
            ),
        ],
        control={u[i]: -k_p * lx[i] - k_d * lv[i] for i in range(agent_count)},
        gains={k_p: (0, 50), k_d: (0, 50)},
        lyapunov=theta_x2 / 2 * sympy.Add(*(e**2 for e in lx))
        + theta_v2 / 2 * sympy.Add(*(e**2 for e in lv))
        + theta_x4 / 4 * sympy.Add(*(e**4 for e in lx)),
        weights={theta_x2: (0, 50), theta_v2: (0, 40), theta_x4: (0, 20)},
        parameters={
            drag: Uncertain(0.5, (0.0, 2.0)),
            quadratic_drag: Uncertain(0.05, (0.0, 0.2)),
            actuator: Uncertain(1.0, (0.0, 1.0)),
        },
        error=[*lx, *lv],
        initial_state=tile_pattern([5, -4, 3, -2, 1], agent_count)
        + tile_pattern([0, 1.5, -1, 0.5, -0.5], agent_count),
        interval=0.5,
        duration=20.0,
        tolerance=1e-4,
        cost=Cost(horizon=0.25),
        display=Display(panels={"Positions": x, "Velocities": v, "Agents' inputs": u}),
    )
