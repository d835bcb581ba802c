import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxdqn
from jaxdqn import Status, minimize_scalar, q_order

NEWTON_LIKE = ["hybrid", "newton", "secant"]
BRACKETING = ["parabolic", "golden", "fibonacci", "bisection"]


def convex(x):
    return jnp.exp(x) - 2 * x


# (objective, start, the minima that count)
CASES = [
    (convex, 1, [np.log(2)]),
    (convex, -30, [np.log(2)]),
    (convex, 40, [np.log(2)]),
    (lambda x: jnp.sqrt(1 + (x - 1) ** 2), 9, [1]),  # plain Newton diverges
    (lambda x: x**4 - 2 * x**2, 0.1, [1]),  # f″ < 0
    (lambda x: x**4 - 2 * x**2, 0, [-1, 1]),  # a maximum
    (lambda x: x**4 + 4 * x, 0, [-1]),  # f″ = 0
    (lambda x: -jnp.exp(-((x - 2) ** 2)), 0, [2]),
    (lambda x: 100 * x - jnp.log(x), 0.5, [0.01]),
    (lambda x: 1e-10 * (x - 1) ** 2, 0, [1]),
    (lambda x: (x / 1e5 - 2) ** 2, 0, [2e5]),
    (lambda x: jnp.exp(x**2), 7, [0]),
    (lambda x: x**2, 0, [0]),
]
FAILING = [lambda x: x, lambda x: -(x**2), lambda x: x * jnp.nan, lambda x: jnp.where(x > 0.5, x, jnp.nan)]


@jax.jit
def any_case(x, index):
    """Every case is computed, which compiles sooner than a switch. The others get a harmless, constant x."""
    funs = [case[0] for case in CASES] + FAILING
    return jnp.stack([fun(jnp.where(index == each, x, 1)) for each, fun in enumerate(funs)])[index]


@pytest.mark.slow(unless="float32-hybrid")
@pytest.mark.parametrize("method", NEWTON_LIKE + BRACKETING)
def test_ends_at_a_minimum_or_says_that_it_did_not(method, dtype):
    starts = jnp.array([case[1] for case in CASES] + [1] * len(FAILING), dtype)

    def solve(x0, index):
        return minimize_scalar(any_case, x0, (index,), method=method)

    res = jax.jit(jax.vmap(solve))(starts, jnp.arange(len(starts)))
    assert res.x.dtype == dtype and np.isfinite(res.x).all()
    assert res.success.tolist() == [True] * len(CASES) + [False] * len(FAILING), res.status
    for x, (_, _, minima) in zip(res.x, CASES, strict=False):
        assert min(abs(x - each) / (abs(each) or 1) for each in minima) < (
            1e-5 if dtype == "float32" else 1e-12
        )


def test_gtol_does_not_accept_a_maximum():
    res = minimize_scalar(jnp.cos, 0.0, gtol=1e-8)
    assert res.success
    close(res.fun, -1, 1e-12)


def iterates(method, x0=1.0, **options):
    seen = [x0]
    res = minimize_scalar(
        convex, x0, method=method, gtol=1e-13, callback=lambda it: seen.append(it.x), **options
    )
    return res, np.array(seen)


def test_hybrid_follows_the_corrected_formula():
    _, seen = iterates("hybrid")
    np.testing.assert_allclose(abs(seen[:5] - np.log(2)), [0.31, 0.043, 6.2e-4, 1.9e-7, 1.3e-14], rtol=0.15)


@pytest.mark.parametrize(("method", "order"), [("hybrid", 2), ("newton", 2), ("secant", 1.618)])
def test_order(method, order):
    assert abs(q_order(iterates(method, 1.3)[1], np.log(2), last=3).order - order) < 0.1


@pytest.mark.parametrize("batched", [False, True])
def test_hybrid_evaluates_the_second_derivative_on_every_other_step_only(batched):
    calls = []

    def hess(x):
        jax.debug.callback(lambda: calls.append(1))  # has no batched operand, so it runs once for all lanes
        return jnp.exp(x)

    def solve(x0):
        return minimize_scalar(convex, x0, hess=hess, gtol=1e-13)

    res = jax.vmap(solve)(jnp.array([1.0, 0.9, -3, 4])) if batched else solve(1.0)
    assert res.success.all() and (res.nit >= 4).all()
    assert res.nhev.max() <= len(calls) <= res.nfev.max() // 2
    assert batched or len(calls) == (res.nit + 1) // 2


@pytest.mark.slow(unless="parabolic|bisection")
@pytest.mark.parametrize("method", BRACKETING)
def test_brackets(method):
    def solve(bracket, **options):
        return minimize_scalar(convex, bracket=bracket, method=method, **options)

    for bracket in [(-3.0, 5.0), (-3.0, 0.0, 5.0)]:
        close(solve(bracket).x, np.log(2), 1e-14)
    loose = solve((-3.0, 5.0), xtol=1e-4)
    assert loose.status == Status.XTOL and abs(loose.x - np.log(2)) <= 1e-4
    # The fewest evaluations that shrink 8 to 1e-4: by halves, and by the golden ratio.
    assert loose.nfev <= {"bisection": 18, "parabolic": 16}.get(method, 25)
    assert solve((0.69314, 5.0), xtol=1e-4).success
    assert solve((-3.0, 5.0), xtol=1e-30).status == Status.PRECISION

    invalid = [(2.0, 5.0), (-5.0, 0.0), (1.0, 1.0), (5.0, -3.0), (0.0, np.inf), (np.nan, 1.0)]
    for bracket in [*invalid, (0.0, 3.0, 2.0)]:
        with pytest.raises(ValueError, match="bracket"):
            solve(bracket)
    assert (jax.vmap(solve)(jnp.array(invalid)).status == Status.INVALID_BRACKET).all()


@pytest.mark.parametrize("method", BRACKETING)
def test_a_bracket_finds_a_kink_and_never_touches_a_singular_end(method):
    res = minimize_scalar(lambda x: abs(jnp.log(x / 0.3)), bracket=(0, 1), method=method)
    assert res.success
    close(res.x, 0.3, 1e-13)


@pytest.mark.parametrize("method", ["hybrid", "golden"])
def test_budget_aux_and_history(method):
    res = minimize_scalar(lambda x: (convex(x), x), 5.0, method=method, has_aux=True, maxfev=4, history=True)
    assert (res.status, res.nfev) == (Status.MAXFEV, 4) and res.aux == res.x
    assert res.fun == res.history.fun[res.nit] < res.history.fun[0]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "brent"},
        {"x0": jnp.ones(2)},
        {"bracket": (1,)},
        {"bracket": (0, 1), "method": "newton"},
        {"hess": jnp.exp, "method": "secant"},
        {"gtol": -1},
    ],
)
def test_errors_name_the_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        minimize_scalar(convex, **options)


def test_q_order(dtype):
    close(jax.jit(q_order)(0.3 ** jnp.arange(9)), (1, 0.3), 1e-4)
    close(q_order([0.1, 5e-3, 1.25e-5, 7.8125e-11, 0, np.nan]), (2, 0.5), 1e-4)
    close(q_order(1 + 0.5 ** jnp.arange(8)[:, None] * jnp.ones(3)), (1, 0.5), 1e-4)
    assert np.isnan(q_order([1, 0, 0]).order)
    with pytest.raises(ValueError, match="sequence"):
        jaxdqn.q_order([1, 2])
