"""Oscillation detection, with and without a prediction."""

import numpy as np
import pytest
from scipy.signal import lfilter

from qcodesign.agents.tuning.online.monitor import Monitor, Prediction


def count_samples_until_alarm(monitor, outputs, references=None):
    references = np.zeros(len(outputs)) if references is None else references
    for index, (output, reference) in enumerate(zip(outputs, references, strict=True)):
        if monitor.detect_oscillation([output], [reference], []):
            return index
    return None


@pytest.mark.parametrize(("growth", "is_sustained"), [(0.002, True), (0.0, True), (-0.02, False)])
def test_prediction_separates_oscillation_from_decay_and_noise(growth, is_sustained):
    rng, indices, monitor = np.random.default_rng(0), np.arange(100), Monitor(["y"], [])
    replay = rng.normal(size=(1000, 1))
    monitor.set_prediction(Prediction.from_replays([replay], np.empty((1, 0)), 1))
    assert count_samples_until_alarm(monitor, rng.normal(size=3000)) is None
    wave = 100 * np.exp(growth * indices) * np.sin(indices / 4)
    assert (count_samples_until_alarm(monitor, wave) is not None) == is_sustained


@pytest.mark.parametrize("period", [2.3, 5, 20, 150])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_oscillation_is_detected_without_prediction(period, scale):
    rng, indices = np.random.default_rng(1), np.arange(2000)
    outputs = scale * (np.sin(2 * np.pi * indices / period) + rng.normal(0, 0.01, 2000))
    assert count_samples_until_alarm(Monitor(["y"], []), outputs) <= 32 + 3.5 * period


@pytest.mark.parametrize("seed", range(3))
def test_noise_and_reference_tracking_raise_no_alarm_without_prediction(seed):
    noise, wave = np.random.default_rng(seed).normal(size=2000), np.sin(np.arange(2000) / 9)
    for outputs in (noise, lfilter([1], [1, -0.8], noise), np.round(0.4 + 0.2 * noise)):
        assert count_samples_until_alarm(Monitor(["y"], []), outputs) is None
    assert count_samples_until_alarm(Monitor(["y"], []), wave + 0.01 * noise, wave) is None
