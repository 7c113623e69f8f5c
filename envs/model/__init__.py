"""The symbolic model of a plant, its cost and its scenario, without compilation or simulation."""
