"""What `method="auto"` picks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, bowl, close

import jaxdqn
from jaxdqn import minimize, minimize_batch


def squares(x, design):
    return jnp.sum((design @ x - 1) ** 2)


def chosen(solve, *inputs):
    """Return the method that the state names, without solving."""
    state = jax.eval_shape(lambda *inputs: solve(*inputs).state, *inputs)
    return next(key for key in state if key.startswith("format")).partition("__")[2]


def blank(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def fit(x, design):
    return minimize(squares, x, (design,), gtol=1)


@pytest.mark.parametrize(
    ("n", "rows", "method"),
    [
        (200, 1, "bfgs"),
        (200, 10**5, "bfgs"),
        (201, 1, "diagonal-lbfgs"),
        (1000, 1000, "diagonal-lbfgs"),
        (1000, 5000, "broyden"),
        (10_000, 10**6, "diagonal-lbfgs"),
    ],
)
def test_size_cost_and_memory_decide(n, rows, method):
    assert chosen(fit, blank(n), blank(rows, n)) == method


def looped(x, data):
    return jax.lax.while_loop(lambda z: z[0] < 1, lambda z: data @ z, x)[0], x


COSTS = {
    "a scan": (lambda x, data: jax.lax.fori_loop(0, 9, lambda _, z: data @ z, x).sum(), "broyden"),
    "a while_loop": (looped, "broyden"),
    "a factorisation": (lambda x, data: jnp.linalg.cholesky(data + x[0]).sum(), "broyden"),
    "a convolution": (lambda x, data: jnp.convolve(data[:20].ravel(), x).sum(), "broyden"),
    "work on the data alone": (lambda x, data: x @ (data @ data @ data[0]), "diagonal-lbfgs"),
    "a print": (lambda x, data: (jax.debug.print("{}", x), bowl(x))[1], "diagonal-lbfgs"),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_cost_is_that_of_what_each_evaluation_runs(name):
    fun, method = COSTS[name]

    def solve(x, data):
        return minimize(fun, x, (data,), jac=fun is looped, gtol=1)

    assert chosen(solve, blank(300), blank(300, 300)) == method


@pytest.mark.slow
@pytest.mark.parametrize(("count", "method"), [(4, "broyden"), (1000, "diagonal-lbfgs")])
def test_a_batch_must_have_room_for_all_its_matrices(count, method):
    def batch(starts, design):
        return minimize_batch(squares, starts, (design,), in_axes=(0, None), gtol=1, keep_state=True)

    def closed_over(x, designs):
        return jax.vmap(lambda design: minimize(lambda x: squares(x, design), x, gtol=1))(designs)

    design = blank(3000, 300)
    assert chosen(batch, blank(count, 300), design) == method
    assert chosen(closed_over, blank(300), blank(count, 3000, 300)) == method
    assert chosen(jax.vmap(jax.vmap(fit, (0, None)), (0, None)), blank(4, count // 4, 300), design) == method


@pytest.mark.slow
def test_the_choice_holds_under_derivatives_and_is_printed():
    design = np.random.default_rng(0).normal(size=(2000, 250))

    def solve(scale):
        res = minimize(lambda x: squares(x * scale, design), np.zeros(250), gtol=1e-8)
        return res.x[0], res

    slopes, res = jax.vmap(jax.grad(solve, has_aux=True))(jnp.array([1.0, 2]))
    close(slopes, -np.linalg.lstsq(design, np.ones(2000))[0][0] / np.array([1, 4]), 1e-8)
    assert "(method: broyden)" in repr(res)


def test_results_of_different_methods_can_be_stacked():
    results = [minimize(bowl, 0.0, (0.0,), method=name, gtol=1e-8, maxiter=9) for name in ("bfgs", "aadqn")]
    bare = (jaxdqn.Result(**{**vars(res), "state": None}) for res in results)
    assert "method: aadqn, bfgs)" in repr(jax.tree.map(lambda *leaves: np.stack(leaves), *bare))


@pytest.mark.slow(unless="bfgs|broyden")
@pytest.mark.parametrize("method", [*METHODS, jaxdqn.DiagonalLBFGS(memory=2)])
def test_a_state_decides_whatever_the_cost(method):
    def resumed(x, design):
        state = minimize(bowl, x, method=method, gtol=1).state
        return minimize(squares, x, (design,), state=state, gtol=1)

    assert chosen(resumed, blank(300), blank(3000, 300)) == getattr(method, "_name", method)
