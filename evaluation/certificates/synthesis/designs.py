"""Complete gains to a design, and propose the designs around which a safe set is built."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ....agents.baselines.constant import tune_constant
from ....agents.design.coordinates import append_default_weights
from ....agents.design.settings import compute_dynamics_mask
from ....common.validation import Floats, validate_finite_array
from ....envs import CoDesignEnv, Plant
from ....envs.episode_state import EpisodeBatch
from ....envs.wrappers.scaling import TRAINING_ACCURACY
from ..exact.loop import UnsupportedError
from ..problem import ScenarioLike

SAMPLED_DESIGN_COUNT = 1024
MAX_SIMULATED_DESIGNS = 128
FASTEST_DESIGN_COUNT = 3


def parse_gains(plant: Plant, argument_name: str, values: ArrayLike) -> Floats:
    """Validate ``values`` as a design, or as its gains if no weight affects the dynamics."""
    design = append_default_weights(plant, values, is_optional=~compute_dynamics_mask(plant))
    label = f"{argument_name} ({', '.join(plant.param_names)})"
    return validate_finite_array(label, design, (len(plant.param_names),))


def propose_seed_designs(
    plant: Plant,
    scenario: ScenarioLike,
    score_stability: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Yield the best constant design, and then random stable designs by cost and by gain size.

    Args:
        score_stability: Scores rows of designs. The score is positive for a stable design; for a
            sampled loop it is the decay rate.
    """
    low, high = plant.bounds
    # Every other sample is shrunk toward small gains, which uniform sampling would miss.
    is_shrunk = np.arange(SAMPLED_DESIGN_COUNT) % 2
    shape = (SAMPLED_DESIGN_COUNT, len(low))
    shrink_factors = 10 ** (rng.uniform(-2, 0, shape) * is_shrunk[:, None])
    smallest = np.clip(0.0, low, high)
    designs = smallest + shrink_factors * (rng.uniform(low, high, shape) - smallest)
    scores = score_stability(designs)
    fastest = designs[np.argsort(-scores)[:FASTEST_DESIGN_COUNT]]
    designs = designs[scores > 0][:MAX_SIMULATED_DESIGNS]
    if not len(designs):
        raise UnsupportedError(
            f"none of {SAMPLED_DESIGN_COUNT:,} designs makes the linearised loop stable"
        )
    env = CoDesignEnv(plant, scenario=scenario)
    best = tune_constant(env, rng).params
    if score_stability(best[None])[0] > 0:
        yield best
    if plant.sample_time is not None:  # A short dwell time needs a fast decay.
        yield from fastest
    episodes = EpisodeBatch(env.simulator, [env.realise(rng, None)] * len(designs))
    cost_terms, has_failed = episodes.run_to_end(designs, TRAINING_ACCURACY)
    # Small gains saturate least, so they are the likeliest to be proved if low-cost ones are not.
    relative_sizes = np.abs(designs - smallest) / np.maximum(high - low, 1e-300)
    sort_keys = cost_terms[:, :2], relative_sizes[:, compute_dynamics_mask(plant)]
    ranks = 2 ** np.arange(len(designs).bit_length()) - 1
    indices = [np.lexsort((key.sum(axis=1), has_failed))[ranks] for key in sort_keys]
    yield from designs[list(dict.fromkeys(np.concatenate(indices)))]
