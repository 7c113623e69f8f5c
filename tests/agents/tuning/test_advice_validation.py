"""The validation gate of `advise`."""

import numpy as np
import pytest
from random_processes import KINDS, Loop, Process, read_pid, record_log, sample_process
from scipy import signal

from qcodesign.agents import AdviceRejectedError, advise
from qcodesign.agents.identification.comparison import Comparison
from qcodesign.agents.identification.process_models import Candidate
from qcodesign.agents.identification.process_plant import identify_process
from qcodesign.agents.tuning.log_tuning.validation import check_candidate_signs, score_prediction
from qcodesign.envs import Uncertain, dead_time_plant
from qcodesign.evaluation import TuningReport


def record_steps(gain, seed=0, noise_std=0.01):
    rng = np.random.default_rng(seed)
    command = rng.uniform(-1, 1, 8).repeat(20)
    output = gain * signal.lfilter(*Process([1.0], [5.0, 1], 1).discretize(), command)
    return {"time": np.arange(160.0), "u": command, "y": output + rng.normal(0, noise_std, 160)}


def build_plant(gain_bounds, **fields):
    return dead_time_plant(Uncertain(1, gain_bounds), 5, 1, sample_time=1, law="PI", **fields)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [2, 19])
def test_faulty_logs_of_random_processes_give_a_stable_loop_of_the_right_sign(seed):
    rng = np.random.default_rng(seed)
    process = sample_process(KINDS[seed % len(KINDS)], rng)
    log = record_log(process, rng, has_feedback=seed % 2)
    identified = identify_process(log, "u", "y", law="PI", sample_time=1.0)
    advice = advise(dead_time_plant(**identified.arguments), log, candidates=identified.candidates)
    assert not advice.rejections
    pid = read_pid(advice.fit.plant, advice.gains)
    assert pid.sign == np.sign(process.numerator[-1])
    assert Loop(process, pid).peak_sensitivity < 2


@pytest.mark.slow
def test_log_of_noise_is_rejected_and_its_gains_cannot_be_read():
    advice = advise(build_plant((-2, 2)), record_steps(0.0))
    causes = " ".join(advice.rejections)
    assert "does not predict held-out rows" in causes
    assert "sign of the process gain is uncertain" in causes
    for name in ("new", "gains"):
        with pytest.raises(AdviceRejectedError, match="held-out rows"):
            getattr(advice, name)
    assert "kp" not in str(advice)
    report = TuningReport(advice)
    assert report.certificate is None
    assert "not certified" in report.proof


@pytest.mark.slow
def test_validation_log_of_another_process_rejects_the_model():
    advice = advise(build_plant((0.2, 5)), record_steps(1.0), validate=record_steps(1.0, seed=1))
    assert (advice.rejections, advice.cross_validation) == ([], None)
    (cause,) = TuningReport(advice, held_out=record_steps(-1.0, seed=2)).rejections
    assert "does not predict y in validation log 2" in cause


def test_prediction_score_ignores_an_offset_and_outliers_but_not_a_wrong_gain():
    time = np.arange(500.0)
    predicted = np.sin(time / 20)

    def score_measured(measured):
        return score_prediction(
            Comparison(time, {"y": measured}, {"y": predicted}, {}, np.inf), "y", 0.01
        )

    assert score_measured(predicted + 3 + 85 * (time % 100 == 0)).skill_percent > 99
    assert score_measured(4 * predicted).skill_percent == pytest.approx(25)
    assert not score_measured(4 * predicted).is_predictive


@pytest.mark.parametrize(("gain", "bic", "cause_count"), [(-1, 5, 1), (-1, 50, 0), (3, 1, 0)])
def test_close_candidate_of_opposite_sign_rejects_the_model(gain, bic, cause_count):
    candidates = [Candidate("a", 90, 0, 2, True), Candidate("b", 90, bic, gain, False)]
    assert len(list(check_candidate_signs(candidates))) == cause_count


@pytest.mark.slow
def test_default_range_that_excludes_the_optimum_is_widened():
    plant = build_plant((0.01, 1000))  # Its ranges suit a gain of 1.
    advice = advise(plant, record_steps(300.0, noise_std=1.0))
    assert advice.gains["kp"] < plant.bounds[0][0]
    assert (advice.fit.plant.bounds[0] <= advice.new).all()
    process = Process(np.array([300.0]), np.array([5.0, 1]), 1)
    assert Loop(process, read_pid(advice.fit.plant, advice.gains)).peak_sensitivity <= 1.6
