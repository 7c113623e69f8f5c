"""The base classes of the model-based agents, which estimate the plant from measurements."""
