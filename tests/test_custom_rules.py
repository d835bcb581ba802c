"""Solves, their checks and their derivatives use custom_jvp and custom_vjp. The truths are closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from support import close, compilations

from jaxdqn import minimize, minimize_batch, minimize_scalar


def exp_by(kind):
    """Return exp, written so that only the rule knows its derivative."""

    def opaque(z):
        if kind == "callback":
            return jax.pure_callback(np.exp, z, z, vmap_method="expand_dims")
        return jnp.exp(z if kind == "plain" else lax.stop_gradient(z))

    if kind == "jvp":
        exp = jax.custom_jvp(opaque)
        exp.defjvps(lambda tangent, value, z: value * tangent)
        return exp
    exp = jax.custom_vjp(opaque)
    forward = exp if kind == "recursive" else opaque
    exp.defvjp(lambda z: (forward(z),) * 2, lambda value, weight: (value * weight,))
    return exp


def closed_form(theta):
    """The minimum of exp(θx) − 2x, and f there."""
    x = jnp.log(2 / theta) / theta
    return jnp.array([x, 2 / theta - 2 * x])


@pytest.mark.slow(unless="jvp|callback")
@pytest.mark.parametrize(
    ("kind", "solve", "transform"),
    [
        ("jvp", minimize, jax.hessian),
        ("jvp", minimize_scalar, jax.jacrev),
        ("plain", minimize, jax.hessian),
        ("recursive", minimize, jax.jacfwd),
        ("hidden", minimize_scalar, jax.jacrev),
        ("callback", minimize, jax.jacrev),
    ],
)
def test_a_rule_between_x_and_the_data(kind, solve, transform):
    exp = exp_by(kind)

    def solved(theta):
        res = solve(lambda x: exp(theta * x) - 2 * x, 0.0, gtol=1e-12)
        return jnp.array([res.x, res.fun])

    close(jax.jit(transform(solved))(0.7), jax.jit(transform(closed_form))(0.7), 1e-8)


@jax.custom_vjp
def rounded_distance(x, theta):
    return jnp.sum((x - jnp.round(theta)) ** 2)


rounded_distance.defvjp(
    lambda x, theta: (rounded_distance.fun(x, theta), 2 * (x - jnp.round(theta))),
    lambda slope, weight: (weight * slope, -weight * slope),
)


def test_a_straight_through_estimator_in_a_batch():
    def total(theta):
        return jnp.sum(minimize_batch(rounded_distance, jnp.zeros((2, 3)), theta, gtol=1e-9).x ** 2)

    theta = jnp.array([[0.8, 2.1, -3.2], [5.1, 0.1, 1.2]])
    close(jax.grad(total)(theta), 2 * np.round(theta), 1e-9)


@pytest.mark.slow(unless="3")
@pytest.mark.parametrize(("opaque", "n"), [(False, 3), (True, 3), (False, 110), (True, 110)])
def test_forward_mode_follows_the_rule_for_the_data_too(opaque, n):
    exp = exp_by("callback") if opaque else jnp.exp
    distance = jax.custom_vjp(lambda x, theta: jnp.sum(exp(x) - jnp.round(theta) * x))
    distance.defvjp(
        lambda x, theta: (distance.fun(x, theta), (exp(x) - jnp.round(theta), -x)),
        lambda slopes, weight: tuple(weight * slope for slope in slopes),
    )
    theta = jnp.linspace(1.2, 4.2, n)
    _, change = jax.jvp(lambda theta: minimize(distance, jnp.zeros(n), theta, gtol=1e-11).x, [theta], [theta])
    if opaque and n > 100:  # too dear to follow, and never silently passed over
        assert np.isnan(change).all()
    else:
        close(change, theta / np.round(theta), 1e-7)


@pytest.mark.usefixtures("float32")
def test_a_rule_on_the_data_alone_and_a_large_opaque_problem():
    exp = exp_by("hidden")

    def loss(theta):
        return jnp.sum(
            minimize(lambda x, t: jnp.sum(exp(x) - exp(t) * x), jnp.ones(110), theta, gtol=1e-5).x ** 2
        )

    theta = jnp.linspace(-1, 1, 110)
    close(jax.grad(loss)(theta), 2 * theta, 2e-3)
    with compilations() as compiled:
        jax.grad(loss)(theta)
    assert not compiled


@pytest.mark.slow
def test_stop_gradient_and_second_derivatives():
    def solved(theta, stopped):
        def fun(x):
            shift = lax.stop_gradient(x * theta)  # it cancels
            slope = jnp.exp(lax.stop_gradient(theta * x))  # this does not
            return jnp.where(stopped, slope * theta * x, jnp.exp(theta * x - shift) * jnp.exp(shift)) - 2 * x

        return minimize(fun, jnp.log(2 / 0.7) / 0.7, gtol=1e-12).x

    both = jax.jit(jax.value_and_grad(jax.grad(solved)))
    close(both(0.7, False), jax.value_and_grad(jax.grad(lambda theta: closed_form(theta)[0]))(0.7), 1e-9)
    assert np.isfinite(both(0.7, True)[0]) and np.isnan(both(0.7, True)[1])
    exp = exp_by("callback")
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda theta: minimize(lambda x: exp(theta * x) - x, 0.0, gtol=1).x), 1.0)


def test_a_gradient_from_the_host():
    def both(x, theta):
        def on_host(x, theta):
            return np.exp(theta * x) - 2 * x, theta * np.exp(theta * x) - 2

        return jax.pure_callback(on_host, (x, x), x, theta, vmap_method="sequential")

    def solved(theta):
        res = minimize(both, 0.0, (theta,), jac=True, gtol=1e-12)
        return jnp.array([res.x, res.fun])

    close(jax.jacrev(solved)(0.7), jax.jacrev(closed_form)(0.7), 1e-8)


def test_a_rule_that_closes_over_the_data():
    def fun(x, centre):
        distance = jax.custom_vjp(lambda x: (x - centre) ** 2)
        distance.defvjp(lambda x: ((x - centre) ** 2, x), lambda x, weight: (2 * (x - centre) * weight,))
        return distance(x)

    close([minimize(fun, 0.0, (centre,), gtol=1e-9).x for centre in (1.0, 2.0)], [1, 2], 1e-9)
    close(jax.grad(lambda centre: minimize(fun, 0.0, (centre,), gtol=1e-9).x)(2.0), 1, 1e-9)


def by_odeint(rate, start, tolerance):
    return odeint(lambda y, _, k: -k * y, start, jnp.array([0.0, 2]), rate, rtol=tolerance, atol=tolerance)[1]


def by_diffrax(rate, start, tolerance):
    term, control = diffrax.ODETerm(lambda _, y, k: -k * y), diffrax.PIDController(tolerance, tolerance)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.1, start, rate, stepsize_controller=control).ys[
        0
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("decay", "solve", "x64", "tolerance", "accuracy"),
    [(by_odeint, minimize_scalar, False, 1e-7, 1e-3), (by_diffrax, minimize, True, 1e-6, 1e-4)],
)
def test_a_rate_fitted_through_an_ode_solver(decay, solve, x64, tolerance, accuracy):
    """y(2) = 1 from y(0) = a needs the rate ln(a)/2."""

    def rate(start):
        res = solve(lambda k: (decay(k, start, tolerance) - 1) ** 2, 0.3)
        return res.x, res.isolated

    with jax.enable_x64(x64):
        (found, isolated), slope = jax.value_and_grad(rate, has_aux=True)(3.0)
    assert isolated
    close([found, slope], [np.log(3) / 2, 1 / 6], accuracy)


def test_the_check_sees_the_curvature_that_a_rule_gives():
    exp = exp_by("jvp")
    res = minimize(lambda x: exp(-(x**2)) + x**2 / np.e, 0.0)  # starts on a maximum
    assert res.isolated and res.nhev > 0
    close(abs(res.x), 1, 1e-12)
