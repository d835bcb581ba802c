"""What follows from the curvature at a minimum: covariances, and the derivatives of a solution."""
