"""The two loops, the check of a minimum, batches, derivatives, stored states and the result."""
