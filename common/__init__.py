"""Utilities that know no plant: validation, serialization, progress, plugins, I/O and runtime."""
