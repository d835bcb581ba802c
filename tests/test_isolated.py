"""`success` with `isolated` means within rounding of a strict minimum: seeded problems with known answers.

Each is rotated, has a random condition number that may exceed 1/ε, and is posed in random units.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdqn

N, ROWS, COUNT = 5, 20, 400


def quadratic(z, design, centre, residual):
    return (z - centre) @ (design.T @ design) @ (z - centre) + jnp.sum(residual**2)


def expanded_quadratic(z, design, centre, residual):
    """f is a small difference of large terms."""
    matrix = design.T @ design
    return z @ matrix @ z - 2 * z @ (matrix @ centre) + centre @ matrix @ centre


def linear_fit(z, design, centre, residual):
    return jnp.sum((design @ z - (design @ centre + residual)) ** 2)


def curved_fit(z, design, centre, residual):
    error = design @ (z - centre)
    return jnp.sum((jnp.arcsinh(error) + 0.5 * error - residual) ** 2) / 1.5**2


FAMILIES = [quadratic, expanded_quadratic, linear_fit, curved_fit]


def objective(x, family, units, f_unit, *data):
    return f_unit * jax.lax.switch(family, FAMILIES, x / units, *data)


def draw(dtype):
    """The residual is orthogonal to the design's columns, so that `centre` is the minimum."""
    rng, digits = np.random.default_rng(0), -np.log10(np.finfo(dtype).eps)
    left, right = (np.linalg.qr(rng.normal(size=(COUNT, rows, rows)))[0] for rows in (ROWS, N))
    condition = 10 ** rng.uniform(0, 1.3 * digits, COUNT)  # of the Hessian
    design = left[..., :N] * (condition[:, None] ** -np.linspace(0, 0.5, N))[:, None] @ right
    residual = left[..., N] * 10 ** rng.uniform(-4, 0, (COUNT, 1)) * (rng.random((COUNT, 1)) < 0.7)
    units, f_unit = 10 ** rng.uniform(-5, 5, (COUNT, N)), 10 ** rng.uniform(-6, 6, COUNT)
    centre, start = rng.normal(size=(2, COUNT, N))
    start *= units * (rng.random((COUNT, 1)) < 0.6)
    return condition, [each.astype(dtype) for each in (start, units, f_unit, design, centre, residual)]


@pytest.mark.slow(unless="float32-bfgs")
@pytest.mark.parametrize("method", ["bfgs", "aadqn"])
def test_an_isolated_success_is_within_rounding_of_the_minimum(method, dtype):
    condition, (start, *args) = draw(dtype)
    family, eps = np.arange(COUNT) % len(FAMILIES), np.finfo(dtype).eps
    res = jaxdqn.minimize_batch(objective, start, (family, *args), method=method, lanes=1)
    units, _, design, centre, residual = (each.astype(float) for each in args)
    error, isolated = np.asarray(res.x) / units - centre, np.asarray(res.isolated)
    error[~isolated] = 0  # rounding can leave a quadratic with no minimum
    excess = np.sum(np.einsum("kij,kj->ki", design, error) ** 2, axis=1)

    # What rounding does to f, to x, and through the gradient of the expanded form.
    size = np.sum(centre**2, axis=1)
    rounding = eps * np.sum(residual**2, axis=1) + eps**2 * size * np.where(family == 1, condition, 1)
    rounding += eps**2 * condition * np.sum(residual**2, axis=1)
    assert (excess <= 100 * rounding)[isolated].all()
    assert (np.linalg.norm(error, axis=1) <= 100 * eps * condition * np.sqrt(size))[isolated].all()
    assert isolated[condition * eps < 1e-3].all()
    assert not isolated[condition * eps > 30].any()
    assert res.success[condition * eps < 0.1].all()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_no_point_on_the_way_along_a_valley_is_isolated():
    """Lanczos's three decays, at origins that cost x up to two digits. Each solve takes some fifty checks."""
    t, true = np.linspace(0, 1.15, 24), np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])
    start, rng = np.array([0.5, 0.7, 3.6, 4.2, 4, 6.3]), np.random.default_rng(0)
    origins = (start * rng.choice([-1, 1], (300, 6)) * 10 ** rng.uniform(0, 2, (300, 6))).astype("float32")
    curve = np.exp(-t[:, None] * true[1::2]) @ true[::2]

    def misfit(x, origin):
        p = x - origin
        return jnp.sum((sum(p[i] * jnp.exp(-p[i + 1] * t) for i in (0, 2, 4)) - curve) ** 2)

    res = jax.vmap(lambda origin: jaxdqn.minimize(misfit, start + origin, (origin,)))(origins)
    rates = np.sort((np.asarray(res.x) - origins)[:, 1::2])
    is_off = abs(rates / true[1::2] - 1).max(axis=1) > 0.01
    assert is_off.sum() > 100 and not (res.isolated & is_off).any()


def growth_through_three_points():
    """CUTEst's HATFLDFL. Along the valley, a + b·cᵗ tends to the best straight line."""
    t, y = np.arange(1.0, 4), np.array([0.032, 0.056, 0.099])
    limit = np.sum((np.polyval(np.polyfit(t, y, 1), t) - y) ** 2)
    return lambda p: jnp.sum((p[0] + p[1] * p[2] ** t - y) ** 2), [1.2, -1.2, 0.98], limit


def circle_through_a_short_arc():
    """CUTEst's LSC2LS. Along the valley, the circle tends to the nearest straight line."""
    points = np.array([[36.0, 14], [36, 10], [19, 28], [18, 31], [33, 18], [26, 26]])
    limit = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] ** 2
    return lambda p: jnp.sum((jnp.linalg.norm(points - p[:2], axis=1) - p[2]) ** 2), [98.0, 36, 270], limit


@pytest.mark.slow
@pytest.mark.parametrize("problem", [growth_through_three_points, circle_through_a_short_arc])
def test_a_valley_to_infinity_ends_near_its_limit_and_is_not_isolated(problem):
    fun, start, limit = problem()
    res = jaxdqn.minimize(fun, np.array(start))
    assert res.fun == pytest.approx(limit, rel=1e-4)
    assert not res.isolated
