"""Sum-of-squares (SOS) proofs: found in floating point, and checked in exact arithmetic."""
