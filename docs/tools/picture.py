"""Draw the README's picture."""

from pathlib import Path

from qcodesign.agents import make_agent
from qcodesign.envs import make_env
from qcodesign.evaluation import plot_episode, run_episode

AGENTS = {"redesigned from measurements": "quantum-identified", "best constant gains": "constant"}


def main() -> None:
    env = make_env("servo-v1")
    episodes = {
        label: run_episode(env, make_agent(name, env, seed=0), seed=100)
        for label, name in AGENTS.items()
    }
    figure = plot_episode(episodes, panels=["Inertia", "Speed error", "Cost so far"])
    figure.savefig(Path(__file__).resolve().parents[1] / "servo.png", dpi=110)


if __name__ == "__main__":
    main()
