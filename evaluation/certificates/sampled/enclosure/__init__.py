"""Rigorous enclosures of a sampled loop's motion over one sample."""
