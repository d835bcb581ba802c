"""Moving a variable's origin changes a result only as far as rounding does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import METHODS, bowl, close, rosenbrock

import jaxdqn
from benchmarks import everyday_models as models
from jaxdqn import minimize, minimize_batch, scipy_method

LINE, TRANSIT = models.TUNING[:2]


def misfit(p, axis, y, xp=jnp):
    return xp.sum((models.peak(xp, p, axis) - y) ** 2)


def opaque_misfit(p, axis, y):
    """JAX cannot differentiate this gradient, so its curvature comes from differences."""
    return jax.lax.stop_gradient(jax.value_and_grad(misfit)(p, axis, y))


def least_squares(true, axis, y):
    """Return SciPy's fit and its standard errors for noise of 1, found about the truth in float64."""
    axis, y = np.asarray(axis, float), np.asarray(y, float)
    fit = scipy.optimize.least_squares(lambda change: models.peak(np, true + change, axis) - y, 0 * true)
    return true + fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


@functools.cache
def spectral_line():
    """Return the start, the data, the best fit and its errors."""
    axis, true = (656 + np.linspace(-6, 6, 200)).astype("float32"), np.array([20, 656.28, 0.4, 100])
    y = (models.peak(np, true, axis) + np.random.default_rng(0).normal(size=200)).astype("float32")
    return np.array([10.0, 656, 1, 90]), (axis, y), *least_squares(true, axis, y)


def assert_is_the_line(x):
    *_, best, errors = spectral_line()
    assert (abs(abs(np.asarray(x, float)) - best) < 0.05 * errors).all(), x


@pytest.mark.slow(unless="float32-bfgs")
@pytest.mark.parametrize("method", METHODS)
def test_a_spectral_line(method, dtype):
    start, data, *_ = spectral_line()
    res = minimize(misfit, start, data, method=method)
    assert res.isolated
    assert_is_the_line(res.x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds",
    [[(0, 100), (650, 662), (0.01, 6), (0, 200)], [(None, None), (650, 662), (None, None), (None, None)]],
)
def test_a_spectral_line_within_bounds(bounds, dtype):
    start, data, *_ = spectral_line()
    res = minimize(misfit, start, data, bounds=bounds)
    assert res.isolated and not res.active.any()
    assert_is_the_line(res.x)


@pytest.mark.slow(unless="float32-bfgs")
@pytest.mark.parametrize("method", ["bfgs", "broyden", "diagonal-lbfgs"])
def test_a_spectral_line_with_gtol(method, dtype):
    start, data, *_ = spectral_line()
    assert_is_the_line(minimize(misfit, start, data, method=method, gtol=1e-3).x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["broyden", "diagonal_lbfgs"])
def test_a_spectral_line_in_an_optax_loop(name, dtype):
    (start, data, *_), optimiser = spectral_line(), getattr(jaxdqn.transforms, name)()

    def loss(p):
        return misfit(p, *data)

    def step(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        updates, state = optimiser.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.asarray(start)
    assert_is_the_line(jax.lax.scan(step, (start, optimiser.init(start)), length=60)[0][0])


@pytest.mark.slow
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("has_jac", [False, True])
def test_transits_and_lines_through_scipy(has_jac, bounded):
    """The last case is in metres, where a difference of SciPy's usual length would miss the line."""
    for curve, unit in ((TRANSIT, 1), (LINE, 1), (LINE, 1e-9)):
        axis, data, starts, true = curve.draw(at_offset=True, count=4)
        units = np.array([1, unit, unit, 1])
        for y, start in zip(data, starts, strict=True):
            res = scipy.optimize.minimize(
                jax.jit(jax.value_and_grad(misfit)) if has_jac else functools.partial(misfit, xp=np),
                start * units,
                (axis * unit, y),
                jac=has_jac,
                method=scipy_method,
                bounds=[(None, None), (axis[0] * unit, axis[-1] * unit), *[(None, None)] * 2] * bounded
                or None,
            )
            best, errors = least_squares(true, axis, y)
            assert res.isolated and (abs(abs(res.x / units) - abs(best)) < 0.01 * curve.noise * errors).all()
        np.testing.assert_allclose(np.sqrt(2 * np.diag(res.hess_inv.todense())) / units, errors, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [misfit, opaque_misfit])
def test_a_batch_of_transits_and_their_errors(fun, dtype):
    axis, data, starts, true = (each.astype(dtype) for each in TRANSIT.draw(at_offset=True))
    options = {"jac": fun is opaque_misfit}
    res = minimize_batch(fun, starts, (axis, data), in_axes=(0, None, 0), **options)
    best, errors = map(
        np.array, zip(*(least_squares(true.astype(float), axis, y) for y in data), strict=True)
    )
    right = abs(res.x[:, 1] - best[:, 1]) < 0.1 * TRANSIT.noise * errors[:, 1] + np.spacing(true[1])
    assert right.sum() >= (50 if dtype == "float64" else 48)
    assert res.success.all() or (res.success.sum() >= 48 and "Subtract an offset" in res.message)
    if dtype == "float64":
        found = jax.vmap(lambda x, y: jaxdqn.uncertainty(fun, x, (axis, y), scale=2, **options))(res.x, data)
        assert res.isolated.all()
        np.testing.assert_allclose(found.stderr, errors, rtol=0.2)  # SciPy's leave out the residuals


@pytest.mark.slow
def test_multistart_finds_the_line_from_each_start(float32):
    start, data, *_ = spectral_line()
    res = jaxdqn.multistart(misfit, start + np.outer(np.linspace(-0.2, 0.8, 6), [0, 1, 0, 0]), data)
    for x in res.all.x:
        assert_is_the_line(x)


def test_a_start_with_no_amplitude_or_one_that_stands_for_zero(float32):
    """f does not feel the position or the width there, or hardly."""
    data = spectral_line()[1]
    for amplitude in (0, 5e-17, 1e-6):
        assert_is_the_line(minimize(misfit, np.r_[amplitude, 656.2, 0.5, 99], data, method="bfgs").x)


@pytest.mark.slow
def test_errors_and_derivatives_by_differences_at_an_offset(dtype):
    start, (axis, y), best, _ = spectral_line()
    exact = jaxdqn.uncertainty(misfit, best, (axis, y))
    by_differences = jaxdqn.uncertainty(opaque_misfit, best, (axis, y), jac=True)
    np.testing.assert_allclose(by_differences.stderr, exact.stderr, rtol=0.01)

    def position(shift, fun, **options):
        return minimize(fun, start, (axis.astype(dtype) + shift, y), **options).x[1]

    close(jax.grad(position)(0.0, opaque_misfit, jac=True), 1, 0.05 if dtype == "float32" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [1, 300])
def test_differences_see_narrow_peaks_beside_a_penalty(pairs):
    """Far from the peaks f is a perfect parabola, which a long difference would take for the truth."""

    def one_pair(p, height, axis):
        model = height * jnp.exp(-50 * (axis - p[0]) ** 2) + jnp.exp(-12 * (axis - p[1]) ** 2)
        return jnp.sum((model - y) ** 2) + 0.1 * (p[0] - p[1] + 0.5) ** 2

    def fun(p, *data):
        return jnp.sum(jax.vmap(one_pair, (0, None, None))(p, *data))

    def opaque(*inputs):
        return jax.lax.stop_gradient(jax.value_and_grad(fun)(*inputs))

    @functools.partial(jax.jit, static_argnums=0)
    def slope_and_errors(fun, origin):
        def solve(height):
            x = minimize(
                fun, origin + np.tile([-0.22, 0.33], (pairs, 1)), (height, origin + t), jac=fun is opaque
            ).x
            return x[0, 0], x

        slope, x = jax.grad(solve, has_aux=True)(1.0)
        first = np.arange(2 * pairs).reshape(pairs, 2) < 2
        errors = jaxdqn.uncertainty(fun, x, (1.0, origin + t), jac=fun is opaque, of=first)
        return jnp.r_[slope, errors.stderr[0]]

    t = np.linspace(-1, 1, 80)
    y = np.exp(-50 * (t + 0.2) ** 2) + np.exp(-50 * (t - 0.3) ** 2)
    for origin in (0.0, 656.0, 59001.0, 1e8):
        np.testing.assert_allclose(slope_and_errors(opaque, origin), slope_and_errors(fun, 0.0), rtol=1e-3)


@pytest.mark.slow(unless="float32-hybrid")
@pytest.mark.parametrize("method", ["hybrid", "secant", "parabolic", "golden"])
def test_a_dip_in_one_variable(method, dtype):
    def dip(x, centre):
        """A long first step would find the deeper valleys on either side."""
        return -jnp.exp(-0.5 * ((x - centre) / 0.4) ** 2) - 1.5 * jnp.tanh((x - centre) / 40) ** 2

    for centre in (0.0, 656.0, -59001.0):
        res = jaxdqn.minimize_scalar(dip, centre + 0.6, (centre,), method=method)
        assert res.success and abs(res.x - centre) < 0.01 + 8 * np.spacing(np.asarray(abs(centre), dtype))


def cluster(x):
    return models.lennard_jones(jnp, x)


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-2])
def test_a_cluster_does_not_care_where_it_is(gtol, dtype):
    starts = models.cubes(20)
    values = np.array([[minimize(cluster, x + moved, gtol=gtol).fun for x in starts] for moved in (0, 100)])
    # The path is chaotic, so float32's rounding at 100 can lead to another isomer.
    assert (abs(values[1] - values[0]) < 0.01).sum() >= (20 if dtype == "float64" else 18)
    assert (values < -18).sum() >= 38  # seven atoms cannot get below −16.6


@pytest.mark.slow
@pytest.mark.parametrize("lines", [5, 40, 100])
def test_many_lines_at_once(lines, dtype):
    """These sizes get the dense check, the Krylov one, and limited memory."""

    def total(p, axis, data):
        return jnp.sum(jax.vmap(misfit, (0, None, 0))(p, axis, data))

    axis, data, starts, true = LINE.draw(at_offset=True, count=lines)
    res = minimize(total, starts, (axis, data))
    best, errors = map(np.array, zip(*(least_squares(true, axis, y) for y in data), strict=True))
    assert res.success and (abs(abs(res.x) - best) < 0.1 * errors).all()


@pytest.mark.slow
def test_many_lines_in_metres_through_scipy():
    axis, data, starts, true = LINE.draw(at_offset=True, count=4)
    units = np.array([1, 1e-9, 1e-9, 1])

    def total(p):
        return jnp.sum(jax.vmap(misfit, (0, None, 0))(p.reshape(4, 4) / units, axis, data))

    res = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(total)), (starts * units).ravel(), jac=True, method=scipy_method
    )
    assert res.isolated
    close(abs(res.x.reshape(4, 4)) / units, [least_squares(true, axis, y)[0] for y in data], 1e-5)


@pytest.mark.slow(unless="float32")
def test_an_entry_that_stands_for_zero_moves_after_a_resume(dtype):
    def solve(first):
        early = minimize(bowl, np.array([first, 0.3, -0.5]), method="dqn", maxiter=6)
        return early, minimize(bowl, early.x, method="dqn", state=early.state, gtol=1e-5)

    (early, res), (from_zero, _) = solve(5e-17), solve(0.0)
    assert res.success
    close(res.x, np.ones(3), 1e-5)
    close(early.x, from_zero.x, 0.05)

    # Release 0.2.0 stored |x₀| as the units.
    stuck = {**early.state, "units": jnp.array([5e-17, 0.3, 0.5])}
    close(minimize(bowl, jnp.array([5e-17, 1, 1]), method="dqn", state=stuck, gtol=1e-5).x, np.ones(3), 1e-5)


@pytest.mark.slow
def test_an_offset_hides_neither_an_inflection_nor_a_wrong_gradient():
    def inflection(x, origin):
        z = x - origin
        return z[0] ** 3 + z[0] ** 4 + z[1] ** 2

    def biased(x, origin):
        return 1 + jnp.sum((x - origin) ** 2), 2 * (x - origin) + 0.1

    for origin in (0.0, 1e6):
        close(minimize(inflection, jnp.full(2, origin), (origin,)).x - origin, [-0.75, 0], 1e-6)
        assert not minimize(biased, jnp.full(2, origin + 0.05), (origin,), jac=True).success


def test_probes_keep_near_the_guess_and_within_the_budget():
    """A start at the minimum has no slope to set their length by."""
    seen = []

    def fun(x):
        seen.append(x.copy())
        return 1e6 + rosenbrock(x / 1e-4), jax.grad(rosenbrock)(x / 1e-4) / 1e-4

    scipy.optimize.minimize(fun, np.full(2, 1.00001e-4), jac=True, method=scipy_method)
    assert abs(np.array(seen) / 1e-4 - 1).max() < 0.5
    for budget in (4, 10, 11):
        options = {"maxfev": budget}
        res = scipy.optimize.minimize(fun, np.full(2, -1e-4), jac=True, method=scipy_method, options=options)
        assert res.nfev == budget and res.nit > 0


def random_fit(p, axis, y):
    """A peak on an edge."""
    edge = p[3] * jnp.tanh((axis - p[4]) / p[5])
    return jnp.sum((p[0] * jnp.exp(-0.5 * ((axis - p[1]) / p[2]) ** 2) + edge - y) ** 2)


def random_energy(p, axis, y):
    """Three atoms in a plane, bound by Morse's potential and each tied weakly to a point."""
    atoms, anchors = p.reshape(3, 2), y[:6].reshape(3, 2)
    bonds = jnp.linalg.norm(atoms - jnp.roll(atoms, 1, axis=0), axis=1)
    return jnp.sum((1 - jnp.exp(2 * (1 - bonds))) ** 2) + 0.1 * jnp.sum((atoms - anchors) ** 2) - 3


def draw_problems(count):
    rng, axis = np.random.default_rng(1), np.linspace(-5, 5, 80)
    true = rng.uniform([2, -3, 0.3, 0.5, 1, 0.3], [6, -1.5, 0.7, 2, 3, 0.8], (count, 6))
    a, centre, width, step, edge, spread = true.T[:, :, None]
    curves = a * np.exp(-0.5 * ((axis - centre) / width) ** 2) + step * np.tanh((axis - edge) / spread)
    guesses = true * 1.6 ** rng.uniform(-1, 1, true.shape)
    guesses[:, [1, 4]] = true[:, [1, 4]] + 0.3 * rng.uniform(-1, 1, (count, 2))
    triangles = np.array([0, 0, 1, 0, 0.5, 0.87]) + 0.15 * rng.normal(size=(2, count, 6))
    is_energy = np.arange(count) % 2
    data = np.where(is_energy[:, None], np.pad(triangles[0], ((0, 0), (0, 74))), curves)
    data += 0.05 * rng.normal(size=data.shape)
    return is_energy, np.where(is_energy[:, None], triangles[1], guesses), axis, data


@pytest.mark.slow(unless="float32-False")
@pytest.mark.parametrize("bounded", [False, True])
def test_random_problems_in_random_frames_end_at_the_same_minimum(bounded, dtype):
    def in_frame(z, origin, units, is_energy, axis, y):
        return jax.lax.switch(is_energy, [random_fit, random_energy], (z - origin) / units, axis, y)

    count, rng = 200, np.random.default_rng(2)
    is_energy, starts, axis, data = draw_problems(count)

    def solve(origin, units):
        origin, units = origin.astype(dtype), units.astype(dtype)
        res = minimize_batch(
            in_frame,
            (origin + starts * units).astype(dtype),
            (origin, units, is_energy, axis, data),
            in_axes=(0, 0, 0, 0, None, 0),
            bounds=(origin - 9 * units, origin + 9 * units) if bounded else None,
            lanes=1,
        )
        assert res.isolated.all()
        return (np.asarray(res.x, float) - origin) / units

    expected, farthest = solve(np.zeros((count, 6)), np.ones((count, 6))), 2.5 if dtype == "float32" else 9
    for _ in range(3):
        units = 10 ** rng.uniform(-6, 6, (count, 6))
        origin = units * rng.choice([-1, 1], (count, 6)) * 10 ** rng.uniform(-1, farthest, (count, 6))
        close(solve(origin, units), expected, 1e-3 if dtype == "float32" else 1e-5)
