"""Expand a proved box of gains face by face, with an adaptive step for each face."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....common.validation import Floats
from ....envs import SafeSet
from ..exact.loop import ProofBudget, UnsupportedError

STEP_REDUCTION = 3.0  # after a failed move
# The unit of a step is the gain's magnitude, but at least its range divided by this number.
RANGE_DIVISOR = 50


class BoxProof(Protocol):
    """A back end's proof for a box of designs."""

    @property
    def box(self) -> Floats:
        """The lowest and the highest design, shape (2, design_size)."""

    def try_box(self, box: Floats, budget: ProofBudget) -> "BoxProof | None":
        """Prove ``box`` from this proof, or return None. `UnsupportedError` ends the expansion."""

    def build_safe_set(self, budget: ProofBudget) -> SafeSet:
        """Return the safe set of this box."""


@dataclass(frozen=True)
class ExpansionSchedule:
    """The order and the step sizes of the moves.

    Attributes:
        initial_step: The first step of each move, relative to the gain's magnitude.
        step_growth: The factor on the step after a proved move.
        joint_move_count: The number of initial moves of all faces together.
        round_count: The number of later rounds, in each of which every face moves once.
        groups_faces_by_gain: Move both faces of one gain in succession, instead of all lower faces
            and then all upper ones.
        adapts_to_clipping: Adapt the step that remained after clipping to the plant's ranges,
            instead of the requested one.
    """

    initial_step: float
    step_growth: float
    joint_move_count: int
    round_count: int
    groups_faces_by_gain: bool
    adapts_to_clipping: bool


CONTINUOUS_SCHEDULE = ExpansionSchedule(
    initial_step=1 / 4,
    step_growth=3.0,
    joint_move_count=0,
    round_count=6,
    groups_faces_by_gain=True,
    adapts_to_clipping=True,
)
SAMPLED_SCHEDULE = ExpansionSchedule(
    initial_step=1 / 12,
    step_growth=2.0,
    joint_move_count=3,
    round_count=4,
    groups_faces_by_gain=False,
    adapts_to_clipping=False,
)


def expand_box(
    proof: BoxProof, bounds: Floats, schedule: ExpansionSchedule, budget: ProofBudget
) -> BoxProof:
    """Return the largest box proved. Faces move in turn, so that none takes the whole margin.

    Args:
        bounds: The plant's lowest and highest design, shape (2, design_size).
    """
    shape, face_count = bounds.shape, bounds.size
    units = np.maximum(np.abs(proof.box[0]), np.ptp(bounds, axis=0) / RANGE_DIVISOR)
    outward = schedule.initial_step * units * [[-1], [1]]
    # There is one displacement for each face, and a last one for all faces together.
    displacements = [*(outward * face.reshape(shape) for face in np.eye(face_count)), outward]
    faces = (
        np.arange(face_count).reshape(shape).ravel("F" if schedule.groups_faces_by_gain else "C")
    )
    moves = [face_count] * schedule.joint_move_count + faces.tolist() * schedule.round_count
    with suppress(UnsupportedError):
        for move in moves:
            box, displacement = proof.box, displacements[move]
            larger_box = (box + displacement).clip(*bounds)
            if np.array_equal(larger_box, box):
                continue
            if schedule.adapts_to_clipping:
                displacement = larger_box - box
            if larger := proof.try_box(larger_box, budget):
                proof, displacements[move] = larger, displacement * schedule.step_growth
            else:
                displacements[move] = displacement / STEP_REDUCTION
    return proof
