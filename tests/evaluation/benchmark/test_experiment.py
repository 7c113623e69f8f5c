import pytest

from qcodesign.agents.registry import BASE_AGENTS
from qcodesign.evaluation.benchmark import (
    AgentEntry,
    EnvEntry,
    Experiment,
    load_experiment,
    load_suite,
    run_benchmark,
)

TEXT = """seeds = 4
envs = ["motor", { name = "consensus1", label = "kürzer", options = { duration = 1 } }]

[[agents]]
name = "fixed"

[[agents]]
name = "quantum"
label = "cold"
envs = ["motor"]
options = { search = { warm_start = false } }
"""
EXPECTED = Experiment(
    ["motor", EnvEntry("consensus1", "kürzer", {"duration": 1})],
    ["fixed", AgentEntry("quantum", "cold", {"search": {"warm_start": False}}, ["motor"])],
    seeds=4,
)


def load_from_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "plan.toml").write_bytes(text.encode(encoding))
    return load_experiment(tmp_path / "plan.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_endings_are_accepted(tmp_path, encoding, newline):
    assert load_from_text(tmp_path, TEXT.replace("\n", newline), encoding) == EXPECTED


def test_letter_case_and_surrounding_spaces_are_ignored(tmp_path):
    text = TEXT.replace("motor", " Motor").replace("seeds", "SEEDS").replace("quantum", "Quantum ")
    assert load_from_text(tmp_path, text.replace("name", "Name")) == EXPECTED


def test_legacy_code_page_is_rejected(tmp_path):
    with pytest.raises(ValueError, match=r"plan.toml, line 2: .*0xfc.* UTF-8"):
        load_from_text(tmp_path, TEXT, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "did you mean 'seeds'"),
        ('label = "cold"', 'lable = "cold"', "did you mean 'label'"),
        ("quantum", "quantun", "did you mean 'quantum'"),
        ('["motor"]', '["moter"]', "did you mean 'motor'"),
        ('["motor"]', '"motor"', "must be a list"),
        ("4", "0", "seeds must be an integer"),
        ("4", '"4"', "seeds must be an integer"),
        ("4", "4\nSeeds = 5", "given twice"),
        ("4", "4\nformat_version = 2", "newer format version 2"),
        ("4", '4\nreference = "cold"', "runs on every environment"),
        ('"cold"', '"Fixed"', "2 agents have the label 'fixed'"),
        ('name = "fixed"', "", "needs the key 'name'"),
        ('"fixed"', "3", "must be a non-empty string"),
        ('"fixed"', '"fixed"\nenvs = ["motor"]', "no agent runs on kürzer"),
        ('"fixed"', "“fixed”", "line 5.*straight quotes"),
    ],
)
def test_invalid_experiment_is_reported(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"plan.toml.*{message}"):
        load_from_text(tmp_path, TEXT.replace(old, new))


def test_paths_are_resolved_against_experiment_directory(user_file, monkeypatch):
    monkeypatch.chdir(user_file.parent.parent)
    experiment = load_from_text(
        user_file.parent, 'envs = ["user_code.py"]\nagents = ["user_code.py:make_fixed_agent"]'
    )
    assert (experiment.envs[0].name, experiment.envs[0].label) == (str(user_file), "user_code.py")
    assert experiment.agents[0].name == f"{user_file}:make_fixed_agent"


def test_narrowed_keeps_options_and_env_restrictions():
    assert EXPECTED.narrowed(agents=["COLD", "random"]).agents[0] == EXPECTED.agents[1]
    assert [agent.label for agent in EXPECTED.narrowed(envs=["kürzer"]).agents] == ["fixed"]
    with pytest.raises(ValueError, match="cold runs only on motor"):
        EXPECTED.narrowed(["kürzer"], ["cold"])


def test_full_suite_has_every_agent_and_enough_seeds():
    full, quick = load_suite("full"), load_suite("Quick")
    expected = {*BASE_AGENTS, "ppo", "sac", "td3"} - {"quantum-qaoa"}  # That would take days.
    assert {agent.name for agent in full.agents} >= expected
    assert (len(full.envs), full.seeds, full.training_seeds) == (13, 10, 3)
    assert {agent.name for agent in quick.agents} < {agent.name for agent in full.agents}


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (AgentEntry("fixed", options={"param": [1]}), "did you mean 'params'"),
        (AgentEntry("constant", options={"param": [1]}), "did you mean 'params'"),
        (AgentEntry("user_code.py:absent"), "defines no 'absent'"),
        (AgentEntry("absent/policy.json"), "absent"),
    ],
)
def test_invalid_agent_is_rejected_before_writing_files(user_file, agent, message):
    with pytest.raises((ValueError, OSError), match=message):
        run_benchmark(Experiment(["user_code.py"], [agent]), "out")
    assert not (user_file.parent / "out").exists()


def test_quick_suite_has_main_agent_and_task():
    quick = load_suite("quick").narrowed(["servo-v1"])
    assert {"quantum-identified", "constant"} <= {agent.name for agent in quick.agents}
