"""Vectors, control flow, and dense and Krylov linear algebra.

Everything here takes NumPy arrays as well as JAX's. An eager solve uses that to measure its units and check
its answer on the host, with the same code that `jit` compiles, but with nothing to compile.
"""
