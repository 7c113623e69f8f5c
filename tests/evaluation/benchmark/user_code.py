"""A user's file: the plant dx/dt = −kx, and agent factories that succeed, fail or block."""

import os
import signal
import time
from pathlib import Path

import sympy

from qcodesign.agents import FixedAgent
from qcodesign.envs import Plant

x, u, k = sympy.symbols("x u k")
plant = Plant(
    states=[x],
    dynamics=[u],
    control={u: -k * x},
    gains={k: (-100, 10)},
    lyapunov=x**2,
    error=[x],
    constraints=[x - 0.75],
    initial_state=[1.0],
    interval=1.0,
    duration=3.0,
    name="lag",
)


def make_fixed_agent(env, seed=None, gain=2.0):
    print("an agent may print")
    return FixedAgent(env, [gain])


def make_faulty_agent(env, seed=None, fault="raise"):
    if seed == 1:
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "hang":
            time.sleep(600)
        raise (SystemExit if fault == "exit" else RuntimeError)("<b>injected fault</b>")
    return FixedAgent(env, [2.0])


def make_gated_agent(env, seed=None, gate=""):
    """Record the seed and process id in ``gate``; from seed 2 on, wait for its file "open"."""
    Path(gate, f"{seed}-{os.getpid()}").write_text(os.environ.get("OMP_NUM_THREADS", ""))
    while seed >= 2 and not Path(gate, "open").exists():
        time.sleep(0.02)
    return FixedAgent(env, [1.0 + seed])
