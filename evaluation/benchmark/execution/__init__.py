"""Planning, running and resuming a benchmark, locally or on a cluster."""
