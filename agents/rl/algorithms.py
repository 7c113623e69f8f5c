"""The hyperparameters of each RL algorithm, which are the same for every plant."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ...envs.wrappers.centering import EXPLORATION_STD


@dataclass(frozen=True)
class Algorithm:
    """The hyperparameters of a Stable-Baselines3 algorithm.

    They apply when the actions span the full parameter ranges. `near_start` returns those for a
    warm start, where the actions are centred on a design such as the tuned constant. Each network
    has two hidden layers of 64 units.

    The algorithms differ from the library's stock implementations:

    - Groups of eight environments use common random numbers: they have the same initial states,
      faults and noise, so only the actions differ within a group.
    - PPO subtracts a leave-one-out group baseline from each advantage. At each stage it reduces
      its exploration noise and rescales its rewards, since the returns shrink by a factor of 1,000
      once episodes stop failing.
    - The critics of SAC and TD3 learn the logarithm of the cost-to-go with a Huber loss, so that
      failures do not dominate the fit. Half of each batch is sampled in proportion to the cost,
      from the last 16,384 steps. About one action in four has a uniformly resampled component.
    - SAC's entropy coefficient is fixed and enters only the actor loss, and its actor is updated
      at every second gradient step. A small penalty keeps TD3's tanh output from saturating.
    - With a warm start, all use a smaller discount factor. The critics of SAC and TD3 learn mainly
      from differences within a group. Their actors have a lower learning rate and a small
      quadratic action penalty.

    Attributes:
        steps: The default budget, in steps summed over all environments.
        num_envs: The number of parallel environments.
        rollout: The number of steps of each environment between updates.
        learning_rate: The initial learning rate; it decays linearly from stage to stage.
        options: Further keyword arguments of the algorithm's class.
        policy: The algorithm's ``policy_kwargs``.
        action_noise: The standard deviation of a deterministic policy's exploration noise.
        last_log_std: The final value of the linearly decaying bound on PPO's log standard
            deviation.
        reward_gain: A factor on the scaled reward. PPO adapts it from stage to stage.
        earlier_steps: The default budgets of earlier releases. A stored run with such a budget
            resumes without an explicit ``steps``.
        centred: The fields that a warm start overrides.
    """

    steps: int
    num_envs: int
    rollout: int
    learning_rate: float
    options: Mapping[str, Any]
    policy: Mapping[str, Any]
    action_noise: float = 0.0
    last_log_std: float = 0.0
    reward_gain: float = 1.0
    earlier_steps: tuple[int, ...] = ()
    centred: Mapping[str, Any] = field(default_factory=dict)

    def near_start(self) -> "Algorithm":
        """Return the hyperparameters for a run with a warm start."""
        return replace(self, **self.centred)

    @property
    def batch(self) -> int:
        """The total number of steps between updates. Budgets are rounded up to a multiple of it."""
        return self.num_envs * self.rollout


OFF_POLICY_REWARD_GAIN = 10.0
_NETWORK_OPTIONS = {"net_arch": [64, 64]}
_OFF_POLICY_OPTIONS = {
    "gamma": 0.99,
    "tau": 0.05,
    "batch_size": 128,
    "gradient_steps": 2,
    "learning_starts": 1024,
}
# Near a good design, an action's effect on the cost is below the variance of a long-horizon return.
_CENTERED_OFF_POLICY_OPTIONS = _OFF_POLICY_OPTIONS | {
    "gamma": 0.6,
    "gradient_steps": 4,
    "batch_size": 256,
}

_PPO = Algorithm(
    steps=143_360,
    num_envs=64,
    rollout=16,
    learning_rate=2e-3,
    options={"gamma": 0.99, "gae_lambda": 0.8, "batch_size": 256, "n_epochs": 6},
    policy=_NETWORK_OPTIONS | {"log_std_init": -0.4},
    last_log_std=-3.0,
    centred={
        "steps": 32_768,
        "rollout": 8,
        "learning_rate": 1e-3,
        "options": {"gamma": 0.95, "gae_lambda": 0.5, "batch_size": 256, "n_epochs": 6},
    },
)

ALGORITHMS = {
    "ppo": _PPO,
    "sac": Algorithm(
        steps=64_000,
        num_envs=32,
        rollout=1,
        learning_rate=2e-3,
        options=_OFF_POLICY_OPTIONS | {"ent_coef": 0.01, "target_update_interval": 2},
        policy=_NETWORK_OPTIONS,
        reward_gain=OFF_POLICY_REWARD_GAIN,
        earlier_steps=(96_000,),
        centred={
            "steps": 20_480,
            "learning_rate": 1e-3,
            "options": _CENTERED_OFF_POLICY_OPTIONS
            | {"ent_coef": 0.001, "target_update_interval": 2},
        },
    ),
    "td3": Algorithm(
        steps=64_000,
        num_envs=32,
        rollout=1,
        learning_rate=2e-3,
        options=_OFF_POLICY_OPTIONS | {"target_policy_noise": 0.05, "target_noise_clip": 0.1},
        policy=_NETWORK_OPTIONS,
        action_noise=0.2,
        reward_gain=OFF_POLICY_REWARD_GAIN,
        earlier_steps=(160_000,),
        centred={
            "steps": 20_480,
            "learning_rate": 1e-3,
            "options": _CENTERED_OFF_POLICY_OPTIONS
            | {"target_policy_noise": 0.02, "target_noise_clip": 0.05},
            "action_noise": EXPLORATION_STD,
        },
    ),
    "imitation": _PPO,
}


def get_hyperparameters(algo: str, is_centered: bool) -> Algorithm:
    """Return the hyperparameters of ``algo``; those for a warm start if ``is_centered``."""
    return ALGORITHMS[algo].near_start() if is_centered else ALGORITHMS[algo]
