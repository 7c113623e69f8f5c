"""Per-sample monitoring: sustained oscillation, and outputs that leave their predicted band."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats

HALF_CYCLE_COUNT = 4  # two periods
MIN_DECAY_RATIO = 0.9  # of one period's amplitude to the last's, in a sustained oscillation
MAX_DURATION_RATIO, MAX_AMPLITUDE_RATIO = 3, 6  # between the half-cycles of one oscillation
WINDOW_LENGTH = 32  # samples
MIN_RELATIVE_AMPLITUDE = 0.03  # of a signal's range
TOLERANCE_FACTOR = 2.0  # on the predicted amplitudes and ranges
# Without a prediction, thresholds are these multiples of the noise and of the resolution. They are
# updated every UPDATE_PERIOD samples.
NOISE_FACTOR, RESOLUTION_FACTOR, UPDATE_PERIOD = 15.0, 3.0, 8
MAX_MAGNITUDE = 1e100  # Larger readings could overflow, and LAPACK hangs on infinity.


class Prediction(NamedTuple):
    """The limits that the replays of a design imply.

    Attributes:
        thresholds: For each output and then each command, the peak-to-peak amplitude from which an
            oscillation is reported.
        bands: For each output and then each reference, the minimum and maximum to expect.
    """

    thresholds: list[float]
    bands: list[list[float]]

    @classmethod
    def from_replays(
        cls, logs: Sequence[Floats], references: Floats, output_count: int
    ) -> "Prediction":
        """Derive the limits from simulated ``logs`` (outputs, then commands) and ``references``."""
        rows = np.vstack(logs)
        low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        floors = np.fmax(MIN_RELATIVE_AMPLITUDE * (high - low), _compute_ripple(rows))
        thresholds = []
        for column, threshold in enumerate(floors.tolist()):
            for log in logs:  # Raise the threshold until the replay itself causes no alarm.
                detector = _OscillationDetector(threshold)
                for value in log[:, column].tolist():
                    if detector.update(value):
                        threshold = max(1.2 * threshold, detector.min_amplitude)
                        detector = _OscillationDetector(threshold)
            thresholds.append(TOLERANCE_FACTOR * threshold or np.inf)
        allowance = (TOLERANCE_FACTOR - 1) * (high - low)
        output_bands = np.c_[low - allowance, high + allowance][:output_count]
        output_bands[allowance[:output_count] == 0] = -np.inf, np.inf
        reference_bands = np.c_[references.min(axis=0), references.max(axis=0)]
        return cls(thresholds, [*output_bands.tolist(), *reference_bands.tolist()])


def _compute_ripple(rows: Floats) -> Floats:
    """Return each column's peak-to-peak deviation from a quadratic trend (80th percentile)."""
    window_count = len(rows) // WINDOW_LENGTH
    windows = np.nan_to_num(rows[: window_count * WINDOW_LENGTH])
    windows = windows.reshape(window_count, WINDOW_LENGTH, rows.shape[1])
    basis = np.linalg.qr(np.vander(np.arange(WINDOW_LENGTH, dtype=float), 3))[0]
    return np.percentile(np.ptp(windows - basis @ basis.T @ windows, axis=1), 80, axis=0)


class _OscillationDetector:
    """Hägglund's (1995) criterion: several large, regular half-cycles in a row.

    Turning points are found with the hysteresis ``threshold``.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold, self._direction = threshold, 1.0
        self._extremum, self._turning_point = -math.inf, math.nan
        self._age = self._extremum_age = 0  # samples from the last turning point
        self._half_cycles: deque[tuple[float, int]] = deque(maxlen=HALF_CYCLE_COUNT)

    @property
    def min_amplitude(self) -> float:
        return min(self._half_cycles)[0]

    def update(self, value: float) -> bool:
        """Process one sample, and return True if it completes a sustained oscillation."""
        self._age += 1
        advance = (value - self._extremum) * self._direction
        if advance > 0:
            self._extremum, self._extremum_age = value, self._age
        if not -advance > self.threshold:
            return False
        if not math.isnan(self._turning_point):
            amplitude = abs(self._extremum - self._turning_point)
            self._half_cycles.append((amplitude, self._extremum_age))
        self._turning_point, self._extremum = self._extremum, value
        self._direction = -self._direction
        self._age = self._extremum_age = self._age - self._extremum_age
        if len(self._half_cycles) < HALF_CYCLE_COUNT:
            return False
        amplitudes, durations = zip(*self._half_cycles, strict=True)
        return (
            max(durations) <= MAX_DURATION_RATIO * min(durations)
            and max(amplitudes) <= MAX_AMPLITUDE_RATIO * min(amplitudes)
            and sum(amplitudes[2:]) >= MIN_DECAY_RATIO * sum(amplitudes[:2])
        )


class _ThresholdEstimator:
    """Estimates an output's oscillation threshold from its own samples, without a model.

    A sinusoid of any frequency and damping obeys a second-order autoregression, so the residual of
    that fit measures the noise even while the output oscillates.
    """

    def __init__(self) -> None:
        self._window: deque[float] = deque(maxlen=WINDOW_LENGTH)
        self._count, self._resolution, self._threshold = 0, math.inf, math.inf

    def update(self, value: float) -> float:
        """Process one sample, and return the threshold; infinite until it can be estimated."""
        if abs(value) < MAX_MAGNITUDE:
            self._window.append(value)
            self._count += 1
            if self._count % UPDATE_PERIOD == 0 and self._count > UPDATE_PERIOD:
                self._threshold = self._estimate_threshold()
        return self._threshold

    def _estimate_threshold(self) -> float:
        steps = [abs(new - old) for old, new in pairwise(self._window) if new != old]
        self._resolution = min([self._resolution, *steps])
        values = np.array(self._window) - self._window[-1]
        regressors = np.c_[values[1:-1], values[:-2], np.ones(len(values) - 2)]
        residuals = values[2:] - regressors @ np.linalg.lstsq(regressors, values[2:])[0]
        noise_std = 1.48 * float(np.median(np.abs(residuals)))
        return max(NOISE_FACTOR * noise_std, RESOLUTION_FACTOR * self._resolution)


class Monitor:
    """Compares each sample with the latest `Prediction`.

    Until there is one, it monitors the outputs alone, with thresholds estimated from their noise.
    """

    def __init__(self, output_names: Sequence[str], input_names: Sequence[str]) -> None:
        self._names = [*output_names, *input_names]
        self._estimators = [_ThresholdEstimator() for _ in output_names]
        self._thresholds = [math.inf] * len(self._names)
        self._threshold_factor = 1.0
        self._references: Sequence[float] = ()
        self._reference_steps: dict[int, float] = {}
        self.reset()

    def reset(self) -> None:
        """Discard the half-cycles so far, and the bands until the next prediction."""
        self._detectors = [_OscillationDetector(math.inf) for _ in self._names]
        self._bands: list[list[float]] = []
        self._update_detectors()

    def set_prediction(self, prediction: Prediction) -> None:
        """Continue with the limits of ``prediction``."""
        self._thresholds, self._bands = prediction.thresholds, prediction.bands
        self._estimators, self._threshold_factor = [], 1.0
        self._update_detectors()

    def raise_thresholds(self) -> None:
        """Report only larger oscillations until the next prediction."""
        self._threshold_factor *= TOLERANCE_FACTOR
        self._update_detectors()

    def detect_oscillation(
        self, outputs: Sequence[float], references: Sequence[float], commands: Sequence[float]
    ) -> str | None:
        """Process one sample, and return the name of a signal with a sustained oscillation."""
        if self._estimators:
            for index, estimator in enumerate(self._estimators):
                self._thresholds[index] = estimator.update(outputs[index])
            self._update_detectors()
            if self._detect_reversal(references):  # The outputs may just follow a periodic one.
                self.reset()
        values = [*outputs, *commands]
        for name, detector, value in zip(self._names, self._detectors, values, strict=True):
            if detector.update(value):
                return name
        return None

    def detect_band_violation(
        self, outputs: Sequence[float], references: Sequence[float]
    ) -> str | None:
        """Return the name of an output outside its band.

        A reference outside the range that was replayed disables the bands.
        """
        for value, (low, high) in zip(references, self._bands[len(outputs) :], strict=False):
            if not low <= value <= high:
                self._bands = []
        for name, value, (low, high) in zip(self._names, outputs, self._bands, strict=False):
            if value < low or value > high:
                return name
        return None

    def _update_detectors(self) -> None:
        for detector, threshold in zip(self._detectors, self._thresholds, strict=True):
            detector.threshold = self._threshold_factor * threshold

    def _detect_reversal(self, references: Sequence[float]) -> bool:
        """Return True if a reference has changed its direction at this sample."""
        has_reversed = False
        for index, (old, new) in enumerate(zip(self._references, references, strict=False)):
            if new != old:
                has_reversed |= (new - old) * self._reference_steps.get(index, 0.0) < 0
                self._reference_steps[index] = new - old
        self._references = references
        return has_reversed
