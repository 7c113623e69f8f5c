"""The baseline, metrics and verdicts of the speed and reproduction reports. No time is tested."""

import numpy as np
import pytest

from qcodesign.envs import make_env
from qcodesign.envs.plants.catalogue import PAPER_PLANTS
from qcodesign.evaluation.reproduction import report
from qcodesign.evaluation.reproduction.consensus import compute_fit_quality
from qcodesign.evaluation.reproduction.findings import Finding
from qcodesign.evaluation.timing.scipy_baseline import ScipyBaseline


@pytest.mark.parametrize("name", PAPER_PLANTS)
def test_scipy_baseline_matches_environment(name):
    env = make_env(name)
    baseline, action = ScipyBaseline(env.plant), np.full(env.action_space.shape, -0.6)
    params = env.to_params(action)
    env.reset()
    for _ in range(3):  # the motor's third interval has a breakpoint
        time, state = env.time, env.state
        predicted = env.horizon_cost(time, state, [params])[0]
        assert baseline.compute_horizon_cost(time, state, params) == pytest.approx(
            predicted, rel=1e-2
        )
        reward = env.step(action)[1]
        final_state, cost = baseline.step(time, state, params)
        np.testing.assert_allclose(final_state, env.state, rtol=1e-3, atol=1e-3)
        assert cost == pytest.approx(-reward, rel=1e-2)


def test_fit_quality_matches_hand_calculation():
    quality = compute_fit_quality(np.array([0.0, 2, 1, 3]), np.array([0.0, 1, 2, 3]))
    assert quality == pytest.approx((0.5**0.5 / 3, 0.6, 0.8, 5 / 6))


@pytest.mark.parametrize(
    ("published", "claim", "verdict"),
    [
        (3.1, "value", "agrees"),
        (3.3, "value", "differs"),
        (2.0, "at most", "agrees"),
        (1.9, "at most", "differs"),
        (2.1, "at least", "differs"),
        (9.0, "duration", "faster"),
        (2.5, "duration", "agrees"),
        (0.5, "duration", "differs"),
        (None, "value", "not published"),
    ],
)
def test_finding_verdict(published, claim, verdict):
    assert Finding("quantity", published, [1, 2, 3], claim=claim).verdict == verdict


def test_report_starts_with_verdict_counts_and_highlights_differences(monkeypatch, tmp_path):
    findings = [
        Finding("same", 1, [1]),
        Finding("<other>", 5, [1], "Because."),
        Finding("quick", 5, [1], "Compiled.", "duration"),
        Finding("new", None, [1]),
    ]
    monkeypatch.setattr(report, "STUDIES", {"Study": lambda context: findings})
    report.reproduce(tmp_path)
    page, text = ((tmp_path / name).read_text("utf-8") for name in ("report.html", "summary.md"))
    headline = "Of 3 published numbers, 1 agree with ours and 1 differ. The other 1 are"
    assert page.index(headline) < page.index("<table>") and headline in text
    highlighted = [line for line in page.splitlines() if line.startswith('<tr class="marked">')]
    assert len(highlighted) == 2 and all("&lt;other&gt;" in line for line in highlighted)
    assert text.count("| 1 | **differs** |") == 1 and "Faster: Compiled." in text
