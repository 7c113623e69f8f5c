"""The public form of a fit's input dynamics, which generated plant files call."""

from collections.abc import Mapping, Sequence

from ....common.validation import validate_choice, validate_finite_array, validate_number
from ....envs import Plant
from ....envs.model.input_dynamics import add_identified_dynamics

RESONANCE_KEYS = ("resonance", "damping", "share")


def add_input_dynamics(plant: Plant, dynamics: Mapping[str, float], trim: Sequence[float]) -> Plant:
    """Return ``plant`` with a delay, lag, gain and resonance in series with its inputs.

    Args:
        plant: The plant without them.
        dynamics: The values, under the keys of ``Fit.unmodelled``.
        trim: For each entry of ``plant.control``, the value at which the added states start and
            from which the gain scales the input.
    """
    keys = ("delay", "lag", "gain", *RESONANCE_KEYS)
    values = {
        validate_choice("key", key, keys): validate_number(key, value)
        for key, value in dynamics.items()
    }
    if len({key in values for key in RESONANCE_KEYS}) > 1:
        raise ValueError(f"a resonance needs all of the keys {', '.join(RESONANCE_KEYS)}")
    return add_identified_dynamics(
        plant, values, validate_finite_array("trim", trim, (len(plant.control),)).tolist()
    )
