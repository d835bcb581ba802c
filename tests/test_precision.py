"""Matrix products keep all their digits on an accelerator, unless the user has chosen otherwise."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from rounded_products import rounded_products
from support import close

from jaxdqn import minimize, minimize_batch, minimize_scalar, transforms, uncertainty
from jaxdqn._jax.codegen import xla
from jaxdqn._jax.codegen.matrix_vector import traced_for_cpu

pytestmark = pytest.mark.usefixtures("float32")
RNG = np.random.default_rng(0)
T = np.linspace(0, 1, 60)
DESIGN = np.vander(T, 5)
NOISE = 0.1
DATA = RNG.normal(size=(130, 5)) @ DESIGN.T + NOISE * RNG.normal(size=(130, 60))
START = np.zeros(5, "float32")


@jax.custom_vjp
def by_rule(x):
    return DESIGN @ x


by_rule.defvjp(
    lambda x: (by_rule(x), None), lambda _, weights: (weights @ jnp.vander(jnp.linspace(0, 1, 60), 5),)
)


def misfit(x, y, model=lambda x: DESIGN @ x):
    return 0.5 * jnp.sum(((model(x) - y) / NOISE) ** 2)


def with_every_kind_of_product(x, y):
    smoothed = jax.jit(lambda v: jnp.convolve(v, x[:3], "same"))(by_rule(x))
    return misfit(x, y) + jnp.sum(smoothed**2)


def optax_update(fun, y):
    optimiser = transforms.diagonal_lbfgs()
    return optimiser.update(START, optimiser.init(START), START, value=1.0, grad=START, value_fn=fun, y=y)[0]


SOLVES = {
    "minimize": lambda fun, y: minimize(fun, START, (y,)).x,
    "batch": lambda fun, y: minimize_batch(fun, START, (y + DATA,), in_axes=(None, 0), gtol=1e-3).x,
    "vmap": lambda fun, y: jax.vmap(lambda y: minimize(fun, START, (y,), gtol=1e-3).x)(y + DATA),
    "errors": lambda fun, y: uncertainty(fun, START, (y,)).stderr,
    "scalar": lambda fun, y: minimize_scalar(lambda t: fun(t + START, y), 0.0, gtol=1e-3).x,
    "grad": lambda fun, y: jax.grad(lambda y: minimize(fun, START, (y,), gtol=1e-3).x[0])(y),
    "optax": optax_update,
}


def precisions(solve, fun, platform):
    """Return those of the products with the data's axis of 60, in the program for this platform."""
    traced = jax.jit(lambda y: solve(fun, y)).trace(DATA[0])
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [line for line in lines if re.search(r"stablehlo.(dot_general|convolution).*[<x]60x", line)]
    return {
        (re.findall(r"accumulation_type = \w+|HIGHEST|HIGH", line) or ["DEFAULT"])[-1] for line in products
    }


@pytest.mark.slow(unless="batch-cuda|optax-tpu")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", SOLVES)
def test_the_programs_for_accelerators(name, platform):
    found = precisions(SOLVES[name], with_every_kind_of_product, platform)
    assert found == {"DEFAULT" if name == "optax" else "HIGHEST"}


@pytest.mark.slow(unless="batch-cpu")
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize("name", ["minimize", "batch", "grad"])
def test_the_users_choice_is_kept(name, platform):
    def with_precision(precision):
        return lambda x, y: misfit(x, y, lambda x: jnp.matmul(DESIGN, x, precision=precision))

    with jax.default_matmul_precision("high"):
        assert precisions(SOLVES[name], misfit, platform) == {"HIGH"}
    assert precisions(SOLVES[name], with_precision("default"), platform) == {"DEFAULT"}
    wide = with_precision(lax.DotAlgorithmPreset.F64_F64_F64)
    assert precisions(SOLVES[name], wide, platform) == {"accumulation_type = f64"}


def scanned(x, y):
    return lax.scan(lambda total, _: (total + misfit(x, y), None), 0.0, length=2)[0]


@pytest.mark.skipif(not xla.SLOWS_PRECISE_PRODUCTS, reason="the highest precision costs nothing here")
@pytest.mark.parametrize("fun", [misfit, scanned])
def test_a_cpu_is_spared_the_slow_product_of_a_matrix_and_a_vector(fun):
    assert precisions(lambda fun, y: minimize(fun, START, (y,), gtol=1e-3).x, fun, "cpu") <= {"DEFAULT"}

    def step(x, y):
        with jax.default_matmul_precision("highest"):
            return {"x": x - 1e-5 * jax.grad(fun)(x, y)}

    jitted, inputs = jax.jit(step, donate_argnums=0), (START, DATA[0].astype("float32"))
    assert "HIGHEST" in jitted.lower(*inputs).as_text()
    lowered = traced_for_cpu(jitted, inputs).lower()
    assert "HIGHEST" not in lowered.as_text()
    assert [each.donated for each in lowered.args_info[0]] == [True, False]
    close(lowered.compile()(*inputs)["x"], step(*inputs)["x"], 1e-5)


@pytest.mark.skipif(not xla.SLOWS_PRECISE_PRODUCTS, reason="the highest precision costs nothing here")
def test_a_batch_with_a_matrix_for_each_problem_is_spared_that_product_too():
    def solve(fun, y):
        return minimize_batch(fun, np.ones((64, 8)), (np.ones((64, 60, 8)) * y.sum(),), gtol=1e-3).x

    assert precisions(solve, lambda x, matrix: jnp.sum((matrix @ x) ** 2), "cpu") == {"DEFAULT"}


@pytest.mark.parametrize("lanes", [1, 2])
def test_a_product_in_float64_keeps_its_digits(lanes):
    """In float32, 1e8 + x − 1e8 is 0."""

    def fun(x):
        terms = jnp.ones((3, 8)) * jnp.stack([1e8, x, -1e8])[:, None]
        return jnp.matmul(jnp.ones(3), terms, precision=lax.DotAlgorithmPreset.F64_F64_F64)[0]

    assert minimize_batch(fun, np.ones(3), lanes=lanes, gtol=0, maxiter=0).fun.tolist() == [1, 1, 1]


def standard_errors_off(x):
    """Return how far each fit is from the exact one, along the line between them."""
    exact = np.linalg.lstsq(DESIGN, DATA.T)[0].T
    return np.linalg.norm((np.asarray(x) - exact) @ DESIGN.T, axis=1) / NOISE


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-1e3, 1e3)])
def test_fits_on_a_device_that_rounds(bounds):
    def solve(setting):
        with setting:
            return minimize_batch(misfit, START, (DATA,), in_axes=(None, 0), bounds=bounds)

    with rounded_products():
        full, rounded = solve(contextlib.nullcontext()), solve(jax.default_matmul_precision("bfloat16"))
    assert full.isolated.all() and standard_errors_off(full.x).max() < 0.01
    # Rounding x and the design to 8 bits moves each fitted value by up to 2⁻⁸ of its terms.
    moved = np.linalg.norm(2.0**-8 * abs(np.asarray(full.x)) @ DESIGN.T, axis=1) / NOISE
    # Without the allowance for rounding, most of these fail. A few still do, where f is too noisy to judge.
    assert rounded.success.mean() > 0.95 and np.median(standard_errors_off(rounded.x)) > 0.1
    assert (standard_errors_off(rounded.x) < 2 * moved).all() and "low precision" in rounded.message


@pytest.mark.slow
def test_a_rounded_product_excuses_neither_other_variables_nor_a_wrong_gradient():
    def peak(p, y):
        baseline = jnp.matmul(DESIGN[:, 3:], p[2:], precision="default")
        return jnp.sum((p[0] * jnp.exp(-50 * (656 + T - p[1]) ** 2) + baseline - y) ** 2)

    y, start = 5 * np.exp(-50 * (T - 0.5) ** 2) + T + 1, np.array([4, 656.45, 0, 0])
    with rounded_products():
        res = minimize(peak, start, (y,))
        wrong = minimize(peak, start, (y,), jac=lambda p, y: jax.grad(peak)(p, y + 1))
    assert res.success and not wrong.success
    close(res.x - np.array([0, 656, 0, 0]), [5, 0.5, 1, 1], 1e-2)
