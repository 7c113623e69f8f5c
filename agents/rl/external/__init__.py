"""Policies that were trained elsewhere. Only reading a Stable-Baselines3 file loads torch."""
