"""Objectives that use JAX's rarer features and settings solve as plain ones do."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from support import close, compilations, import_nnx, train

from jaxdqn import minimize, minimize_batch, minimize_scalar, multistart, transforms, uncertainty

pytestmark = pytest.mark.usefixtures("float32")


def by_optax(fun):
    optimiser = transforms.diagonal_lbfgs()
    return train(optimiser, jnp.zeros(2), optimiser.init(jnp.zeros(2)), 12, fun)[0]


def isolated_x(res):
    assert np.all(res.isolated)
    return res.x


# Each returns the minimum of an objective of two variables, whose Hessian there is the identity.
FRONT_ENDS = {
    "minimize": lambda fun: isolated_x(minimize(fun, np.zeros(2))),
    "gtol": lambda fun: minimize(fun, np.zeros(2), gtol=1e-5).x,
    "jit": lambda fun: jax.jit(lambda x: minimize(fun, x, gtol=1e-5).x)(jnp.zeros(2)),
    "batch": lambda fun: isolated_x(minimize_batch(fun, np.zeros((3, 2)), lanes=2))[2],
    "vmap": lambda fun: jax.vmap(lambda x: minimize(fun, x, gtol=1e-5).x)(jnp.zeros((130, 2)))[-1],
    "grad": lambda fun: jax.grad(lambda t: minimize(lambda x: fun(x / t), np.zeros(2), gtol=1e-5).x.sum())(
        jnp.ones(2)
    ),
    "errors": lambda fun: (x := minimize(fun, np.zeros(2), gtol=1e-5).x) * uncertainty(fun, x).stderr,
    "scalar": lambda fun: jnp.full(2, minimize_scalar(lambda t: fun(jnp.full(2, t)), 0.0).x),
    "optax": by_optax,
}
each_front_end = pytest.mark.parametrize("front", FRONT_ENDS)


def distance(x, centre):
    return jnp.sum(jnp.cosh(x - centre) - 1)


@pytest.mark.slow(unless="gtol")
@each_front_end
def test_a_mutable_array_is_read_as_it_is_now(front):
    centre, calls = jax.new_ref(jnp.zeros(3)), jax.new_ref(0)

    @jax.jit
    def fun(x):
        calls[...] += 1
        return distance(x, centre[1:])

    if front == "grad":
        with pytest.raises(TypeError, match=r"no derivative.*ref\[\.\.\.\]"):
            FRONT_ENDS[front](fun)
        return
    for value in (1.0, 2.0):
        centre[...] = jnp.full(3, value)
        close(FRONT_ENDS[front](fun), [value] * 2, 2e-3)


def test_a_mutable_array_in_args_stays_as_it_was():
    def fun(x, centre):
        centre[0] += 1
        return distance(x, centre[...])

    centre = jax.new_ref(jnp.zeros(2))
    close(minimize(fun, np.zeros(2), (centre,), gtol=1e-5).x, [1, 0], 1e-4)
    centre[1] = 2.0
    with compilations() as compiled:
        x = minimize(fun, np.zeros(2), (centre,), gtol=1e-5).x
    assert not compiled
    close([x, centre[...]], [[1, 2], [0, 2]], 1e-4)


@pytest.mark.slow
def test_a_mutable_array_that_the_objective_makes():
    def fun(x):
        total = jax.new_ref(0.0)
        lax.fori_loop(0, 2, lambda index, _: jax.ref.addupdate(total, ..., distance(x[index], index)), None)
        return total[...]

    close(isolated_x(minimize(fun, np.zeros(2))), [0, 1], 1e-4)


@pytest.mark.slow
def test_a_flax_layer_that_holds_mutable_arrays():
    nnx = import_nnx()
    layer = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    layer.kernel = nnx.Param(2 * jnp.eye(2), ref=True)
    assert isinstance(layer.kernel.get_raw_value(), jax.Ref)
    fitted = minimize(lambda layer: distance(layer(jnp.ones(2)), 5), layer, gtol=1e-5).x
    close(fitted(jnp.ones(2)), [5, 5], 1e-4)
    close(
        minimize(lambda x, layer: distance(layer(x), 1), np.zeros(2), (layer,), gtol=1e-5).x, [0.5] * 2, 1e-4
    )


def in_float64(x, narrows):
    """In float32 the large terms would leave nothing of x."""
    with jax.enable_x64(True):
        wide = (x.astype("float64") + 1e9) - np.array([1e9 + 1, 1e9 + 1])
        value = jnp.sum(jnp.sqrt(1 + np.eye(2) @ wide**2.0) - 1)
        return value.astype("float32") if narrows else value


def explicitly_wide(x):
    large = jnp.array([1e9, 1e9], "float64")
    wide = x.astype("float64") + large - (large + 1)
    return jnp.sum(jnp.cosh(wide) - 1)


@pytest.mark.slow(unless="gtol")
@each_front_end
def test_a_wider_type_inside_the_objective(front):
    close(FRONT_ENDS[front](lambda x: in_float64(x, True)), [1, 1], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("front", ["minimize", "vmap", "grad"])
@pytest.mark.usefixtures("either_path")
def test_a_wider_type_of_the_value(front):
    close(FRONT_ENDS[front](lambda x: in_float64(x, False)), [1, 1], 2e-3)


@pytest.mark.slow
def test_an_explicitly_wide_start():
    with globally(jax_explicit_x64_dtypes="allow"):
        ends = [
            solve(explicitly_wide, jnp.zeros(shape, "float64"))
            for solve, shape in ((minimize, 2), (minimize_batch, (130, 2)))
        ]
    for res in ends:
        assert res.x.dtype == "float64"
        close(res.x, np.ones(res.x.shape), 1e-6)


@contextlib.contextmanager
def globally(**settings):
    earlier = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)


@pytest.mark.slow(unless="gtol")
@each_front_end
def test_explicit_wide_types(front):
    with globally(jax_explicit_x64_dtypes="allow"):
        close(FRONT_ENDS[front](explicitly_wide), [1, 1], 2e-3)


@pytest.mark.slow(unless="gtol")
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="this JAX lacks the option")
@each_front_end
def test_a_rule_with_generic_batching(front):
    centre = {"rule": 2.0}
    fun = jax.custom_vjp(lambda x: distance(x, 2))
    fun.defvjp(
        lambda x: (fun(x), x),
        lambda x, weight: (weight * jnp.sinh(x - centre["rule"]),),
        generic_batching=True,
    )
    close(FRONT_ENDS[front](fun), [2, 2], 2e-3)
    if front == "gtol":
        with compilations() as compiled:
            FRONT_ENDS[front](fun)
        assert not compiled
        centre["rule"] = 1.0
        close(minimize(fun, np.ones(2), gtol=1e-5).jac, [0, 0], 1e-6)


GUARDS = [f"jax_transfer_guard_{way}" for way in ("host_to_device", "device_to_device", "device_to_host")]


@pytest.mark.slow(unless="minimize")
@pytest.mark.parametrize("name", ["minimize", "threads", "multistart", "errors", "optax"])
def test_debugging_modes_that_are_set_globally(name, monkeypatch):
    """Threads see these settings, and not the contexts in which the solver relaxes them."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    starts, optimiser = jnp.zeros((2100, 2)), transforms.diagonal_lbfgs()
    x0, fun = starts[0], jax.jit(lambda x: distance(x, 1))
    value, grad = jax.value_and_grad(fun)(x0)
    solves = {
        "minimize": lambda: minimize(fun, x0, bounds=(np.zeros(2), None), gtol=1e-5).success,
        "threads": lambda: minimize_batch(fun, starts, history=True, maxiter=40, progress=True).success,
        "multistart": lambda: multistart(fun, starts, gtol=1e-5).success,
        "errors": lambda: uncertainty(lambda x: fun(x + 1), x0).stderr,
        "optax": lambda: optimiser.update(grad, optimiser.init(x0), x0, value=value, grad=grad, value_fn=fun)[
            0
        ],
    }
    with globally(**dict.fromkeys(GUARDS, "disallow"), jax_debug_infs=True, jax_debug_nans=True):
        found = solves[name]()
    assert np.all(np.asarray(found) > 0)


@pytest.mark.slow(unless="lbfgs-bfloat16")
@pytest.mark.parametrize("widens", [False, True])
@pytest.mark.parametrize("short", ["bfloat16", "float16"])
@pytest.mark.parametrize("name", ["diagonal_lbfgs", "aadqn", "broyden"])
def test_half_precision_in_the_loop_of_optax_lbfgs(name, short, widens):
    def loss(w, centre):
        return jnp.sum((w.astype("float32" if widens else short) - centre) ** 2)

    def step(carry, _):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, centre=centre, state=state)
        updates, state = optimiser.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, centre=centre
        )
        return (optax.apply_updates(w, updates), state), value

    optimiser, w, centre = getattr(transforms, name)(), jnp.zeros(3, short), jnp.array([1, 2, 3], short)
    (w, state), values = lax.scan(step, (w, optimiser.init(w)), length=8)
    assert (w.dtype, values.dtype, state.value.dtype) == (short, "float32" if widens else short, "float32")
    close(w.astype("float32"), [1, 2, 3], 2e-2)
