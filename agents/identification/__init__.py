"""System identification from whole records: `fit` takes logs, and `identify_model` takes arrays."""
