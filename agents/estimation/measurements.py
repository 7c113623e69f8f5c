"""The data that a controller has collected since the last redesign."""

from typing import NamedTuple

from ...common.validation import Floats


class Measurements(NamedTuple):
    """The measured outputs and applied inputs of one interval.

    Attributes:
        time: Increasing measurement times, shape (row_count,). The last is the current time.
        outputs: Shape (row_count, output_count); NaN is a missing measurement.
        noise_std: The standard deviation of each entry of `outputs`.
        design: The design applied during the interval; None before the first one.
        commands: The commands of a digital control law, if the rows before the last are all of
            its samples.
        controller_state: The controller's current states; given together with `commands`.
        memory: The current delay state of a digital controller, if known.
    """

    time: Floats
    outputs: Floats
    noise_std: Floats
    design: Floats | None = None
    commands: Floats | None = None
    controller_state: Floats | None = None
    memory: Floats | None = None
