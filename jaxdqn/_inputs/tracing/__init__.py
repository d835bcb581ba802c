"""Trace the objective on each call, and reuse a compiled solve when only its constants differ."""
