"""The methods, each a state machine composed from a curvature model and a way to choose a step."""
