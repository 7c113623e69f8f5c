"""A plant's sampled controller as C99."""
