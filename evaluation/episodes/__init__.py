"""Run an episode, record it and plot it."""
