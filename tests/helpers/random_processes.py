"""Random processes, faulty logs of them, and PID loops in SciPy that use none of the package."""

from typing import NamedTuple

import numpy as np
from scipy import signal

KINDS = ("first-order", "second-order", "integrating", "underdamped", "inverse response")


class Process(NamedTuple):
    """numerator(s)/denominator(s) after `delay` samples. The sample time is 1."""

    numerator: np.ndarray
    denominator: np.ndarray
    delay: int

    def discretize(self):
        """Return the zero-order-hold model in powers of 1/z."""
        numerator, denominator, _ = signal.cont2discrete(self[:2], 1.0)
        return np.r_[np.zeros(self.delay), numerator[0]], denominator


class Pid(NamedTuple):
    """u = kp·(b·r − y) + ki·Σe − kd·dy/dt, with the derivative filtered over `filter_time`."""

    kp: float
    ki: float
    kd: float = 0.0
    setpoint_weight: float = 1.0
    filter_time: float = 1.0
    sign: float = 1.0

    def compute_polynomials(self):
        """Return R, S and T of R·u = T·r − S·y, in powers of 1/z."""
        pole = np.exp(-1 / self.filter_time)
        difference, lag = np.array([1.0, -1.0]), np.array([1.0, -pole])
        common, integral = np.convolve(difference, lag), self.ki * np.convolve([0, 1], lag)
        derivative = self.kd * (1 - pole) * np.convolve(difference, difference)
        feedback = self.kp * common + integral + derivative
        feedforward = self.kp * self.setpoint_weight * common + integral
        return common, self.sign * feedback, self.sign * feedforward


class Loop:
    """A `Process` under a `Pid`."""

    def __init__(self, process, pid):
        self.b, self.a = process.discretize()
        self.r, self.s, self.t = pid.compute_polynomials()
        self.characteristic = np.polynomial.polynomial.polyadd(
            np.convolve(self.a, self.r), np.convolve(self.b, self.s)
        )

    @property
    def is_stable(self):
        return np.abs(np.roots(self.characteristic)).max() < 1

    @property
    def peak_sensitivity(self):
        frequencies = np.geomspace(1e-4, np.pi, 4000)
        response = signal.freqz(np.convolve(self.a, self.r), self.characteristic, frequencies)[1]
        return np.abs(response).max() if self.is_stable else np.inf

    def simulate(self, reference, load, noise=0.0):
        """Return the output and the command, for a load at the input and sensor noise."""

        def respond(first, second, values):
            values = np.broadcast_to(values, np.shape(reference))
            return signal.lfilter(np.convolve(first, second), self.characteristic, values)

        output = respond(self.b, self.t, reference) + respond(self.b, self.r, load)
        command = respond(self.a, self.t, reference) - respond(self.b, self.s, load)
        return output - respond(self.b, self.s, noise), command - respond(self.a, self.s, noise)


def read_pid(plant, gains):
    """Return the `Pid` of a `dead_time_plant` with these gains."""
    filter_time = -1 / float(plant.dynamics[-1].diff(plant.states[-1])) if "kd" in gains else 1.0
    sign = np.sign(plant.physical[plant.physical_index("K")])
    return Pid(**gains, filter_time=filter_time, sign=sign)


def sample_process(kind, rng):
    """Return a process of this kind, with a gain of either sign."""
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    lag, delay = rng.uniform(8, 40), int(rng.integers(1, 9))
    two_lags = np.polymul([lag, 1], [lag * rng.uniform(0.2, 0.8), 1])
    numerator, denominator = {
        "first-order": ([1], [lag, 1]),
        "second-order": ([1], two_lags),
        "integrating": ([1], np.polymul([lag, 0], [lag * rng.uniform(0.02, 0.3), 1])),
        "underdamped": ([1], [(lag / 3) ** 2, 2 * rng.uniform(0.15, 0.7) * lag / 3, 1]),
        "inverse response": ([-lag * rng.uniform(0.2, 0.8), 1], two_lags),
    }[kind]
    return Process(gain * np.array(numerator, float), np.array(denominator, float), delay)


def record_log(process, rng, has_feedback, row_count=700):
    """Return a log with 1% noise, 1% outliers and two gaps, in open loop or under a mild PI."""
    steps = np.r_[np.zeros(30), rng.uniform(-1, 1, 8).repeat(row_count // 8)][:row_count]
    if has_feedback:
        sign = np.sign(process.numerator[-1])
        pids = (Pid(kp, kp / 60, sign=sign) for kp in np.geomspace(100, 1e-3, 60))
        loops = (Loop(process, pid) for pid in pids)
        loop = next(loop for loop in loops if loop.peak_sensitivity < 1.8)
        noise = 0.01 * np.std(steps) * rng.standard_normal(row_count)
        output, command = loop.simulate(steps, 0.0, noise)
    else:
        command, output = steps, signal.lfilter(*process.discretize(), steps)
        noise = 0.01 * np.std(output) * rng.standard_normal(row_count)
    measured = 20 + output + noise
    outliers = rng.choice(row_count, row_count // 100, replace=False)
    measured[outliers] += np.ptp(output) * rng.uniform(-5, 5, len(outliers))
    is_logged = np.ones(row_count, bool)
    for first in rng.integers(50, row_count - 50, 2):
        is_logged[first : first + rng.integers(3, 20)] = False
    log = {"time": np.arange(float(row_count)), "u": 5 + command, "y": measured}
    log |= {"r": 20 + steps} if has_feedback else {}
    return {name: values[is_logged] for name, values in log.items()}
