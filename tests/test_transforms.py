import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import bowl, close, compilations

import jaxdqn
from jaxdqn import transforms

FULL_BATCH = {
    "aadqn": transforms.aadqn,
    "broyden": transforms.broyden,
    "diagonal-lbfgs": transforms.diagonal_lbfgs,
}
ALL = {**FULL_BATCH, "dqn": lambda: transforms.dqn(optax.cosine_decay_schedule(0.1, 300))}


def start(dtype=float):
    return {"a": jnp.linspace(-1, 2, 3, dtype=dtype), "b": jnp.zeros((2, 2), dtype)}


def loss(params, centre=0.3):
    return bowl(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)]), centre)


def train(optimiser, params, steps, fun=loss, cached=False, **extra):
    """Return the final parameters, and the state after each update."""

    def step(carry, _):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(fun)(params, **extra)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun, **extra)
        return (optax.apply_updates(params, updates), state), state

    (params, _), states = jax.lax.scan(step, (params, optimiser.init(params)), length=steps)
    return params, states


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("method", FULL_BATCH)
def test_an_update_is_an_iteration_of_minimize(method):
    res = jaxdqn.minimize(loss, start(), (2.0,), method=method, maxiter=8, gtol=0)
    params, states = train(FULL_BATCH[method](), start(), 8, cached=True, centre=2.0)
    chex.assert_trees_all_close(params, res.x, atol=1e-9)
    assert 1 + optax.tree.get(states, "nfev").sum() == res.nfev
    assert optax.tree.get(states, "count")[-1] == 8
    close(optax.tree.get(states, "value")[-1], res.fun, 1e-9)
    close(optax.tree.get(states, "grad")["b"][-1], res.jac["b"], 1e-7)


@pytest.mark.slow(unless="float32")
@pytest.mark.parametrize("method", FULL_BATCH)
def test_past_convergence_nothing_moves_or_is_evaluated(method, dtype):
    params, states = train(FULL_BATCH[method](), start(), 1200, cached=True)
    close(params["a"], [0.3] * 3, 1e-5)
    assert not states.nfev[-800:].any() and (states.value[-800:] == states.value[-1]).all()
    chex.assert_tree_all_finite(params)


def test_dqn_stays_put_at_a_zero_gradient(dtype):
    chex.assert_trees_all_equal(train(transforms.dqn(), start(), 1000, fun=lambda p: 0 * loss(p))[0], start())


WRAPPERS = {
    "clip before": lambda inner: optax.chain(optax.clip_by_global_norm(1.0), inner),
    "clip after": lambda inner: optax.chain(inner, optax.clip(0.1)),
    "weight decay": lambda inner: optax.chain(inner, optax.add_decayed_weights(-1e-5)),
    "MultiSteps": lambda inner: optax.MultiSteps(inner, 2),
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 3),
}


@pytest.mark.slow(unless="lbfgs-(clip before|MultiSteps)|^dqn")
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", ["broyden", "diagonal-lbfgs", "dqn"])
def test_wrappers(name, wrapper):
    cached = name != "dqn" and wrapper != "MultiSteps"
    params, _ = train(WRAPPERS[wrapper](ALL[name]()), start(), 600, cached=cached)
    assert loss(params) < 1e-3 < 10 < loss(start())


@pytest.mark.parametrize(
    ("make", "options"),
    [(transforms.dqn, {"learning_rate": 0.03}), (transforms.diagonal_lbfgs, {}), (transforms.broyden, {})],
)
def test_inject_hyperparams(make, options):
    assert loss(train(optax.inject_hyperparams(make)(**options), start(), 400)[0]) < 1e-3


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("name", ALL)
def test_masked(name):
    frozen = start()["b"]

    def fun(params):  # inside `masked`, value_fn gets a placeholder for each frozen leaf
        return jnp.sum((params["a"] - 2) ** 2) + jnp.sum(frozen)

    params, _ = train(optax.masked(ALL[name](), {"a": True, "b": False}), start(), 300, fun=fun)
    close(params["a"], [2, 2, 2], 1e-2)
    assert not params["b"].any()


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("name", ALL)
def test_mixed_and_short_types_are_stable_under_scan(name):
    params = {"a": jnp.ones(3, "bfloat16"), "b": jnp.zeros(300, "float32")}

    def fun(params):
        return sum(jnp.sum((leaf.astype("float32") - 0.5) ** 2) for leaf in params.values())

    trained, _ = train(ALL[name](), params, 200, fun=fun, cached=name != "dqn")
    chex.assert_trees_all_equal_dtypes(trained, params)
    assert fun(trained) < 1e-2


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("method", FULL_BATCH)
def test_eager_updates_compile_once_and_follow_a_changing_loss(method):
    optimiser, both = FULL_BATCH[method](), jax.jit(jax.value_and_grad(loss))

    def step(params, state, centre):
        global grad  # as in a loop at a module's top level
        value, grad = both(params, centre)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=lambda p, a: loss(p, a + centre), a=0.0, b=1
        )
        return optax.apply_updates(params, updates), state

    params, state = step(start(), optimiser.init(start()), 0.3)
    with compilations() as compiled:
        for centre in [0.3] * 50 + [-1.0] * 50:
            params, state = step(params, state, centre)
    assert not compiled
    close(params["a"], [-1] * 3, 1e-5)


@pytest.mark.parametrize("method", FULL_BATCH)
def test_missing_arguments_show_the_right_call(method):
    optimiser, params = FULL_BATCH[method](), start()
    with pytest.raises(ValueError, match=r"needs value_fn.*update\(grads, state, params, value="):
        optimiser.update(params, optimiser.init(params), params)
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(params, optimiser.init(params), value_fn=loss)


def test_scale_by_dqn_follows_its_formula():
    grads = np.random.default_rng(0).normal(size=(30, 4)) + np.array([0, 0.1, 3, 50])
    scale = transforms.scale_by_dqn(b1=0.8, b2=0.7, lookahead=0.2, max_step=2.0)
    state, mean, squares = scale.init(jnp.zeros(4)), 0, []
    for k, grad in enumerate(grads):
        squares.append((grad - mean) ** 2)
        mean = np.average(grads[: k + 1], axis=0, weights=0.8 ** np.arange(k, -1, -1))
        size = np.sqrt(np.average(squares, axis=0, weights=0.7 ** np.arange(k, -1, -1)))
        update, state = scale.update(grad, state)
        close(update, np.clip((0.8 * mean + 0.2 * grad) / size, -2, 2), 1e-5)
    with pytest.raises(ValueError, match="b1"):
        transforms.dqn(b1=1.5)


def test_nothing_to_update():
    for make in ALL.values():
        for params in ({}, {"a": None}, {"a": jnp.zeros(0)}):
            updates, _ = make().update(params, make().init(params), params, value=0.0, value_fn=lambda _: 0.0)
            chex.assert_trees_all_equal(updates, params)
    parts = optax.partition({"used": optax.sgd(0.02), "unused": transforms.dqn()}, {"a": "used", "b": "used"})
    assert loss(train(parts, start(), 300)[0]) < 1e-3


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("method", FULL_BATCH)
def test_complex_parameters_in_each_convention(method):
    def fun(z):
        return jnp.sum(abs(z - (1 + 2j)) ** 2 + abs(z - (1 + 2j)) ** 4)

    optimiser = FULL_BATCH[method]()
    for first, second in [(jnp.conj, jnp.conj), (jnp.conj, jnp.asarray), (jnp.asarray, jnp.asarray)]:
        z = jnp.array([0, 3j])
        state = optimiser.init(z)
        for _ in range(20):
            value, grad = jax.value_and_grad(fun)(z)
            updates, state = optimiser.update(
                first(grad), state, z, value=value, grad=second(grad), value_fn=fun
            )
            z = optax.apply_updates(z, updates)
        close(z, [1 + 2j] * 2, 1e-6)


# The arguments of `optax.lbfgs`, by position.
LBFGS_ARGUMENTS = {
    "a rate": (0.5, 10),
    "a schedule from 0": (optax.linear_schedule(0, 1, 5),),
    "no scaling": (None, 4, False),
    "zoom": (None, 10, True, optax.scale_by_zoom_linesearch(20)),
    "backtracking": (None, 10, True, optax.scale_by_backtracking_linesearch(20, store_grad=True)),
    "no search": (0.3, 10, True, None),
}


@pytest.mark.slow(unless="lbfgs")
@pytest.mark.parametrize("case", LBFGS_ARGUMENTS)
@pytest.mark.parametrize("method", FULL_BATCH)
def test_the_arguments_of_optax_lbfgs(method, case):
    params, _ = train(FULL_BATCH[method](*LBFGS_ARGUMENTS[case]), start(), 200, cached=case != "no search")
    assert loss(params) < 1e-10


@pytest.mark.slow
def test_without_a_search_the_steps_are_those_of_optax():
    """In one variable both methods take the secant step. Neither needs the loss."""

    def steps(optimiser):
        x = jnp.array([3.0 + 1j])
        state = optimiser.init(x)
        for _ in range(4):
            updates, state = optimiser.update(0.7 * (x - 1), state, x)
            yield (x := optax.apply_updates(x, updates))

    for rate in (None, 0.5):
        close(
            *(list(steps(make(rate, linesearch=None))) for make in (transforms.diagonal_lbfgs, optax.lbfgs)),
            1e-12,
        )


def test_the_rate_is_the_first_trial_and_can_be_injected():
    def first_step(rate):
        state.hyperparams["learning_rate"] = jnp.asarray(rate)
        return update(state)

    optimiser = optax.inject_hyperparams(transforms.diagonal_lbfgs)(1.0, 3, False, jaxdqn.linesearch.Armijo())
    x = jnp.array([1.0, 2])
    state = optimiser.init(x)
    update = jax.jit(lambda state: optimiser.update(x, state, x, value_fn=lambda x: x @ x / 2)[0])
    close([first_step(rate) for rate in (0.0, 0.25)], [0 * x, -0.25 * x], 1e-12)
    with pytest.raises(ValueError, match="static_args='memory_size'"):
        jax.jit(optimiser.init)(x)


@pytest.mark.parametrize(
    "options", [{"learning_rate": -1}, {"memory_size": 0}, {"scale_init_precond": 1}, {"linesearch": "zoom"}]
)
def test_invalid_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        transforms.diagonal_lbfgs(**options)
