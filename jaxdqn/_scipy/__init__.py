"""`scipy_method`: a solve whose objective the host evaluates, in NumPy."""
