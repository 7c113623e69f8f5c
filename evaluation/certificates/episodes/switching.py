"""The jumps of V at the redesigns of an episode, and its decay between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....common.formatting import format_summary
from ....common.validation import Floats
from ....envs import Plant
from ....envs.simulation.simulator import Conditions, Simulator
from ...episodes.episode import Episode


@dataclass(frozen=True, eq=False)
class Switching:
    """Values of V, with one entry for each redesign after the first design.

    Attributes:
        time: The time of the redesign (s).
        start: V at the start of the preceding interval.
        before: V at the redesign, under the old design.
        after: V at the redesign, under the new design.
    """

    time: Floats
    start: Floats
    before: Floats
    after: Floats

    def __repr__(self) -> str:
        return format_summary(self, vars(self))

    @property
    def jumps(self) -> Floats:
        """The increase of V at each redesign."""
        return self.after - self.before

    @property
    def decays(self) -> Floats:
        """The decrease of V over the interval before each redesign."""
        return self.start - self.before

    @property
    def outweighed(self) -> NDArray[np.bool_]:
        """True where the decay is at least the jump, so that ``after`` ≤ ``start``."""
        return self.after <= self.start

    @property
    def holds(self) -> bool:
        """True if the decay outweighs the jump at every redesign."""
        return bool(self.outweighed.all())

    def __str__(self) -> str:
        if not len(self.time):
            return "The episode has no redesign, so V never jumps."
        index = np.argmax(self.jumps)
        largest = f"the largest jump is {self.jumps[index]:+.4g}, at time {self.time[index]:g}"
        jump_clause = largest if self.jumps[index] > 0 else "no redesign raises V"
        return (
            f"At {self.outweighed.sum()} of {len(self.time)} redesigns V was no higher than just "
            f"after the one before; {jump_clause}."
        )


def switching(episode: Episode, plant: Plant) -> Switching:
    """Compute V's jump at each redesign of ``episode``, and its decay since the redesign before.

    New weights change V at once. That the decay outweighs each jump is a floating-point observation
    of one trajectory, and no proof for the switched system: V can also fall because the weights
    shrink. ``Stability(outweigh_jumps=True)`` makes an agent prefer designs for which it does. If
    it has none, one is still applied.

    Args:
        episode: The record of a run.
        plant: The plant that was run. V is evaluated with its physical parameters.
    """
    recorded = episode.env["states"], episode.env["gains"] + episode.env["weights"]
    if recorded != (list(map(str, plant.states)), plant.param_names):
        raise ValueError(
            f"the episode is of {episode.env['plant']!r}, whose states or design differ from "
            f"those of {plant.name!r}"
        )
    time, params = episode.intervals.start, episode.intervals.params
    state = np.vstack([episode.samples.state[0], episode.intervals.state[:-1]])
    simulator = Simulator(plant)
    new_values, old_values = (
        simulator.evaluate_signals(Conditions(time, state, designs)).lyapunov
        for designs in (params, np.roll(params, 1, axis=0))
    )
    return Switching(
        time=time[1:], start=new_values[:-1], before=old_values[1:], after=new_values[1:]
    )
