"""Solve Perturbed Quadratic for n = 1000 to 10000 in one compiled call."""

import jax.numpy as jnp

import jaxdqn

sizes = range(1000, 10_001, 1000)
problems = [jaxdqn.problems.perturbed_quadratic(n) for n in sizes]
x0, mask = jaxdqn.pad([problem.x0 for problem in problems])

res = jaxdqn.minimize_batch(problems[0].fun, x0, (jnp.array(sizes),), mask=mask)

for n, nit, value in zip(sizes, res.nit, res.fun, strict=True):
    print(f"n = {n:5}: {nit} iterations, f = {value:.1e}")
print(f"solved: {res.success.sum()}")
