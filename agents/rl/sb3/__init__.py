"""Training on Stable-Baselines3, which the ``rl`` extra installs."""
