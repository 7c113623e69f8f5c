"""Compare the searches of contest.toml, then time ever larger decisions. Print Markdown tables.

Each episode is stored as it ends, so the same command resumes after a kill. It needs psutil and
the extra dimod.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from memory_cap import MemoryCap

from qcodesign.agents import QuantumCoDesignAgent
from qcodesign.envs import make_env
from qcodesign.evaluation.benchmark import (
    AgentEntry,
    EnvEntry,
    Experiment,
    load_experiment,
    run_benchmark,
)
from qcodesign.evaluation.benchmark.reporting.statistics import bootstrap_statistic, compute_mean
from qcodesign.evaluation.reports.formatting import format_markdown_table

HERE = Path(__file__).parent


def excess(results, env, agent):
    """The mean excess over each seed's best, and the interval of its gap to the reference's."""
    best = np.min([results.costs(env, other)[0] for other in results.agents_on(env)], axis=0)
    theirs, ours = (
        100 * (results.costs(env, name)[0] / best - 1) for name in (agent, results.reference)
    )
    if failed := np.isinf(theirs).sum():
        return f"{failed} failed"
    _, low, high = bootstrap_statistic([theirs - ours], compute_mean, np.random.default_rng(0))
    has_gap = agent != results.reference and low is not None
    return f"{theirs.mean():.1f}%" + (f" [{low:+.1f}, {high:+.1f}]" if has_gap else "")


def milliseconds(results, env, agent):
    """The median decision."""
    return f"{1e3 * np.median([row.decision_median for row in results.rows_of(env, agent)]):.0f}"


def by_search(results, title, cell):
    """A row for each search. The labels "SEARCH on PLANT" share the row "SEARCH"."""
    rows = {}
    for agent in results.agents:
        for env in results.envs:
            if agent in results.agents_on(env):
                rows.setdefault(agent.removesuffix(f" on {env}"), {})[env] = cell(
                    results, env, agent
                )
    cells = [[search, *map(row.get, results.envs)] for search, row in rows.items()]
    return format_markdown_table([title, *results.envs], cells)


def platoon(vehicles):
    """An experiment of one episode, in which every vehicle's mass changes, and its qubits."""
    masses = {f"m{index + 1}": [0.4, 4] for index in range(vehicles)}
    changes = [{"time": 1.0, "parameters": masses, "kick": 0.5}]
    options = {"count": vehicles, "scenario": {"changes": changes}}
    env = EnvEntry(f"{HERE / 'plants.py'}:platoon", "platoon", options)
    settings = {"start": [2] * 2 * vehicles, "search": {"commission": False}}
    bits = QuantumCoDesignAgent(make_env(env.name, **options), **settings).search.bits
    return Experiment([env], [AgentEntry("quantum", options=settings)], 1), 2 * vehicles * bits


def main(directory, experiment, vehicles, memory, workers, on_change):
    cap = MemoryCap(memory, directory / "memory.json")

    def run(stage, experiment, workers):
        with cap.watching(stage):
            options = {"workers": workers, "on_change": on_change, "retry_errors": True}
            results = run_benchmark(experiment, directory / stage, **options)
        for row in results.rows:
            if row.outcome == "error":
                raise ValueError(f"{row.agent} on {row.env}, seed {row.seed}: {row.failure}")
        return results

    results = run("searches", load_experiment(experiment), workers)
    print(by_search(results, "excess cost", excess), end="\n\n")
    print(by_search(results, "median decision (ms)", milliseconds), end="\n\n", flush=True)
    rows = []
    for count in vehicles:
        stage, (episode, qubits) = f"platoon-{count}", platoon(count)
        time = milliseconds(run(stage, episode, 1), "platoon", "quantum")
        rows.append([2 * count, qubits, time, cap.peaks[stage]["worker"]])
    header = ["parameters", "qubits", "median decision (ms)", "worker's peak (MB)"]
    print(format_markdown_table(header, rows), end="\n\n")
    peak = max(stage["total"] for stage in cap.peaks.values())
    print(
        format_markdown_table(["memory", "MB"], [["peak, workers included", peak], ["cap", memory]])
    )


def positive(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("directory", nargs="?", type=Path, default="contest", help="where results are stored")
    add("--experiment", default=HERE / "contest.toml", help="the searches and plants")
    add("--vehicles", type=positive, nargs="+", default=[5, 15, 50], help="in the timed platoons")
    add("--memory", type=positive, default=2048, help="the cap in MB, workers included")
    add("--workers", type=positive, default=2, help="processes for the searches")
    add("--on-change", default="refuse", help="refuse, redo or keep what older code stored")
    try:
        main(**vars(parser.parse_args()))
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"Stopped: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. What has finished is stored, and the same directory resumes.")
