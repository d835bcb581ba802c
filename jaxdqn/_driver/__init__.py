"""The loop that every front end shares, and its tests for when to stop."""
