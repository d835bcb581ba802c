"""Constraints on problems too large for matrices, against closed forms and direct sparse solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from support import close

from jaxdqn import Constraint, Status, minimize
from jaxdqn._linalg import minres, repeat
from jaxdqn._linalg.fourier import Fourier

WEIGHTS = np.linspace(1, 2, 1200)


def squares(x):
    return x @ x


@pytest.mark.slow
def test_a_large_problem_needs_no_matrix(dtype):
    centre = np.random.default_rng(0).normal(size=100_000)
    rows = [Constraint(jnp.sum, equals=3000), Constraint(lambda x: 1e-3 * squares(x), upper=1e3)]
    res = minimize(lambda x: squares(x - centre), np.zeros_like(centre), bounds=(0, None), constraints=rows)
    shift = scipy.optimize.brentq(lambda shift: np.maximum(centre - shift, 0).sum() - 3000, 0, 9, xtol=1e-14)
    eps = np.finfo(dtype).eps
    assert res.success and res.isolated is None and res.violation < 1e5 * eps
    assert "diagonal-lbfgs" in repr(res)
    close(res.x, np.maximum(centre - shift, 0), eps**0.5)
    close(res.multipliers, [-2 * shift, 0], eps**0.5)
    assert max(leaf.size for leaf in res.state.values()) <= 10 * centre.size


def waves(x):
    return jax.scipy.fft.dct((x - 3) / 50, norm="ortho")


# Every eigenvector is a stationary point. Each case maps them to its own variables.
EIGENVALUE_PROBLEMS = {
    "plain": (lambda z: z, lambda z: z, {"equals": 1}, None),
    "turned and moved": (waves, lambda z: 3 + 50 * scipy.fft.idct(z, norm="ortho"), {"equals": 1}, None),
    "on its bounds": (lambda z: z, abs, {"lower": 1}, (0, None)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EIGENVALUE_PROBLEMS)
def test_a_large_problem_leaves_slight_saddles(name, float32):
    seen, placed, limits, bounds = EIGENVALUE_PROBLEMS[name]
    sphere, axes = Constraint(lambda x: squares(seen(x)), **limits), np.eye(WEIGHTS.size)
    starts = [*axes[[1, 2, 25, -1]], *np.random.default_rng(0).normal(size=(8, WEIGHTS.size))]
    for start in starts + [0 * WEIGHTS] * (bounds is None):
        res = minimize(lambda x: WEIGHTS @ seen(x) ** 2, placed(start), bounds=bounds, constraints=sphere)
        assert res.success
        close([res.fun, res.multipliers], 1, 1e-4)


def steering(steps):
    """Return the least effort that takes y′ = u − y from 1 towards 0, and its solution by a sparse solve."""

    def cost(x):
        return (squares(x["y"]) + squares(x["u"])) / steps

    def defects(x):
        before = jnp.append(1, x["y"][:-1])
        return x["y"] - before - (x["u"] - before) / steps

    one = scipy.sparse.eye(steps)
    jacobian = scipy.sparse.hstack([-one / steps, one - (1 - 1 / steps) * scipy.sparse.eye(steps, k=-1)])
    kkt = scipy.sparse.bmat([[2 / steps * scipy.sparse.eye(2 * steps), -jacobian.T], [jacobian, None]], "csc")
    exact = scipy.sparse.linalg.spsolve(kkt, (np.arange(3 * steps) == 2 * steps) * (1 - 1 / steps))
    start = {"u": np.zeros(steps), "y": np.zeros(steps)}
    return cost, start, Constraint(defects, equals=0), exact.reshape(3, steps)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["eager", "jit"])
def test_a_chain_of_equalities(how):
    cost, start, defects, exact = steering(2000)

    def solve(start):
        return minimize(cost, start, constraints=defects)

    if how == "jit":
        traced = jax.jit(solve).trace(start)
        solve = traced.lower().compile()
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    res = solve(start)
    assert res.success and res.nfev < 500
    close([res.x["u"], res.x["y"], res.multipliers], exact, 1e-6)


@pytest.mark.slow
def test_a_large_solve_keeps_within_its_evaluations():
    cost, start, defects, _ = steering(600)
    for most in [1, 2, 5, 30, *range(100, 340, 12), 1000]:
        res = minimize(cost, start, constraints=defects, maxfev=most)
        assert res.nfev <= most and (res.success or res.status == Status.MAXFEV)
    assert res.success


def test_minres_solves_an_indefinite_system():
    rng = np.random.default_rng(0)
    root, side, diagonal = rng.normal(size=(12, 12)), rng.normal(size=12), rng.uniform(0.5, 2, 12)
    matrix = root + root.T

    def precondition(parts):
        return (diagonal * parts[0],)

    def advance(state):
        return minres.advance(state, lambda parts, _: (matrix @ parts[0],), precondition, 50)

    end = repeat(advance, minres.start((side,), precondition, 1e-12, np.True_))
    close(end.solution[0], np.linalg.solve(matrix, side), 1e-9)


def test_a_filter_is_symmetric_and_with_gains_of_1_keeps_each_long_array():
    fourier, rng = Fourier(((40, 2), (3,), (33, 35))), np.random.default_rng(0)
    first, second = rng.normal(size=(2, 80 + 3 + 33 * 35))
    gains = fourier.powers(first)[0]
    close(fourier.filtered(first, np.ones_like(gains)), np.r_[first[:80], 0, 0, 0, first[83:]], 1e-12)
    close(first @ fourier.filtered(second, gains), second @ fourier.filtered(first, gains), 1e-10)
