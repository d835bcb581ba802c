"""Standard errors against closed forms and statsmodels. Where there are none, no finite number may come."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize as so
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator
from support import close, compilations

from benchmarks import regressions
from jaxdqn import Result, minimize_batch, plot, scipy_method, uncertainty

RNG, INF = np.random.default_rng(0), np.inf
T = np.linspace(0, 2, 20, dtype="float32")
Y = (3 * T + 1 + 0.1 * RNG.normal(size=20)).astype("float32")
LINE = np.c_[T, np.ones(20)]
(SLOPE, OFFSET), ERRORS = (
    np.linalg.lstsq(LINE, Y.astype(float))[0],
    np.diag(np.linalg.inv(LINE.T @ LINE)) ** 0.5,
)


def half_squares(model):
    return lambda p: 0.5 * jnp.sum((model(p) - Y) ** 2)


# name: (objective, x, errors)
CASES = {
    "units": (
        half_squares(lambda p: 1e-6 * p[0] * T + 1e7 * p[1] + 0 * p[2]),
        (1e6 * SLOPE, 1e-7 * OFFSET, 5),
        (1e6 * ERRORS[0], 1e-7 * ERRORS[1], INF),
    ),
    "a sum": (
        half_squares(lambda p: p[0] * T + p[1] + 1e-3 * p[2]),
        (SLOPE, OFFSET - 2, 2e3),
        (ERRORS[0], INF, INF),
    ),
    "a product": (
        half_squares(lambda p: p[0] * p[1] * T + p[2]),
        (0.7, SLOPE / 0.7, OFFSET),
        (INF, INF, ERRORS[1]),
    ),
    "a product, not converged": (
        half_squares(lambda p: p[0] * p[1] * T + p[2]),
        (0.7001, SLOPE / 0.7, OFFSET),
        (INF, INF, ERRORS[1]),
    ),
    "the same, from the other side": (
        half_squares(lambda p: p[0] * p[1] * T + p[2]),
        (0.6999, SLOPE / 0.7, OFFSET),
        (INF, INF, ERRORS[1]),
    ),
    "an asymptote": (
        lambda p: half_squares(lambda p: p[0] * T + p[1])(p) + jnp.exp(-p[2]),
        (SLOPE, OFFSET, 25),
        (*ERRORS, INF),
    ),
    "a quartic": (
        lambda p: p[0] ** 2 + p[1] ** 2 + (p[2] - 1) ** 4,
        (0, 0, 1.001),
        (0.5**0.5, 0.5**0.5, INF),
    ),
    "a plateau": (lambda p: 0 * jnp.sum(p), (1, 2, 3), (INF,) * 3),
    "nearly converged": (lambda p: jnp.sum(jnp.cosh(p - 1)), (1.001, 1, 0.999), (1, 1, 1)),
    "at the origin": (lambda p: 2 * jnp.sum(p**2), (0, 1e-9, 0), (0.5,) * 3),
}
# name: (objective, x, words of the reason)
NOT_MINIMA = {
    "a saddle": (lambda p: (p[0] * p[1] + 1) ** 2 + p[2] ** 2, (0, 0, 0), "curves down"),
    "a maximum": (lambda p: -1e-9 * jnp.sum(p**2), (0, 0, 0), "curves down"),
    "one error away": (lambda p: 0.5 * jnp.sum((p - 5) ** 2), (5, 6, 5), "by its gradient"),
    "a slope": (lambda p: p[0] ** 2 + p[1] ** 2 + 1e-3 * p[2], (0, 0, 1), "by its gradient"),
    "tiny values": (lambda p: 1e-10 * jnp.sum((p - 1) ** 2), (0, 0, 0), "by its gradient"),
    "NaN": (lambda p: jnp.sum(jnp.log(p)), (1, -1, 1), "not finite"),
}
ALL = {**CASES, **NOT_MINIMA}


@jax.jit
def with_gradient(x, index):
    values, grads = zip(*(jax.value_and_grad(case[0])(x) for case in ALL.values()), strict=True)
    return jnp.stack(values)[index], jnp.stack(grads)[index]


def among_many(x, index):
    """With 600 more variables, which the case's own do not touch."""
    value, grad = with_gradient(x[:3], index)
    return value + jnp.sum(x[3:] ** 2), jnp.concatenate([grad, 2 * x[3:]])


def opaque(x, index):
    return jax.lax.stop_gradient(with_gradient(x, index))


@pytest.fixture(params=["exact", "differences", "products"])
def errors_of(request, dtype):
    def errors(name):
        x, args = np.array(ALL[name][1], dtype), (np.array(list(ALL).index(name)),)
        if request.param != "products":
            return uncertainty(with_gradient if request.param == "exact" else opaque, x, args, jac=True)
        return uncertainty(among_many, np.pad(x, (0, 600)), args, jac=True, of=np.arange(603) < 3)

    return errors


@pytest.mark.slow(unless="float32")
@pytest.mark.parametrize("name", CASES)
def test_an_undetermined_parameter_has_an_infinite_error_and_spoils_no_other(errors_of, name):
    found, expected = errors_of(name), np.array(CASES[name][2])
    np.testing.assert_allclose(found.stderr[:3], expected, 1e-2)
    finite = np.isfinite(expected)
    assert (np.isfinite(found.covariance) == np.outer(finite, finite)).all()
    assert ("undetermined" in repr(found)) == ("flat" in repr(found)) == (not finite.all())


@pytest.mark.slow(unless="exact|float32")
@pytest.mark.parametrize("name", NOT_MINIMA)
def test_no_minimum_has_no_errors(errors_of, name):
    found = errors_of(name)
    assert (
        np.isnan(found.stderr).all()
        and np.isnan(found.covariance).all()
        and np.isnan(found.correlation).all()
    )
    assert "not a minimum" in repr(found) and NOT_MINIMA[name][2] in repr(found)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_every_case_in_one_batch():
    x = np.array([case[1] for case in ALL.values()], "float32")
    found = jax.jit(jax.vmap(lambda x, i: uncertainty(with_gradient, x, (i,), jac=True)))(
        x, np.arange(len(x))
    )
    expected = [case[2] for case in CASES.values()] + [[np.nan] * 3] * len(NOT_MINIMA)
    np.testing.assert_allclose(found.stderr, expected, 1e-2)
    assert f"medians of {len(CASES)} fits" in repr(found) and f"2 of {len(ALL)}: x is not" in repr(found)


@pytest.mark.slow(unless="spector|float32")
@pytest.mark.parametrize("name", ["Logit, spector", "Poisson, cpunish", "OLS, longley"])
def test_against_statsmodels(name, dtype):
    fit = regressions.load(name)
    found = uncertainty(fit.fun, fit.params, fit.args, scale=fit.scale)
    np.testing.assert_allclose(found.stderr, fit.stderr, 1e-6 if dtype == "float64" else 1e-2)
    close(
        found.correlation,
        fit.covariance / np.outer(fit.stderr, fit.stderr),
        1e-6 if dtype == "float64" else 1e-2,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_intervals_cover_the_truth():
    def chi_square(p, observed):
        return jnp.sum(((p[0] * jnp.exp(-p[1] * T) - observed) / 0.02) ** 2)

    truth = np.array([2, 1.5])
    observed = truth[0] * np.exp(-truth[1] * T) + 0.02 * RNG.normal(size=(2000, 20))
    res = minimize_batch(chi_square, np.ones(2), (observed,), in_axes=(None, 0), gtol=1e-2, lanes=1)
    found = jax.vmap(lambda x, y: uncertainty(chi_square, x, (y,), scale=2))(res.x, observed)
    close(np.mean(abs(res.x - truth) < 1.96 * found.stderr, axis=0), [0.95, 0.95], 0.008)
    close(np.mean(found.correlation[:, 0, 1]), np.corrcoef(res.x.T)[0, 1], 0.03)


@pytest.mark.usefixtures("float32")
def test_rounding_in_a_singular_matrix_does_not_pass_for_curvature():
    def fun(x, design, centre):
        matrix = design.T @ design
        return 0.5 * x @ matrix @ x - x @ (matrix @ centre)

    rng = np.random.default_rng(0)
    design = rng.normal(size=(5000, 20, 1)) * 10 ** rng.uniform(-2, 2, (5000, 1, 2))
    centre = rng.normal(size=(5000, 2)) / abs(design).max(axis=1)
    assert np.isinf(jax.vmap(lambda *data: uncertainty(fun, data[1], data))(design, centre).stderr).all()


@pytest.mark.slow(unless="exact")
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("form", ["exact", "differences"])
def test_the_slight_curvature_beside_a_curve_of_minima_does_not_count(form):
    def fun(x):
        both = jax.value_and_grad(CASES["a product"][0])(x)
        return both if form == "exact" else jax.lax.stop_gradient(both)

    rng = np.random.default_rng(0)
    along, off = (
        rng.uniform(0.2, 3, 10_000),
        rng.choice([-1, 1], 10_000) * 10 ** rng.uniform(-6.5, -3, 10_000),
    )
    x = np.c_[along * (1 + off), SLOPE / along, np.full_like(along, OFFSET)]
    errors = jax.vmap(lambda x: uncertainty(fun, x, jac=True).stderr)(x)
    np.testing.assert_allclose(errors, np.broadcast_to([INF, INF, ERRORS[1]], x.shape), 1e-2)


@pytest.mark.slow
def test_a_redundant_common_factor_spoils_no_other_error(dtype):
    """The flat direction is x itself, so it turns as x moves, and a Newton step along it doubles x."""

    def model(p):
        return (p[0] + 2 * p[1] * T) / (p[2] + 4 * p[3] * T**2) + p[4] * jnp.sin(6 * T)

    def fun(p, observed):
        return 0.5 * jnp.sum((model(p) - observed) ** 2)

    rng = np.random.default_rng(0)
    truth = rng.uniform(0.6, 1.5, (2000, 5))
    x = truth * (1 + 1e-5 * rng.normal(size=truth.shape))
    errors = jax.vmap(lambda p, y: uncertainty(fun, p, (y,)).stderr)(x, jax.vmap(model)(truth))
    slopes = np.asarray(jax.vmap(jax.jacfwd(model))(truth), float)[..., 1:]  # p₀ fixes the factor
    expected = np.linalg.inv(slopes.mT @ slopes)[:, -1, -1] ** 0.5
    assert np.isinf(errors[:, :4]).all()
    np.testing.assert_allclose(errors[:, 4], expected, 1e-2)


@pytest.mark.slow
def test_separable_classes_get_no_finite_errors_where_the_loss_underflows(dtype):
    def fun(p, t):
        return jnp.sum(jnp.logaddexp(0, -jnp.sign(t) * (p[0] + p[1] * t)))

    t = np.random.default_rng(0).normal(size=(200, 30))
    res = minimize_batch(fun, np.zeros(2), (t,), in_axes=(None, 0), lanes=1)
    errors = jax.vmap(lambda p, t: uncertainty(fun, p, (t,)).stderr)(res.x, t)
    assert not np.isfinite(errors).any() and np.isinf(errors).mean() > 0.8


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_rate_is_undetermined_once_its_amplitude_is_held_at_zero():
    def fun(p, observed):
        return 0.5 * jnp.sum((p[0] * jnp.exp(-p[1] * T) + p[2] - observed) ** 2) / 0.05**2

    bounds, rng = (0, np.array([INF, 20, INF])), np.random.default_rng(0)
    observed = rng.uniform(0.2, 1, (1000, 1)) + 0.05 * rng.normal(size=(1000, 20))
    res = minimize_batch(fun, np.ones(3), (observed,), in_axes=(None, 0), bounds=bounds, lanes=1)
    errors = jax.vmap(lambda x, y: uncertainty(fun, x, (y,), bounds=bounds).stderr)(res.x, observed)
    held = np.asarray(res.success & (res.active[:, 0] != 0) & (res.active[:, 1] == 0))
    assert held.sum() > 100 and not res.isolated[held].any()
    close(errors[held], np.tile([0, INF, 0.05 / 20**0.5], (held.sum(), 1)), 1e-5)


MATRIX = np.array([[4.0, 1, 0, 1], [1, 3, 1, 0], [0, 1, 2, 0.5], [1, 0, 0.5, 5]])


def quadratic(tree, centre=1.0):
    z = ravel_pytree({**tree, "name": None})[0] - centre
    return 0.5 * z @ MATRIX @ z, z


def tree_of(x):
    return {"b": x[0], "layer": {"w": x[1:3].reshape(1, 2)}, "name": "fit", "z": [x[3]]}


def test_pytrees_the_table_and_the_picture():
    found = uncertainty(quadratic, tree_of(np.ones(4)), scale=3.0, has_aux=True)
    close(found.covariance, 3 * np.linalg.inv(MATRIX), 1e-12)
    close(ravel_pytree(found.stderr)[0], np.diag(found.covariance) ** 0.5, 1e-12)
    assert found.stderr["name"] is None and found.stderr["layer"]["w"].shape == (1, 2)
    rows = [line.split() for line in repr(found).replace(", ", ",").splitlines()[2:]]
    assert [row[:2] for row in rows] == [
        [name, "1"] for name in ("b", "layer.w[0,0]", "layer.w[0,1]", "z[0]")
    ]
    close([float(row[2]) for row in rows], np.diag(found.covariance) ** 0.5, 1e-2)
    with compilations() as compiled:
        uncertainty(quadratic, tree_of(np.ones(4)), scale=2.0, has_aux=True)
    assert not compiled

    ax = plot.correlation(found)
    close(ax.images[0].get_array(), found.correlation, 0)
    assert ax.get_yticklabels()[0].get_text() == "b"
    plt.close("all")
    with pytest.raises(ValueError, match="one fit"):
        plot.correlation(jax.tree.map(lambda leaf: leaf[None], found))


def test_of_accounts_for_the_others_and_a_mask_leaves_them_out():
    x, flags = tree_of(np.ones(4)), {"b": True, "layer": False, "name": None, "z": True}
    picked = uncertainty(quadratic, x, of=flags, has_aux=True)
    close(picked.covariance, np.linalg.inv(MATRIX)[::3, ::3], 1e-12)
    assert np.isnan(picked.stderr["layer"]["w"]).all() and "layer" not in repr(picked)
    masked = uncertainty(quadratic, x, mask=flags, has_aux=True)
    close(masked.covariance[::3, ::3], np.linalg.inv(MATRIX[::3, ::3]), 1e-12)
    assert not masked.covariance[1:3].any() and not masked.stderr["layer"]["w"].any()
    close(masked.correlation[1], [0, 1, 0, 0], 0)


@pytest.mark.slow(unless="^3$")
@pytest.mark.parametrize("size", [3, 600])
def test_of_in_a_batch(size):
    def errors(weight):
        return uncertainty(lambda x: 0.5 * weight * x @ x, jnp.zeros(size), of=np.arange(size) < 2).covariance

    close(jax.jit(jax.vmap(errors))(jnp.array([1.0, 4])), [np.eye(2), np.eye(2) / 4], 1e-9)


@pytest.mark.slow(unless="exact")
@pytest.mark.parametrize("form", ["exact", "differences", "products"])
def test_bounds(form):
    extra = 600 * (form == "products")

    def fun(x, slope, bend):
        z, rest = x[:4] - jnp.array([0, 1, 1, 1]), x[4:]
        smooth = 0.5 * z @ MATRIX @ z + slope * z[0] + bend * z[0] ** 2 + jnp.sum(rest[1:] ** 2)
        return smooth + jnp.sqrt(rest[0])

    def errors(slope, bend=0.0, first=0.0):
        x, lower = np.r_[first, 1, 1, 1, np.zeros(1 + extra)], np.r_[np.zeros(5), np.full(extra, -INF)]
        given = (
            (lambda *a: jax.lax.stop_gradient(jax.value_and_grad(fun)(*a))) if form == "differences" else fun
        )
        options = {"bounds": (lower, None), "jac": form == "differences", "of": np.arange(x.size) < 5}
        return uncertainty(given, x, (slope, bend), **options)

    for slope in (2.0, 0.0):
        found = errors(slope)
        close(found.covariance, np.pad(np.linalg.inv(MATRIX[1:, 1:]), 1), 1e-7)
        assert repr(found).count("at a bound") == 2
    for words, found in [
        ("gradient", errors(-2.0)),
        ("down", errors(0.0, -9.0)),
        ("outside", errors(2.0, first=-1)),
    ]:
        assert np.isnan(found.stderr).all() and words in repr(found)


def test_a_few_fixed_effects_among_many_random_ones(dtype):
    groups, rng = 20_000, np.random.default_rng(0)
    design = rng.normal(size=(groups, 3, 4)) * [1, 10, 0.1, 0] + [0, 30, 0, 1]
    observed = design.sum(-1) + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 3))

    def fun(p, design, observed):
        residuals = design @ p["fixed"] + p["random"][:, None] - observed
        return 0.5 * (jnp.sum(residuals**2) + jnp.sum(p["random"] ** 2))

    weights = np.linalg.inv(np.eye(3) + 1)  # of a group's observations, with its effect integrated out
    expected = np.linalg.inv(np.einsum("gia,ij,gjb->ab", design, weights, design))
    fixed = expected @ np.einsum("gia,ij,gj->a", design, weights, observed)
    x = {"fixed": fixed, "random": (observed - design @ fixed).sum(1) / 4}
    found = uncertainty(fun, x, (design, observed), of={"fixed": True, "random": False})
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    close(found.covariance / sizes, expected / sizes, 1e-8 if dtype == "float64" else 1e-2)
    with pytest.raises(ValueError, match=r"20004 parameters needs.*GiB.*of="):
        uncertainty(fun, x, (design, observed))


def test_a_long_table_is_shortened():
    lines = repr(uncertainty(lambda x: jnp.sum(x**2), np.zeros(40))).splitlines()
    assert len(lines) < 25 and "x[39]" in lines[-1] and "(20 more)" in "".join(lines)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"scale": -1}, "scale"),
        ({"scale": np.nan}, "scale"),
        ({"of": np.array([0, 1])}, "of must hold booleans"),
        ({"of": np.ones(3, bool)}, r"of must.*\(2,\)"),
        ({"of": False}, "of must be True"),
        ({"x": np.zeros(2, complex)}, "x must be real"),
        ({"x": Result(x=0.0, fun=0.0, jac=0.0, aux=None, status=0, nit=0, nfev=1)}, r"Pass res\.x"),
        ({"bounds": (1, 0)}, "bounds"),
    ],
)
def test_errors_name_the_argument(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        uncertainty(**{"fun": lambda x: jnp.sum(abs(x) ** 2), "x": np.zeros(2), **options})


def test_what_tracing_cannot_give():
    def errors(centre, **options):
        return uncertainty(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(40), **options)

    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda centre: errors(centre).stderr[0])(0.0)
    with pytest.raises(TypeError, match=r"of.*cannot be traced"):
        jax.jit(lambda of: errors(0.0, of=of))(True)
    assert "scale must be" in repr(errors(0.0, scale=np.inf))


@pytest.mark.parametrize(("jac", "tolerance"), [(so.rosen_der, 1e-8), (None, 1e-3)])
def test_scipy_gets_a_hess_inv_when_it_looks(jac, tolerance):
    calls = []

    def fun(x):
        calls.append(1)
        return so.rosen(x)

    res = so.minimize(fun, [0.5, 0.5, 0.5], jac=jac, method=scipy_method)
    inverse, expected, vector = res.hess_inv, np.linalg.inv(so.rosen_hess(res.x)), np.array([1.0, 2, 3])
    assert "hess_inv" in repr(res) and inverse.shape == (3, 3) and len(calls) == res.nfev
    assert isinstance(inverse, LinearOperator)
    copy = pickle.loads(pickle.dumps(res)).hess_inv
    for matrix in (
        inverse.todense(),
        np.asarray(copy),
        0.5 * inverse * 2,
        inverse.T @ np.eye(3),
        inverse[:, :],
    ):
        close(matrix, expected, tolerance)
    spent = len(calls)
    for product in (
        inverse @ vector,
        inverse.dot(vector),
        inverse.matvec(vector),
        inverse(vector),
        vector @ inverse,
    ):
        close(product, expected @ vector, 10 * tolerance)
    close(np.sqrt(np.diag(inverse * np.float64(4))), 2 * np.diag(expected) ** 0.5, tolerance)
    close([inverse.flatten(), inverse.reshape(-1), abs(inverse).ravel()], [expected.ravel()] * 3, tolerance)
    close([inverse**0.5, inverse**2 @ np.eye(3)], [expected**0.5, expected @ expected], 10 * tolerance)
    assert (inverse.size, inverse.ndim, inverse.trace()) == (9, 2, np.trace(inverse)) and (inverse > 0).all()
    assert len(calls) == spent and not hasattr(inverse, "fill")
    with pytest.raises(TypeError, match="hess_inv @ array"):
        inverse * vector


@pytest.mark.slow
def test_hess_inv_with_bounds_at_a_large_size_and_where_there_is_none():
    def solve(weights, x0, **options):
        def fun(x):
            return weights @ (x - 1) ** 2 / 2, weights * (x - 1)

        return so.minimize(fun, x0, jac=True, tol=1e-9, method=scipy_method, **options)

    weights = np.array([2.0, 4, 5])
    close(
        solve(weights, np.zeros(3), bounds=[(0, 0.5), (0, 1.001), (0, 9)]).hess_inv,
        np.diag([0, 0.25, 0.2]),
        1e-9,
    )
    many = np.linspace(1, 2, 600)
    close(solve(many, np.zeros(600)).hess_inv @ many, np.ones(600), 1e-8)
    with pytest.warns(RuntimeWarning, match="not a minimum"):
        assert np.isnan(solve(weights, np.zeros(3), options={"maxiter": 0}).hess_inv.todense()).all()
    stale = solve(weights, np.zeros(3), options={"maxiter": 1})
    weights *= 2
    with pytest.raises(ValueError, match="changed since the solve"):
        stale.hess_inv.todense()
