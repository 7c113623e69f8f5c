"""Rich display in a new Jupyter kernel, and the length of reprs."""

import nbclient
import nbformat
import pytest

from qcodesign.agents import QuantumCoDesignAgent
from qcodesign.common.progress import track_progress
from qcodesign.envs import make_env
from qcodesign.evaluation import run_episode, switching

CELLS = {
    "plant": """
import sympy
from qcodesign.agents import FixedAgent
from qcodesign.envs import CoDesignEnv, Plant
from qcodesign.common import progress
from qcodesign.evaluation import certify, plot_episode, plot_region, run_episode
progress.DISPLAY_DELAY_SECONDS = 1e6
x, y, k = sympy.symbols("x y k")
plant = Plant(states=[x, y], dynamics=[-k * x, -y], gains={k: (1, 2)}, lyapunov=x**2 + y**2,
              error=[x], initial_state=[1, 1], interval=1, duration=2, name="<b>$")
plant""",
    "episode": "env = CoDesignEnv(plant); episode = run_episode(env, FixedAgent(env)); episode",
    "figure": "plot_episode(episode, ['Error norm'])",
    "region": "plot_region(plant, certify(plant, [1.5]))",
    "pyplot": "import matplotlib.pyplot as plt; plt.close(plt.figure())",
    "figure after pyplot": "plot_episode(episode, ['Error norm'])",
    "progress": """
progress.DISPLAY_DELAY_SECONDS = 0
import threading
rendered, render = threading.Event(), progress.ProgressState.render_mime_bundle
progress.ProgressState.render_mime_bundle = lambda *args: (rendered.set(), render(*args))[1]
with progress.track_progress("<outer>", 4), progress.track_progress("inner"):
    rendered.wait(60)""",
}


def test_new_kernel_displays_each_object_once(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = {name: nbformat.v4.new_code_cell(source) for name, source in CELLS.items()}
    progress_updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"] == "display_data":
                progress_updates.append(message["content"]["data"].get("text/html"))
            return super().process_message(message, *arguments)

    notebook = nbformat.v4.new_notebook(cells=list(cells.values()))
    Client(notebook, timeout=600).execute()
    outputs = {
        name: [output["data"] for output in cell.outputs if "data" in output]
        for name, cell in zip(CELLS, notebook.cells, strict=True)
    }
    for name in ("figure", "region", "figure after pyplot"):
        assert ["image/png" in data for data in outputs[name]] == [True]
    equations = outputs["plant"][0]["text/markdown"]
    assert r"\frac{d}{dt}y &= - y" in equations and r"**\<b\>\$**" in equations
    assert "completed at 2 s after 2 intervals" in outputs["episode"][0]["text/plain"]
    assert progress_updates and all("&lt;outer&gt; · 0%" in state for state in progress_updates)
    assert not any(data["text/html"] for data in outputs["progress"])


def test_progress_is_silent_in_script_and_propagates_errors(capsys):
    with pytest.raises(KeyError), track_progress("work", 2) as state:
        state.advance()
        raise KeyError
    assert state.done == 1 and capsys.readouterr() == ("", "")


def test_reprs_are_short():
    env = make_env("motor", duration=0.4)
    agent = QuantumCoDesignAgent(env, preset="paper")
    episode, decision = run_episode(env, agent), agent.last_decision
    records = (episode, episode.samples, episode.intervals, switching(episode, env.plant))
    decisions = (decision, decision.surrogate, decision.ising, decision.qite)
    descriptions = (env.plant, env.plant.closed_loop, env.scenario, env.realisation)
    assert max(len(repr(item)) for item in (*records, *decisions, *descriptions)) < 500
    assert f"cost {episode.totals['cost']:.5g}" in repr(episode)
    assert f"cost={decision.cost:.4g}" in repr(decision)
