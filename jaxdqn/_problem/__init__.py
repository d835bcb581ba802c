"""From a user's arguments to one vector, an evaluator of the objective, and the region that x may lie in."""
