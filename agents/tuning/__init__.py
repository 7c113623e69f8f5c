"""Tuning of real loops: online with `Tuner`, and from logs with `advise`."""
