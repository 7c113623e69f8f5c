"""A proof covers its entire parameter range and region, also around a nonzero set point."""

import math
from pathlib import Path

import pytest
import sympy

from qcodesign.envs import CoDesignEnv, Shield, Uncertain
from qcodesign.evaluation import certify, check_certificate, find_lyapunov, load_safe_set, safe_set

pytestmark = pytest.mark.filterwarnings("ignore:.*not a steady state")
x, y, u, g, k, r = sympy.symbols("x y u g k r")
FORMATS, DISAGREEMENT = Path(__file__).parents[2] / "formats", x - 3 * y


@pytest.fixture
def make_consensus_pair(system):
    """Build a plant whose two states converge to any point on the line x = 3y."""

    def build_plant(error, **fields):
        fields |= {"gains": {k: (1, 2)}, "parameters": {g: Uncertain(1.5, (1, 2))}}
        return system(
            [-k * DISAGREEMENT, k * DISAGREEMENT], DISAGREEMENT**2, error=[error], **fields
        )

    return build_plant


@pytest.mark.parametrize(
    ("error", "vanishes"),
    [
        (x - 3 * g * y, False),
        (DISAGREEMENT + g - 1, False),
        (DISAGREEMENT + (g - 1) * (g - 1.5) * (g - 2), False),
        (g * DISAGREEMENT, True),
        (sympy.sin(g * x - 3 * g * y), True),
    ],
    ids=str,
)
def test_error_must_vanish_with_lyapunov_for_every_parameter(
    make_consensus_pair, error, vanishes, tmp_path
):
    certificate = certify(make_consensus_pair(error), [1], math.inf, 0, robust=True)
    assert (certificate.status == "proved") == vanishes
    certify(make_consensus_pair(DISAGREEMENT), [1], math.inf, 0, robust=True).save(
        path := tmp_path / "proof.json"
    )
    if vanishes:
        assert check_certificate(path, make_consensus_pair(error)).status == "proved"
    else:
        with pytest.raises(ValueError, match="error may not"):
            check_certificate(path, make_consensus_pair(error))


def test_lyapunov_synthesis_rejects_error_offset(make_consensus_pair):
    assert (
        find_lyapunov(make_consensus_pair(DISAGREEMENT + g - 1), [1], robust=True).status
        == "unknown"
    )
    with pytest.raises(ValueError, match="error may not"):
        safe_set(make_consensus_pair(DISAGREEMENT + g - 1), [1], robust=True)


def test_safe_gain_box_excludes_gains_with_error_offset(make_consensus_pair):
    safe = safe_set(make_consensus_pair(DISAGREEMENT + k - 1), [1])
    assert safe.high[0] == 1 < safe_set(make_consensus_pair(DISAGREEMENT), [1]).high[0]


def test_shield_rejects_safe_set_for_different_error(make_consensus_pair):
    with pytest.raises(ValueError, match="differs in its error"):
        Shield(
            CoDesignEnv(make_consensus_pair(DISAGREEMENT + 1)),
            safe_set(make_consensus_pair(DISAGREEMENT), [1]),
        )


@pytest.mark.parametrize(
    "term",
    [1 / (x - 0.005), 1 / (x**2 + y**2), sympy.log((x - 0.002) ** 2 + y**2), 1 / (g * x + y)],
    ids=str,
)
def test_dynamics_must_be_defined_in_inner_ball(method, system, term):
    def get_status(perturbation):
        values = {g: Uncertain(1.0, (1, 2))}
        plant = system([-g * x + 1e-9 * perturbation, -y], x**2 + y**2, parameters=values)
        return certify(plant, budget=30_000).status

    assert get_status(x**3) == "proved" != get_status(term)


def test_stored_files_with_false_claims_are_rejected(make_consensus_pair, system):
    with pytest.raises(ValueError, match="error may not"):
        check_certificate(
            FORMATS / "certificate-1-one-corner.json", make_consensus_pair(x - 3 * g * y)
        )
    with pytest.raises(ValueError, match="error may not"):
        load_safe_set(
            FORMATS / "safe-set-1-one-corner.json", make_consensus_pair(DISAGREEMENT + g - 1)
        )
    pole = system([-x + 1e-6 / (x - 0.005)], x**2)
    with pytest.raises(ValueError, match="undefined"):
        check_certificate(FORMATS / "certificate-1-pole.json", pole)


def test_stored_proof_with_rounded_set_point_is_valid(system):
    fields = {"error": [x - r], "references": {r: 0.3}, "equilibrium": [r, 0]}
    plant = system([r - x, 0.7 * x - 0.7 * r], (x - r) ** 2, **fields)
    assert check_certificate(FORMATS / "certificate-1-set-point.json", plant).status == "proved"


SET_POINTS = {
    "spring": (u - 0.7 * x, 0.7 * r, r),
    "gravity": (u - 9.81 * sympy.sin(x), 9.81 * sympy.sin(r), r),
    "mass": ((u - 0.7 * x) / 1.3, 0.7 * r, r),
    "gear": (0.7 * u - 0.7 * x, 0.9 * r, 0.9 * r),
    "rounded by hand": (u - x, 0.7 * r, 0.7 * 0.3),
}


@pytest.mark.parametrize(
    ("force", "feedforward", "equilibrium_position"), SET_POINTS.values(), ids=SET_POINTS
)
def test_set_point_times_float_is_provable(
    method, system, force, feedforward, equilibrium_position, tmp_path
):
    plant = system(
        [y, force - y],
        (11 if force.has(sympy.sin) else 2) * (x - equilibrium_position) ** 2
        + (x - equilibrium_position) * y
        + y**2,
        control={u: feedforward - k * (x - equilibrium_position)},
        trim={u: feedforward},
        gains={k: (1, 2)},
        error=[x - equilibrium_position, y],
        equilibrium=[equilibrium_position, 0],
        references={r: 0.3},
    )
    certificate = certify(plant, [1], 0.01, 0)
    assert (certificate.status, certificate.method) == ("proved", method)
    certificate.save(path := tmp_path / "proof.json")
    assert check_certificate(path, plant).status == "proved"


def test_set_point_off_by_one_ulp_is_not_proved(system):
    fields = {"error": [x - r], "references": {r: 0.3}, "equilibrium": [r]}
    assert safe_set(system([0.7 * r - 0.7 * x], (x - r) ** 2, **fields)).level == math.inf
    perturbed = system([math.nextafter(0.7, 1) * r - 0.7 * x], (x - r) ** 2, **fields)
    assert find_lyapunov(perturbed).status == "unknown"


def test_proof_reason_states_parameter_range(make_consensus_pair):
    assert certify(make_consensus_pair(DISAGREEMENT), [1], math.inf).reason.endswith(
        "for g = 1.5 only"
    )
    assert (
        "1 ≤ g ≤ 2" in certify(make_consensus_pair(DISAGREEMENT), [1], math.inf, robust=True).reason
    )
