"""The default stopping test: measure the curvature at a point, and try the steps that it suggests."""
