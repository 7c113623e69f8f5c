"""A multilayer perceptron in NumPy, so that inference needs neither torch nor a pickle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.validation import Floats, validate_choice, validate_finite_array

ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0.0),
    "clip": lambda values: np.clip(values, -1.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Layer:
    """The dense layer ``activation(weight @ x + bias)``.

    Attributes:
        weight: Shape (output_size, input_size).
        bias: Shape (output_size,).
        activation: A key of `ACTIVATIONS`.
    """

    weight: Floats
    bias: Floats
    activation: str


def evaluate_network(layers: Sequence[Layer], inputs: Floats) -> Floats:
    """Map ``inputs``, shape (..., input_size), to outputs of shape (..., output_size)."""
    values = inputs
    for layer in layers:
        values = ACTIVATIONS[layer.activation](values @ layer.weight.T + layer.bias)
    return values


def parse_layers(
    entries: Sequence[Mapping[str, Any]], input_size: int, output_size: int
) -> list[Layer]:
    """Build layers from stored ``entries``, checking that they map between the given sizes."""
    layers, size = [], input_size
    for entry in entries:
        weight = validate_finite_array("a layer's weight", entry["weight"], (None, size))
        size = len(weight)
        bias = validate_finite_array("a layer's bias", entry["bias"], (size,))
        layers.append(
            Layer(weight, bias, validate_choice("activation", entry["activation"], ACTIVATIONS))
        )
    if not layers:
        raise ValueError("the network has no layers")
    if size != output_size:
        raise ValueError(f"the network has {size} outputs, but the action has {output_size}")
    return layers
