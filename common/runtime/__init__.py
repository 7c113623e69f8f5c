"""Process-level services: the cache directory, compilation, locks, threads and workers."""
