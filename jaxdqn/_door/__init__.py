"""Pytrees end here: this package checks a user's problem and restates it over one vector."""
