"""``qcodesign list``: the names that the other subcommands accept."""

from ..agents.registry import BASE_AGENTS, PREDICTIVE_AGENT_NAMES
from ..agents.rl import ALGORITHMS
from ..agents.solvers import SOLVERS
from ..envs.plants.catalogue import CATALOGUE
from .console import print_table, stdout_console


def command() -> None:
    """List the environments, agents and QUBO solvers."""
    rows = [(name, entry.id, entry.summary) for name, entry in CATALOGUE.items()]
    print_table("Environments", ["name", "id", "scenario"], rows)
    stdout_console.print(
        f"Predictive agents, which know the true parameters: {', '.join(PREDICTIVE_AGENT_NAMES)}"
    )
    stdout_console.print(
        "  Add -identified to a name, as in quantum-identified, for one that has only "
        "measurements, or -nominal for one that uses the nominal parameters."
    )
    others = [name for name in BASE_AGENTS if name not in PREDICTIVE_AGENT_NAMES]
    stdout_console.print(f"Other agents: {', '.join(others)}")
    stdout_console.print(f"RL agents, which 'train' and 'bench' train: {', '.join(ALGORITHMS)}")
    stdout_console.print(f"QUBO solvers: {', '.join(SOLVERS)}")
