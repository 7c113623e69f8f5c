"""The prediction-error method: the problem, its noise model and the Gauss–Newton solver."""
