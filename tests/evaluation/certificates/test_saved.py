"""Saved certificates: they are verified without a solver, and every corruption is rejected."""

import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import sympy

from qcodesign.envs import Uncertain, make_env
from qcodesign.evaluation import certify, check_certificate, find_lyapunov, load_safe_set
from qcodesign.evaluation.certificates.sos import checker

x, y, k, p = sympy.symbols("x y k p")
ROOT = Path(__file__).parents[3]


@pytest.fixture
def saved_proof(system, tmp_path):
    plant = system(
        [-y, k * sympy.sin(x) + (p * x**2 - 1) * y],
        1.5 * x**2 - x * y + y**2,
        gains={k: (0, 2)},
        parameters={p: Uncertain(1.0, (0.0, 50.0))},
        constraints=[x <= 0.1],
    )
    certify(plant, [1], 1.0, 0).save(path := tmp_path / "proof.json")
    return plant, path


def test_each_method_is_verified_without_solver(method, saved_proof, monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    certificate = check_certificate(saved_proof[1], saved_proof[0])
    assert (certificate.status, certificate.method, certificate.level) == ("proved", method, 1.0)


@pytest.mark.parametrize(
    "claim",
    [
        {"level": 5.0},
        {"level": None},
        {"low": [-1.0], "high": [-1.0]},
        {"low": [-1.0]},
        {"robust": True},
        {"constraints": True},
        {"condition": {"type": "exponential", "rate": 5}},
        {"format_version": 3},
    ],
    ids=str,
)
def test_stronger_claim_is_rejected(method, saved_proof, claim):
    plant, path = saved_proof
    path.write_text(json.dumps(json.loads(path.read_text()) | claim))
    with pytest.raises(ValueError, match=r"no valid certificate|newer"):
        check_certificate(path, plant)


def scale_rational(container, key, factor):
    container[key] = str(Fraction(container[key]) * factor)


CORRUPTIONS = {
    "level": lambda proof: scale_rational(proof["system"], "level", 3),
    "radius": lambda proof: scale_rational(proof["system"], "radius", Fraction(9, 10)),
    "negative radius": lambda proof: scale_rational(proof["system"], "radius", -1),
    "dynamics": lambda proof: scale_rational(
        proof["system"]["cases"][0]["rates"][0]["terms"][0], 1, -9
    ),
    "no case": lambda proof: (proof["system"]["cases"].clear(), proof["squares"].pop()),
    "weight": lambda proof: scale_rational(proof["squares"][-1][0], "weight", 50),
    "sign": lambda proof: scale_rational(proof["squares"][-1][-1], "weight", -1),
    "float": lambda proof: proof["squares"][0][0].update(weight=0.0),
    "no squares": lambda proof: proof["squares"][-1].clear(),
    "one proof short": lambda proof: proof["squares"].pop(),
}


@pytest.mark.parametrize("corrupt_proof", CORRUPTIONS.values(), ids=CORRUPTIONS)
def test_corrupted_proof_fails_standalone_checker(saved_proof, corrupt_proof):
    plant, path = saved_proof
    content = json.loads(path.read_text())
    corrupt_proof(content["proof"])
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="no valid certificate"):
        check_certificate(path, plant)
    with pytest.raises(ValueError, match=r"proof|case|positive|float"):
        checker.check_proof(
            *(checker.decode_exact(content["proof"][key]) for key in ("system", "squares"))
        )


def test_checker_needs_only_standard_library(saved_proof):
    def run_checker():
        command = [sys.executable, "-I", "-S", checker.__file__, saved_proof[1]]
        return subprocess.run(command, capture_output=True, check=False).returncode

    assert run_checker() == 0
    saved_proof[1].write_text(saved_proof[1].read_text().replace('"level": "1"', '"level": "3"'))
    assert run_checker() == 1


def test_zero_is_not_strictly_positive():
    terms = [{"fact": 0, "weight": 0, "basis": [(0,), (1,)], "rows": [[0, 0]]}]
    square = {(0, 0): 1, (0, 1): -2, (1, 1): 1}
    assert checker.is_valid_decomposition(checker.ProofObligation("", square, []), terms)
    assert not checker.is_valid_decomposition(checker.ProofObligation("", square, [], 2), terms)
    assert not checker.is_valid_decomposition(
        checker.ProofObligation("", square | {(0, 1): Fraction(-2 * 10**30 - 1, 10**30)}, []), terms
    )


def test_another_plant_is_rejected(saved_proof):
    plant, path = saved_proof
    with pytest.raises(ValueError, match="equations"):
        check_certificate(path, plant.with_parameters({"p": 1 + 1e-15}))
    with pytest.raises(ValueError, match="not a safe set"):
        load_safe_set(path, plant)
    with pytest.raises(ValueError, match="refuted"):
        certify(plant, [1], 50.0).save(path)


def test_synthesized_lyapunov_function_round_trips(system, tmp_path):
    plant = system([x**3 - x], x**2)
    (certificate := find_lyapunov(plant, degree=2)).save(tmp_path / "found.json")
    assert check_certificate(tmp_path / "found.json", plant).lyapunov == certificate.lyapunov


def test_format_version_1_loads():
    plant, directory = (
        make_env(str(ROOT / "examples" / "levitation.py")).plant,
        ROOT / "tests" / "formats",
    )
    assert check_certificate(directory / "certificate-1.json", plant).params.tolist() == [
        20,
        6,
        20,
        2,
    ]
    safe = load_safe_set(directory / "safe-set-1.json", plant)
    assert safe.robust and safe.project([20, 6, 1, 1]).tolist() == [20, 6, 1, 1]
