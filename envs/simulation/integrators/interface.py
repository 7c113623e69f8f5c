"""What the compiled integrator and its callers agree on.

A row holds the start and end time, the steps already spent, the place of its noise, the state, the
design, the physical parameters, the disturbance and the memory. A result holds the final state, the
cost terms, the status, the time reached, the steps, the memory and any log: each sample's outputs
and commands. The noise follows the references in their table, where rows can share it: each
sample's sensor noise, then each one's process noise.
"""

from typing import NamedTuple

STATE_LIMIT = 1e12
COST_TERM_COUNT = 5  # the integrals: error, effort, decay, positivity, constraint
SUCCESS, DIVERGED, STEP_LIMIT_REACHED, COST_CUTOFF_REACHED = range(4)
STIFF = 4  # never seen by callers: the row is handed to the implicit method
ROW_HEADER_SIZE = 4
RESULT_TRAILER_SIZE = (
    4  # after the integrals: the cost at the equilibrium, the status, the time, the steps
)


class KernelJob(NamedTuple):
    """The settings of one call, which the kernel reads as an array of doubles.

    After them comes each state's own scale, as a share of ``scale``.

    Attributes:
        taken: Counts the rows that threads have taken.
        rows: How many there are.
        width: The length of a row.
        noisy: For how many samples a row has sensor noise.
        gusty: For how many it has process noise.
        segments: Rows in the references' table.
        scale: The typical size of the state.
        tolerance: The error's norm that must be resolved; infinite if there is none.
        interval: The plant's redesign interval.
        period: Its sample time.
        ideal: Whether ``evaluate`` ignores the sampling.
        samples: Evenly spaced points to keep.
        trapezoid: Whether the cost is their trapezoid sum, and they are not kept.
        signals: Whether the loop's signals are kept beside each point's state.
        logged: For how many samples a result has a log.
        order: That of the method to use, among the kernel's.
        stiffness_step_limit: A row is stiff if stability alone would force this many more steps.
        first_step: The share of a row's span that is tried first.
    """

    taken: float
    rows: float
    width: float
    noisy: float
    gusty: float
    segments: float
    scale: float
    tolerance: float
    interval: float
    period: float
    ideal: float = 0
    samples: float = 0
    trapezoid: float = 0
    signals: float = 0
    logged: float = 0
    order: float = 0
    rtol: float = 0
    max_steps: float = 0
    ceiling: float = 0
    stiffness_step_limit: float = 0
    first_step: float = 0
