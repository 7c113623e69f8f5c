"""Unmodelled input dynamics between a sampled control law and its plant, as one discrete filter.

The filter has six parameters: a delay and a first-order lag in samples, the logarithm of a gain,
and for a resonance 1 + r·s² / (s² + 2ζωs + ω²) the residue r, log ω in radians per sample, and
log ζ. Its output is the mean, over each sample, of the response to the zero-order-hold commands.
"""

import numpy as np

from ...common.validation import Floats

MAX_DELAY = 12  # samples
ORDER = MAX_DELAY + 3
IDENTITY = np.array([0, 0, 0, 0, np.log(0.5), np.log(0.05)])  # The output equals the input.
LOWER_BOUNDS = np.array([0, 0, np.log(0.25), -1.5, np.log(0.02), np.log(0.003)])
UPPER_BOUNDS = np.array([MAX_DELAY, 50, np.log(4), 10, np.log(2.8), np.log(0.7)])
PRIOR_STD = np.array([0.5, 0.5, 0.1, 0, 0, 0])
RESONANCE_PRIOR_STD = np.array([0, 0, 0, 1, 0.3, 1])  # added when a resonance is hypothesised
MAX_STEP = np.array([1.5, 6, 1, 1, 0.1, 1])  # trust-region radius of one linearisation
LOG_FREQUENCY_OFFSETS = (0, -0.07, 0.07, -0.2, 0.2, -0.4, 0.4)  # from the spectral peak


def propose_resonances(innovations: Floats) -> Floats:
    """Return initial values of (r, log ω, log ζ) around the innovations' spectral peak.

    The residue r is zero, so the first Gauss–Newton step estimates r alone, in which the model is
    linear. `innovations` has shape (step_count, output_count), and the result (7, 3).
    """
    fft_length = 8 * len(innovations)
    frequencies = 2 * np.pi * np.fft.rfftfreq(fft_length)
    spectrum = np.fft.rfft(np.diff(innovations, axis=0), fft_length, axis=0)
    power = (np.abs(spectrum) ** 2).sum(axis=1)
    frequency_bounds = np.exp([LOWER_BOUNDS[-2], UPPER_BOUNDS[-2]])
    log_peak = np.log(frequencies[power.argmax()].clip(*frequency_bounds))
    candidates = [(0.0, log_peak + offset, IDENTITY[-1]) for offset in LOG_FREQUENCY_OFFSETS]
    return np.clip(candidates, LOWER_BOUNDS[-3:], UPPER_BOUNDS[-3:])


def build_transfer_function(parameters: Floats) -> tuple[Floats, Floats]:
    """Return the numerator and denominator, in powers of 1/z, for the six `parameters`."""
    delay, lag, log_gain, residue, log_frequency, log_damping = parameters
    delay_taps = np.maximum(1 - np.abs(np.arange(MAX_DELAY + 1) - delay), 0.0)

    lag_pole = np.exp(-1 / max(lag, 1e-9))
    mean_decay = lag * (1 - lag_pole)  # the mean of exp(−t / lag) over one sample
    lag_numerator = [1 - mean_decay, mean_decay - lag_pole]

    radius, angle = np.exp(-np.exp(log_frequency + log_damping)), np.exp(log_frequency)
    resonance_denominator = np.array([1, -2 * radius * np.cos(angle), radius**2])
    resonance_term = residue * radius * np.sin(angle) / angle * np.array([1, -2, 1])
    resonance_numerator = resonance_denominator + resonance_term

    numerator = np.convolve(np.convolve(delay_taps, lag_numerator), resonance_numerator)
    return np.exp(log_gain) * numerator, np.convolve([1, -lag_pole], resonance_denominator)


def filter_commands(
    transfer_function: tuple[Floats, Floats], commands: Floats
) -> tuple[Floats, Floats]:
    """Filter `commands`, shape (sample_count, input_count), from a zero initial state.

    Returns the filtered commands, and the final filter state: `ORDER` entries per input.
    """
    from scipy.signal import lfilter  # It is slow to import, and continuous loops never need it.

    initial_state = np.zeros((ORDER, commands.shape[1]))
    filtered, final_state = lfilter(*transfer_function, commands, axis=0, zi=initial_state)
    return filtered, final_state.T.ravel()
