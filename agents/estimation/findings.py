"""Messages that report statistically significant unmodelled input dynamics."""

from ...envs.model.display import TIME_UNITS
from .belief import Belief

MIN_Z_SCORE = 4.0  # standard deviations from which an estimate is significant
MAX_NIS_FOR_GAIN = 1.5  # At a larger NIS, the gain estimate absorbs other model errors.
MIN_REPORTED_LAG = 0.2  # samples
MIN_REPORTED_GAIN_ERROR = 0.1  # distance of the input gain from 1


def format_duration(time: float, unit: str) -> str:
    """Format `time`, given in `unit`; in milliseconds if it is below one second."""
    seconds = time * TIME_UNITS[unit]
    return f"{1e3 * seconds:.3g} ms" if unit and seconds < 1 else f"{time:.3g} {unit}".strip()


def describe_input_dynamics(belief: Belief) -> dict[str, str]:
    """Return a message for each significant estimate, under "lag", "gain" or "resonance"."""
    messages, plant = {}, belief.model.plant
    latest = {name: rows[-1, 1:] for name, rows in belief.estimates.items()}
    lag, lag_std = latest.get("extra lag", (0, 0))
    gain, gain_std = latest.get("loop gain", (1, 0))
    if lag > max(MIN_Z_SCORE * lag_std, MIN_REPORTED_LAG * (plant.sample_time or 0.0)):
        duration = format_duration(lag, plant.display.time_unit)
        messages["lag"] = f"Unmodelled input delay and lag: about {duration}."
    is_gain_significant = abs(gain - 1) > max(MIN_Z_SCORE * gain_std, MIN_REPORTED_GAIN_ERROR)
    if is_gain_significant and belief.nis < MAX_NIS_FOR_GAIN:
        messages["gain"] = f"Unmodelled input gain: about {gain:.2g} times the model's."
    if "resonance" in latest:
        messages["resonance"] = f"Unmodelled resonance at about {latest['resonance'][0]:.3g} Hz."
    return messages


def list_new_findings(before: Belief, after: Belief) -> list[str]:
    """Return the messages for estimates that are significant in `after` but not in `before`."""
    reported = describe_input_dynamics(before)
    return [text for topic, text in describe_input_dynamics(after).items() if topic not in reported]
