"""A solve whose objective the host evaluates, as for SciPy."""
