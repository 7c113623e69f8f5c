import pytest
import sympy

from qcodesign.envs import Plant
from qcodesign.evaluation.certificates.exact.loop import UnsupportedError


@pytest.fixture
def system():
    """Return a factory of plants without a controller, whose states are the first of x, y, z, w."""

    def build_plant(dynamics, lyapunov, **fields):
        states = sympy.symbols("x y z w")[: len(dynamics)]
        defaults = {"error": states, "initial_state": [0.5] * len(states)}
        return Plant(
            states=states,
            dynamics=dynamics,
            lyapunov=lyapunov,
            interval=0.25,
            duration=1.0,
            **defaults | fields,
        )

    return build_plant


@pytest.fixture
def intervals_only(monkeypatch):
    """Disable sums of squares, which are tried first and would bypass the interval method."""

    def raise_unsupported(*_):
        raise UnsupportedError("sums of squares are disabled")

    monkeypatch.setattr(
        "qcodesign.evaluation.certificates.continuous.verification.prove_by_sos", raise_unsupported
    )


@pytest.fixture(params=["sums of squares", "intervals"])
def method(request):
    """Return the name of each proof method in turn, and make `certify` use it."""
    if request.param == "intervals":
        request.getfixturevalue("intervals_only")
    return request.param
