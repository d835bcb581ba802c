"""The default stopping test: measure the curvature at a point, and try the steps that it suggests.

`check.py` gives the derivation. The code takes NumPy arrays in an eager call, and JAX's under `jit`.
"""
