"""SAC and TD3 with critics that learn the logarithm of the cost-to-go.

The cost-to-go of a failure, a transient and a settled loop differ by many orders of magnitude.
Failures dominate the loss of a critic on a linear scale, and its error then exceeds the
differences between good designs.
"""

from typing import Any, NamedTuple

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import polyak_update
from torch import Tensor

from ....envs.wrappers.centering import EXPLORATION_STD
from ....envs.wrappers.scaling import LINEAR_EPISODES
from ..algorithms import OFF_POLICY_REWARD_GAIN
from .common_random_numbers import GROUP_SIZE

TYPICAL_EPISODE_COST = OFF_POLICY_REWARD_GAIN / LINEAR_EPISODES  # scaled, under a good design
COST_FLOOR = 0.01 * TYPICAL_EPISODE_COST  # the value function is linear in costs below this
_MIN_VALUE = -20.0
_HUBER_THRESHOLD = 0.1  # a relative error of about 10% in the cost-to-go
_MEAN_RESAMPLED_COUNT = 0.3  # the mean number of uniformly resampled components of an action
_SATURATION_WEIGHT = 0.005  # on TD3's squared outputs before the tanh

# The remaining constants apply only with a warm start.
_RESAMPLING_RADIUS = 3 * EXPLORATION_STD
_CRITIC_WARMUP_UPDATES = 100
_ACTOR_LEARNING_RATE_RATIO = 0.2  # a faster actor exploits the critics' errors
_ACTION_PENALTY_WEIGHT = 0.02  # the critics have no data far from the warm start
_GROUP_MEAN_ERROR_WEIGHT = 0.2  # a group's mean error is mostly scenario noise


class ReplayBatch(NamedTuple):
    """Transitions from the replay buffer, one in each row.

    ``costs`` and ``discounts`` have shape (batch_size, 1). The discount is 0 at a terminal state.
    """

    observations: Tensor
    actions: Tensor
    costs: Tensor
    next_observations: Tensor
    discounts: Tensor


def compute_target_values(costs: Tensor, discounts: Tensor, next_values: Tensor) -> Tensor:
    """Apply the Bellman backup to values of the form −log(1 + cost-to-go / `COST_FLOOR`)."""
    next_cost_to_go = torch.expm1(-next_values.clamp(_MIN_VALUE, 0.0))
    return -torch.log1p(costs / COST_FLOOR + discounts * next_cost_to_go)


def sample_replay_batches(
    buffer: Any, gamma: float, batch_count: int, batch_size: int, group_size: int = 1
) -> list[ReplayBatch]:
    """Sample batches from an equal mixture of a uniform and a cost-proportional distribution.

    The first interval can hold most of an episode's cost, and uniform sampling rarely selects it.

    Args:
        buffer: A Stable-Baselines3 ``ReplayBuffer``.
        gamma: The discount factor.
        batch_count: The number of batches.
        batch_size: The number of transitions in each.
        group_size: Each draw selects the simultaneous transitions of this many environments.
    """
    costs = -buffer.rewards[: buffer.size()].ravel()
    priorities = np.minimum(costs, TYPICAL_EPISODE_COST, dtype=float)
    cumulative_weights = np.cumsum(priorities + priorities.mean() + np.finfo(float).tiny)
    quantiles = torch.rand(batch_count, batch_size // group_size, 1, dtype=torch.float64).numpy()
    drawn_indices = cumulative_weights.searchsorted(cumulative_weights[-1] * quantiles)
    group_starts = drawn_indices // group_size * group_size
    flat_indices = (group_starts + np.arange(group_size)).reshape(batch_count, -1)
    indices = np.divmod(flat_indices, buffer.n_envs)
    is_terminal = buffer.dones[indices] * (1 - buffer.timeouts[indices])
    observations = torch.from_numpy(buffer.observations[indices])
    actions = torch.from_numpy(buffer.actions[indices])
    batch_costs = torch.from_numpy(costs[flat_indices, None])
    next_observations = torch.from_numpy(buffer.next_observations[indices])
    discounts = torch.from_numpy((gamma * (1 - is_terminal))[..., None])
    return list(map(ReplayBatch, observations, actions, batch_costs, next_observations, discounts))


def _take_gradient_step(network: Any, loss: Tensor) -> None:
    network.optimizer.zero_grad()
    loss.backward(inputs=network.optimizer.param_groups[0]["params"])
    network.optimizer.step()


def _compute_huber_loss(errors: Tensor) -> Tensor:
    # The cost jumps at the stability boundary, and a squared loss would bias the values near it.
    zeros = torch.zeros_like(errors)
    return torch.nn.functional.smooth_l1_loss(errors, zeros, beta=_HUBER_THRESHOLD)


class _LogCostAlgorithm(OffPolicyAlgorithm):
    """The critic update and the exploration that `SAC` and `TD3` share.

    Some action components are resampled uniformly, so that the critics cover the action space.

    Attributes:
        is_centered: Whether the action 0 is a warm start. Exploration then stays near it, and has
            no initial phase of random actions.
    """

    is_centered = False
    actor: Any
    critic: Any
    critic_target: Any

    def _sample_batches(self, batch_count: int, batch_size: int) -> list[ReplayBatch]:
        group_size = GROUP_SIZE if self.is_centered else 1
        return sample_replay_batches(
            self.replay_buffer, self.gamma, batch_count, batch_size, group_size
        )

    def _set_learning_rates(self) -> None:
        self._update_learning_rate([self.actor.optimizer, self.critic.optimizer])
        if self.is_centered:
            self.actor.optimizer.param_groups[0]["lr"] *= _ACTOR_LEARNING_RATE_RATIO

    def _is_actor_update_due(self, period: int) -> bool:
        warmup_updates = _CRITIC_WARMUP_UPDATES if self.is_centered else 0
        return self._n_updates % period == 0 and self._n_updates > warmup_updates

    def _scale_critic_actions(self, actions: Tensor) -> Tensor:
        """Scale small actions to unit size; hundreds of other inputs would dominate them."""
        return actions / EXPLORATION_STD if self.is_centered else actions

    def _compute_action_penalty(self, actions: Tensor) -> Tensor:
        weight = _ACTION_PENALTY_WEIGHT if self.is_centered else 0.0
        return weight * actions.square().sum(dim=1).mean()

    def _update_critics(self, batch: ReplayBatch, next_actions: Tensor) -> None:
        """Take one gradient step of clipped double Q-learning."""
        with torch.no_grad():
            next_actions = self._scale_critic_actions(next_actions)
            next_values = torch.minimum(*self.critic_target(batch.next_observations, next_actions))
            targets = compute_target_values(batch.costs, batch.discounts, next_values)
        actions = self._scale_critic_actions(batch.actions)
        errors = torch.cat(self.critic(batch.observations, actions), dim=1) - targets
        if self.is_centered:
            errors = errors.reshape(-1, GROUP_SIZE, errors.shape[1])
            group_means = errors.mean(dim=1, keepdim=True)
            within_group_loss = _compute_huber_loss(errors - group_means)
            loss = within_group_loss + _GROUP_MEAN_ERROR_WEIGHT * _compute_huber_loss(group_means)
        else:
            loss = _compute_huber_loss(errors)
        _take_gradient_step(self.critic, loss)

    def _sample_action(self, learning_starts: int, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        random_step_count = 0 if self.is_centered else learning_starts
        radius = _RESAMPLING_RADIUS if self.is_centered else 1.0
        actions, _ = super()._sample_action(random_step_count, *args, **kwargs)
        selection_draws, value_draws = torch.rand(2, *actions.shape).numpy()
        is_resampled = selection_draws < _MEAN_RESAMPLED_COUNT / actions.shape[1]
        actions = np.where(is_resampled, radius * (2 * value_draws - 1), actions)
        return actions, actions  # The action space is [−1, 1], so the buffer needs no rescaling.


class SAC(_LogCostAlgorithm, stable_baselines3.SAC):
    """Soft actor-critic with a fixed entropy coefficient, which enters only the actor loss.

    As in TD3, the actor and the target networks are updated every ``target_update_interval`` steps.
    """

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        """Update the critics and the actor from the replay buffer."""
        self._set_learning_rates()
        for batch in self._sample_batches(gradient_steps, batch_size):
            self._n_updates += 1
            with torch.no_grad():
                next_actions = self.actor(batch.next_observations)
            self._update_critics(batch, next_actions)
            if self._is_actor_update_due(self.target_update_interval):
                self._update_actor(batch.observations)
            if self._n_updates % self.target_update_interval == 0:
                polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)

    def _update_actor(self, observations: Tensor) -> None:
        actions, log_density = self.actor.action_log_prob(observations)
        values = torch.minimum(*self.critic(observations, self._scale_critic_actions(actions)))
        entropy_penalty = self.ent_coef_tensor * log_density.mean()
        penalty = entropy_penalty + self._compute_action_penalty(actions)
        _take_gradient_step(self.actor, penalty - values.mean())


class TD3(_LogCostAlgorithm, stable_baselines3.TD3):
    """TD3 with a penalty against saturating the actor's tanh, where its gradient vanishes."""

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Update the critics and the actor from the replay buffer."""
        self._set_learning_rates()
        for batch in self._sample_batches(gradient_steps, batch_size):
            self._n_updates += 1
            with torch.no_grad():
                noise = self.target_policy_noise * torch.randn_like(batch.actions)
                noise = noise.clamp(-self.target_noise_clip, self.target_noise_clip)
                next_actions = (self.actor_target(batch.next_observations) + noise).clamp(-1, 1)
            self._update_critics(batch, next_actions)
            if self._is_actor_update_due(self.policy_delay):
                self._update_actor(batch.observations)
            if self._n_updates % self.policy_delay == 0:
                polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)
                polyak_update(self.actor.parameters(), self.actor_target.parameters(), self.tau)

    def _update_actor(self, observations: Tensor) -> None:
        preactivations = self.actor.mu[:-1](observations)
        actions = self._scale_critic_actions(preactivations.tanh())
        values = self.critic.q1_forward(observations, actions)
        saturation_penalty = _SATURATION_WEIGHT * preactivations.square().mean()
        penalty = saturation_penalty + self._compute_action_penalty(preactivations)
        _take_gradient_step(self.actor, penalty - values.mean())
