"""The scenarios on which designs are simulated: sampled from a belief, or replayed from logs."""
