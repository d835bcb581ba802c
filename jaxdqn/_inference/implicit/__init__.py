"""Derivatives of a solution, by the implicit function theorem: H·dx = −∂g/∂θ·dθ.

θ stands for the data that move. Where JAX cannot differentiate the gradient g, differences of it do.
"""
