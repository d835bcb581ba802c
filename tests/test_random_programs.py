"""Random objectives, over many of JAX's operations, have the value and gradient that plain JAX gives them.

A solve replays its objective several times over: it lifts the constants out, maps it with the lanes last, and
gathers it into kernels. `make test-optimised` runs this with XLA's default flags.
"""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax
from support import compilations

from jaxdqn import minimize, minimize_batch


def positive(v):
    return 1 + v * v


def square_matrix(v, m):
    return (m * jnp.tanh(v)) @ m.T / v.size + 2 * jnp.eye(len(m), dtype=v.dtype)


def doubled_until_large(m):
    return lax.while_loop(lambda total: total < 9, lambda total: 2 * total, positive(m[0, 0]))


# Each takes a vector, a matrix of data with as many columns, and a Python float, and returns such a vector.
# In the first group a kernel can hold every operation.
SMALL = [
    lambda v, m, c: jnp.sin(c * v) + jnp.cos(v) * jnp.tan(jnp.tanh(v)),
    lambda v, m, c: jnp.expm1(-v * v) + jnp.log1p(v * v) - jnp.exp2(-abs(v)),
    lambda v, m, c: lax.erf(v) + lax.logistic(c * v) + lax.rsqrt(positive(v)),
    lambda v, m, c: positive(v) ** c + v**3 / positive(v) ** 2.0 + jnp.log(positive(v)),
    lambda v, m, c: jnp.sqrt(positive(v) * m[0] ** 2) + jnp.arctan2(v, positive(m[1])),
    lambda v, m, c: jnp.where(m[0] > 0, v, c * v) + jnp.clip(v, -c, c) + jnp.maximum(v, m[1]),
    lambda v, m, c: v * jnp.floor(3 * m[0]) + jnp.sign(m[1]) * jnp.round(m[2]) + jnp.ceil(m[0]) % 2,
    lambda v, m, c: v * ((jnp.int32(9 * m[0]) << 1 ^ 5) // 3 % 4).astype(v.dtype),
    lambda v, m, c: v - jnp.mean(v) + jnp.max(m * v, 0) - jnp.min(v),
    lambda v, m, c: v + jnp.prod(jnp.tanh(m * v), 0) + jnp.var(v),
    lambda v, m, c: (m @ v) @ m / v.size + v,
    lambda v, m, c: jnp.einsum("bi,bj,j->i", m, m, v) / v.size + (v @ v) / v.size,
    lambda v, m, c: jnp.outer(m[:, 0], v).T.reshape(3, -1).sum(0),
    lambda v, m, c: jnp.roll(v, 1) + v[::-1] + jnp.pad(v[1:], (1, 0), constant_values=c),
    lambda v, m, c: jnp.concatenate([v[::2], v[1::2]]) * jnp.stack([v, m[0]]).mean(0),
    lambda v, m, c: v[np.arange(v.size) * 2 % v.size] + lax.dynamic_slice(m, (1, 0), (1, v.size))[0],
    lambda v, m, c: lax.dynamic_update_slice(v, c * v[:1], (jnp.int32(m[0, 0] > 0),)),
    lambda v, m, c: jax.nn.softplus(v) + jax.nn.relu(v + m[0]) + jax.nn.gelu(v),
    lambda v, m, c: jax.nn.softmax(v) + jax.nn.logsumexp(m * v, 0),
    lambda v, m, c: lax.cond(m[0, 0] > 0, lambda: c * v, lambda: jnp.sin(v)),
    lambda v, m, c: jax.jit(jax.checkpoint(lambda u: jnp.tanh(u + c) * m[2]))(v) + v,
    lambda v, m, c: v + doubled_until_large(m) / 9,
]
OTHERS = [
    lambda v, m, c: jnp.cumsum(v) / v.size + lax.cumlogsumexp(v, reverse=True),
    lambda v, m, c: v[jnp.argsort(m[0])] + jnp.sort(v * m[1]) + lax.top_k(v * m[2], 1)[0],
    lambda v, m, c: (
        v.at[jnp.argmax(m[0])].add(c * v[0]) + jax.ops.segment_sum(v, np.arange(v.size) // 2, v.size)
    ),
    lambda v, m, c: jnp.convolve(v, m[0, :2], "same") + jnp.interp(v, jnp.linspace(-9, 9, 3), m[:, 0]),
    lambda v, m, c: jnp.fft.irfft(jnp.fft.rfft(v) * (1 + c * 1j), v.size) + abs(v + 1j),
    lambda v, m, c: (
        jsp.special.gammaln(positive(v)) + jsp.special.xlogy(m[0], positive(v)) + jsp.special.i0e(v)
    ),
    lambda v, m, c: jnp.arcsinh(v) + jnp.cosh(jnp.tanh(v)) + jnp.cbrt(positive(v)) + jsp.special.log_ndtr(v),
    lambda v, m, c: jnp.linalg.solve(square_matrix(v, m), m[:, 0]) @ m + v,
    lambda v, m, c: (
        v + jnp.linalg.cholesky(square_matrix(v, m))[1, 0] + jnp.linalg.slogdet(square_matrix(v, m))[1]
    ),
    lambda v, m, c: v * jnp.linalg.eigvalsh(square_matrix(v, m))[0],
    lambda v, m, c: lax.scan(lambda u, row: (jnp.tanh(u + c * row), None), v, m, reverse=True)[0],
    lambda v, m, c: lax.map(lambda entry: lax.switch(1, [jnp.sin, jnp.tanh], entry), v),
    lambda v, m, c: v + jax.random.normal(jax.random.key(1), v.shape, v.dtype),
]
BATCH = 5
SEEDS = 24


def random_objective(seed):
    """Return the objective of this seed, and its size. Over the seeds, every step comes up."""
    rng, steps = np.random.default_rng(seed), SMALL if seed % 3 else SMALL + OTHERS
    chosen = [SMALL[seed % len(SMALL)], *rng.choice(steps, 2)]
    if not seed % 3:
        chosen += [OTHERS[(2 * seed // 3 + shift) % len(OTHERS)] for shift in (0, 1)]
    rng.shuffle(chosen)
    numbers = rng.uniform(0.3, 1.3, len(chosen)).tolist()

    def fun(x, m):
        for step, number in zip(chosen, numbers, strict=True):
            x = jnp.arcsinh(x) if not seed % 3 else x
            x = step(x, m, number)
        return jnp.mean((x - m[0]) ** 2)

    return fun, int(rng.choice([3, 4, 7, 13, 40, 300]))


@pytest.mark.slow(unless="^1$")
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_solve_evaluates_what_plain_jax_does(seed):
    fun, n = random_objective(seed)
    dtype, rng = ("float32", "float64")[seed // 3 % 2], np.random.default_rng(seed)
    with jax.enable_x64(dtype == "float64"):
        starts, data = rng.normal(size=(BATCH, n)).astype(dtype), rng.normal(size=(BATCH, 3, n)).astype(dtype)
        plain, options = jax.jit(jax.value_and_grad(fun)), {"gtol": 0, "maxiter": 3}
        batch = minimize_batch(fun, starts, (data,), lanes=3, **options)
        minimize(fun, starts[1], (data[1],), **options)
        with compilations() as compiled:
            one = minimize(lambda x, m: fun(x, m), starts[0], (data[0],), **options)
        assert not compiled
        ends = [(one.x, one.fun, one.jac, 0), *zip(batch.x, batch.fun, batch.jac, range(BATCH), strict=True)]
        tolerance = 3000 * np.finfo(dtype).eps
        for x, value, grad, row in ends:
            (first, first_grad), (wanted, wanted_grad) = plain(starts[row], data[row]), plain(x, data[row])
            assert value < first
            np.testing.assert_allclose(value, wanted, atol=tolerance * first)
            np.testing.assert_allclose(grad, wanted_grad, tolerance, tolerance * abs(first_grad).max())
