"""Design optimisation: coordinates, scenarios, constraints, the objective and one redesign."""
