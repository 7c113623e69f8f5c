"""What each method of proof takes, on plants of 2 to 12 states."""

import math
import time
from functools import partial
from pathlib import Path

import numpy as np

from qcodesign.envs import make_env
from qcodesign.evaluation import certify, find_lyapunov, largest_level
from qcodesign.evaluation.reports.formatting import format_markdown_table


def main() -> None:
    from oscillators import TRUE_LEVEL, oscillators  # It lies beside this script.

    pendulum = make_env(str(Path(__file__).with_name("pendulum.py"))).plant
    first, second, servo = (make_env(key).plant for key in ["consensus1", "consensus2", "servo-v1"])
    mixed = oscillators(6, np.random.default_rng(0))
    questions = {
        "pendulum, largest level": partial(largest_level, pendulum, [12, 4, 10, 2]),
        "consensus1, everywhere": partial(certify, first, [1.37, 1.53, 2.86, 19, 10], math.inf, 0),
        "consensus2, finding a V": partial(find_lyapunov, second, [3.16, 3.26]),
        "oscillators, 99% of the true level": partial(certify, mixed, [], 0.99 * TRUE_LEVEL, 0),
        "servo-v1, finding a V": partial(find_lyapunov, servo, [8, 1000, 40, 3000], at=0.4),
    }
    rows = []
    for name, ask in questions.items():
        clock = time.process_time()
        answer = ask()
        seconds = f"{time.process_time() - clock:.1f}"
        rows.append([name, len(ask.args[0].states), answer.status, answer.method, seconds])
    print(format_markdown_table(["question", "states", "answer", "method", "CPU time (s)"], rows))


if __name__ == "__main__":
    main()
