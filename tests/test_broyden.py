"""Self-scaled Broyden against the published update, and on the networks that it is for."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from support import bowl, close, rosenbrock

from benchmarks import equations
from jaxdqn import minimize, transforms
from jaxdqn._methods.curvature.self_scaled import SelfScaled
from jaxdqn._methods.protocol import StepDecision
from jaxdqn._problem.evaluator import Point

N, MODEL = 5, SelfScaled()


def measured(basis):
    return MODEL.with_inverse_hessian(MODEL.init(basis[0]), basis)


def published_update(inverse, s, y):
    """Urbán, Stefanou and Pons (2025), with every case of theirs."""
    image = inverse @ y
    b, h = s @ np.linalg.solve(inverse, s) / (s @ y), y @ image / (s @ y)
    a = b * h - 1
    rho_minus, rho_plus = min(1, h * (1 - np.sqrt(a / (1 + a)))), min(1, 1 / b)
    theta = max((rho_minus - 1) / a, min(1 / rho_minus, (1 - b) / b))
    sigma = 1 + theta * a
    root = abs(sigma) ** (1 / (1 - N))
    tau = min(rho_plus * root, sigma) if theta <= 0 else rho_plus * min(root, 1 / theta)
    v = np.sqrt(y @ image) * (s / (s @ y) - image / (y @ image))
    unscaled = inverse - np.outer(image, image) / (y @ image) + (1 - theta) / sigma * np.outer(v, v)
    return unscaled / tau + np.outer(s, s) / (s @ y), theta


def inverse_of(state):
    return np.asarray(state.factor.T * np.r_[state.initial, np.ones(N)] @ state.factor)


@jax.jit
def learn(state, x, length, bend):
    """Step along the model's direction, with each entry stretched by `bend`."""
    point = Point.at(x, *jax.value_and_grad(bowl)(x))
    state, direction = MODEL.direction(state, point, 1, None)
    step = length * bend * direction
    trial = Point.at(x + step, *jax.value_and_grad(bowl)(x + step))
    decision = StepDecision(True, True, True, False, point.grad @ step, trial.grad @ step)
    return MODEL.update(state, point, trial, decision, jnp.inf), step, trial.grad - point.grad


def test_the_update_is_the_published_one():
    rng, thetas = np.random.default_rng(0), []
    for _ in range(60):
        state = measured(jnp.asarray(rng.normal(size=(N, N)) * 10 ** rng.uniform(-1.5, -0.5)))
        new, s, y = learn(state, rng.normal(1, 0.5, N), rng.uniform(0.1, 1), np.ones(N))
        expected, theta = published_update(inverse_of(state), np.asarray(s), np.asarray(y))
        close(inverse_of(new) / expected.max(), expected / expected.max(), 1e-9)
        thetas.append(theta)
    assert set(np.digitize(thetas, [0, 1 - 1e-9])) == {0, 1, 2}


def test_any_step_keeps_the_matrix_definite_and_meets_the_secant_equation():
    rng, state = np.random.default_rng(0), measured(0.3 * jnp.eye(N))
    for _ in range(100):
        state, s, y = learn(state, rng.normal(1, 0.3, N), 0.1, rng.choice([-1, 0, 0.5, 1, 1, 1], N))
        assert np.linalg.eigvalsh(inverse_of(state))[0] > 0
        close(inverse_of(state) @ y, s, 1e-9)


@pytest.mark.slow
def test_the_first_steps_are_those_of_bfgs():
    def path(method):
        return minimize(
            rosenbrock, -jnp.ones(20), method=method, gtol=0, maxiter=30, history=True
        ).history.fun

    ours, bfgs = path("broyden"), path("bfgs")
    np.testing.assert_allclose(ours[:22], bfgs[:22], 1e-7)
    assert abs(ours[30] / bfgs[30] - 1) > 1e-4


def test_the_matrix_is_updated_in_place():
    solve = jax.jit(lambda x: minimize(rosenbrock, x, method="broyden", gtol=1e-6).x)
    assert solve.lower(jnp.zeros(1000)).compile().memory_analysis().temp_size_in_bytes < 1.1 * 1200 * 1000 * 8


SMALL = equations.EQUATIONS["Fisher"]._replace(width=10, points=256)  # 261 weights


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_network_with_no_settings_ends_far_below_scipys():
    loss, (x0, unravel) = equations.loss(SMALL), ravel_pytree(equations.start(SMALL, 0))
    res = minimize(loss, unravel(x0), maxfev=2000)
    both = jax.jit(jax.value_and_grad(lambda x: loss(unravel(x))))
    peer = scipy.optimize.minimize(
        lambda x: tuple(np.asarray(each, float) for each in both(x)),
        np.asarray(x0, float),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": 2000, "gtol": 0, "ftol": 0},
    )
    assert "method: broyden" in repr(res) and res.fun < 1e-3 * peer.fun
    assert equations.error(SMALL, res.x) < 1e-4


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_masked_and_held_variables_take_no_part_in_the_scaling():
    loss, (x0, unravel) = equations.loss(SMALL), ravel_pytree(equations.start(SMALL, 0))
    mask = np.arange(x0.size) % 10 > 0
    res = minimize(lambda x: loss(unravel(x)), x0, mask=mask, bounds=(-0.5, 0.5), gtol=0, maxfev=1500)
    assert res.fun < 1e-8 and (res.active != 0).any() and (res.x == x0)[~mask].all()
    factor = np.asarray(res.state["method__curvature__factor"])
    assert (factor[:, ~mask] == np.eye(*factor.shape)[:, ~mask]).all()


@pytest.mark.slow
def test_optax_trains_a_network_with_large_leaves():
    equation, optimiser = SMALL._replace(width=16, points=64), transforms.broyden()
    loss, start = equations.loss(equation), equations.start(equation, 0)

    def step(_, carry):
        value, grad = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = optimiser.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    assert loss(jax.lax.fori_loop(0, 600, step, (start, optimiser.init(start)))[0]) < 1e-9


def test_too_many_parameters_are_refused_at_init():
    with pytest.raises(ValueError, match=r"Broyden needs 74.7 GiB.*limit of 4 GiB.*diagonal_lbfgs"):
        transforms.broyden().init({"w": jnp.zeros((1000, 100))})
    with pytest.raises(ValueError, match="n = 10, over its limit"):
        transforms.broyden(max_bytes=1599).init(jnp.zeros(10))
    assert transforms.broyden(max_bytes=1600).init(jnp.zeros(10)).count == 0


@pytest.mark.parametrize("name", equations.EQUATIONS)
def test_each_known_solution_solves_its_equation(name):
    equation, step = equations.EQUATIONS[name], 1e-4
    x, y = np.array(list(itertools.product([-0.7, 0.3], [-0.5, 0.6]))).T
    u = {(i, j): equation.truth(x + i * step, y + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)}

    def parabolas(p, q):
        along = [((p - x) / step, u[1, 0], u[-1, 0]), ((q - y) / step, u[0, 1], u[0, -1])]
        return u[0, 0] + sum(t * (a - b) / 2 + t**2 * (a + b - 2 * u[0, 0]) / 2 for t, a, b in along)

    close(equation.residual(parabolas, x, y), np.zeros(4), 1e-4)
    x, y = np.array([-1.0, 1, 0.4]), np.array([0.2, 0.2, -1])
    close(equation.ansatz(7.0, x, y), equation.truth(x, y), 1e-9)
