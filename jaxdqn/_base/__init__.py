"""What every layer shares: the points and decisions that methods exchange, statuses, and argument checks."""
