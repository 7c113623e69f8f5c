"""The back end for sampled loops: V decreases at the samples, and the state is bounded between."""
