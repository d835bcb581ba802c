"""Run by test_devices.py, in an interpreter with four virtual CPU devices."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jobs import JOBS, ROWS, Y
from support import bowl, close, unless_default

import jaxdqn
from jaxdqn._scipy import loop

COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)[-a-z]*\("
)
RNG = np.random.default_rng(0)


@pytest.fixture(params=["Auto", "Explicit"])
def mesh(request):
    return jax.make_mesh((4,), ("devices",), axis_types=(jax.sharding.AxisType[request.param],))


def shard(mesh, array, *spec):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*spec or ["devices"])))


def compile_and_run(function, *inputs):
    """Return the result, and the largest array that the devices exchange."""
    compiled = jax.jit(function).lower(*inputs).compile()
    shapes = [
        shape
        for found in COLLECTIVE.findall(compiled.as_text())
        for shape in re.findall(r"\[(.*?)\]", found[0])
    ]
    return compiled(*inputs), max(
        (math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes), default=0
    )


def separable(params, centres):
    errors = jax.tree.map(lambda x, c: jnp.sum((1 + c**2) * (x - c) ** 2 + (x - c) ** 4), params, centres)
    return sum(jax.tree.leaves(errors))


def test_a_sharded_batch_needs_no_communication(mesh):
    centres = shard(mesh, RNG.normal(size=(24, 3)))

    def solve(centres):
        return jaxdqn.minimize_batch(bowl, jnp.zeros(3), (centres,), in_axes=(None, 0), lanes=2)

    compiled, exchanged = compile_and_run(solve, centres)
    assert exchanged == 0
    for res in (compiled, solve(centres)):
        assert res.success.all() and res.x.sharding.is_equivalent_to(centres.sharding, 2)
        close(res.x, centres, 1e-10)


def test_a_sharded_batch_hands_lapack_one_matrix_at_a_time():
    """On stacks of matrices, the devices' calls would wait for each other for ever."""
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(jax.sharding.AxisType.Auto,))
    observed = shard(mesh, RNG.normal(size=(128, 48)))

    def likelihood(log_variance, y):
        factor = jnp.linalg.cholesky(jnp.exp(log_variance) * jnp.eye(48))
        return jnp.sum(jax.scipy.linalg.solve_triangular(factor, y) ** 2 / 2 + jnp.log(jnp.diag(factor)))

    def solve(observed):
        return jaxdqn.minimize_batch(likelihood, 0.0, (observed,), in_axes=(None, 0), gtol=1e-8, lanes=32).x

    lowered = jax.jit(solve).lower(observed)
    assert set(re.findall(r'num_batch_dims = "(\d)"', lowered.as_text())) == {"0"}
    close(lowered.compile()(observed), np.log(np.mean(np.asarray(observed) ** 2, axis=1)), 1e-8)


@pytest.mark.parametrize("spec", [("devices",), (None, "devices")])
def test_an_eager_batch_goes_on_from_slice_to_slice(mesh, spec, monkeypatch):
    monkeypatch.setattr("jaxdqn._drivers.pacing._MOST_TRIPS", 2)
    centres = RNG.normal(size=(8, 4))
    close(
        jaxdqn.minimize_batch(bowl, 0 * centres, (shard(mesh, centres, *spec),), gtol=1e-8).x, centres, 1e-7
    )


def test_an_eager_solve_stays_on_the_device_of_its_inputs():
    """The second is flat, so it comes back from the whole check on the host."""
    device = jax.devices()[2]
    for fun in (bowl, lambda x: (jnp.sum(x) - 1) ** 2 + 1):
        res = jaxdqn.minimize(fun, jax.device_put(jnp.zeros(3), device))
        assert res.success and {leaf.device for leaf in jax.tree.leaves(res)} == {device}


def test_a_callbacks_error_in_a_sharded_solve_reaches_the_caller(mesh):
    def callback(res):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        jaxdqn.minimize(bowl, shard(mesh, np.zeros(1024)), gtol=1e-6, callback=callback)


def test_scipy_method_works_on_the_first_cpu_and_the_objective_on_the_users_device(monkeypatch):
    """The last device stands in for an accelerator."""
    places, step = {"objective": set(), "solver": set()}, loop._trip

    def fun(x):
        places["objective"] |= jnp.zeros(()).devices()
        return np.sum((x - 1) ** 2)

    def noted(*inputs):
        packed, following = step(*inputs)
        places["solver"] |= following.devices()
        return packed, following

    monkeypatch.setattr(loop, "_trip", noted)
    with jax.default_device(jax.devices()[-1]):
        res = scipy.optimize.minimize(fun, [0, 0], method=jaxdqn.scipy_method)
        close(res.hess_inv.todense(), np.eye(2) / 2, 1e-6)
    assert places == {"objective": {jax.devices()[-1]}, "solver": {jax.devices()[0]}}


def test_one_bar_counts_a_sharded_batch(mesh, capsys):
    jax.block_until_ready(
        jaxdqn.minimize_batch(bowl, shard(mesh, RNG.normal(size=(8, 3))), gtol=1e-6, progress=True)
    )
    jax.effects_barrier()
    printed = capsys.readouterr().err
    assert printed.count("\n") == 1 and "8/8" in printed


def test_multistart_and_vmap_over_sharded_starts(mesh):
    starts = shard(mesh, RNG.normal(size=(8, 3)))
    with jax.set_mesh(mesh):
        close(jaxdqn.multistart(bowl, starts, gtol=1e-11).x, np.ones(3), 1e-10)
        close(jax.vmap(lambda x: jaxdqn.minimize(bowl, x))(starts).x, np.ones((8, 3)), 1e-10)


@pytest.mark.parametrize("method", ["auto", "aadqn", "supermemory"])
def test_a_sharded_x_is_never_gathered(mesh, method):
    centres = {
        "a": shard(mesh, RNG.normal(size=1024)),
        "b": shard(mesh, RNG.normal(size=(8, 256)), None, "devices"),
    }

    def solve(x0, centres):
        return jaxdqn.minimize(separable, x0, (centres,), method=method, gtol=unless_default(method, 1e-10))

    res, exchanged = compile_and_run(solve, jax.tree.map(jnp.zeros_like, centres), centres)
    assert res.success and 0 < exchanged <= 16
    for key, centre in centres.items():
        assert res.x[key].sharding.is_equivalent_to(centre.sharding, centre.ndim)
        close(res.x[key], centre, 1e-9)


def test_bounds_on_a_sharded_x_and_a_sharded_batch(mesh):
    centres = [shard(mesh, RNG.normal(size=1024)) for _ in range(2)]
    gtol = 1e-10 if mesh.auto_axes else None

    def solve(x0, centres):
        return jaxdqn.minimize(separable, x0, (centres,), bounds=(0, [None, abs(centres[0])]), gtol=gtol)

    res, exchanged = compile_and_run(solve, jax.tree.map(jnp.zeros_like, centres), centres)
    assert res.success and exchanged <= 16 and res.active[0].sharding.is_equivalent_to(centres[0].sharding, 1)
    close(res.x[1], np.clip(np.asarray(centres[1]), 0, abs(np.asarray(centres[0]))), 1e-9)

    upper = shard(mesh, RNG.uniform(0, 1, size=(8, 1)))
    batch = jaxdqn.minimize_batch(bowl, jnp.zeros(1), in_axes=None, bounds=(0, upper), gtol=1e-10)
    assert batch.x.sharding.is_equivalent_to(upper.sharding, 2) and (batch.x == upper).all()


def test_a_dense_method_gathers_a_sharded_x(mesh):
    centres = [jnp.ones(2), shard(mesh, RNG.normal(size=8))]
    res = jaxdqn.minimize(separable, jax.tree.map(jnp.zeros_like, centres), (centres,), gtol=1e-10)
    close(res.x[1], centres[1], 1e-9)


def test_a_dear_objective_gets_broyden_unless_x_is_sharded(mesh):
    design, x0 = RNG.normal(size=(2048, 256)), jnp.zeros(256)

    def solve(x0, design):
        return jaxdqn.minimize(lambda x: jnp.sum((jnp.sum(design * x, axis=1) - 1) ** 2), x0, gtol=1e-8)

    on_data, on_x = jax.jit(solve)(x0, shard(mesh, design)), solve(shard(mesh, x0), design)
    assert "broyden" in repr(on_data) and "diagonal-lbfgs" in repr(on_x)
    close(on_data.x, np.asarray(on_x.x), 1e-9)


def test_the_errors_of_a_sharded_batch_and_of_a_sharded_x(mesh):
    centres = shard(mesh, RNG.normal(size=(8, 3)))
    for bounds in (None, (-9, 9)):
        with jax.set_mesh(mesh):
            found = jax.vmap(lambda x, bounds=bounds: jaxdqn.uncertainty(separable, x, (x,), bounds=bounds))(
                centres
            )
        close(found.stderr, (2 + 2 * np.asarray(centres) ** 2) ** -0.5, 1e-10)

    for size in (8, 1024):
        x = {"few": jnp.ones(2), "many": shard(mesh, RNG.normal(size=size))}
        close(
            jaxdqn.uncertainty(separable, x, (x,), of={"few": True, "many": False}).stderr["few"], 0.5, 1e-10
        )


def test_a_sharded_solve_resumes_and_differentiates(mesh):
    centres = [shard(mesh, RNG.normal(size=512)) for _ in range(2)]
    first = jaxdqn.minimize(separable, jax.tree.map(jnp.zeros_like, centres), (centres,), gtol=0, maxiter=3)
    state = jax.tree.map(np.asarray, first.state)
    with jax.set_mesh(mesh):
        grad = jax.grad(
            lambda c: jaxdqn.minimize(separable, first.x, (c,), gtol=1e-10, state=state).x[0].sum()
        )(centres)
    close(grad[0], np.ones(512), 1e-8)


@pytest.mark.parametrize("method", ["bfgs", "broyden", "diagonal-lbfgs", "aadqn", "supermemory"])
def test_shard_map_with_a_shared_start(mesh, method):
    centres = shard(mesh, RNG.normal(size=(4, 3)))

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("devices")), out_specs=jax.P("devices"))
    def each(x0, centre):
        return jaxdqn.minimize(bowl, x0, (centre[0],), method=method, gtol=unless_default(method, 1e-10)).x[
            None
        ]

    close(jax.jit(each)(jnp.zeros(3), centres), centres, 1e-10)


def test_shard_map_with_a_summed_loss_and_with_a_batch(mesh):
    centres = shard(mesh, RNG.normal(size=(8, 3)))

    @jax.shard_map(mesh=mesh, in_specs=jax.P("devices"), out_specs=(jax.P(), *[jax.P("devices")] * 2))
    def both(centres):
        joint = jaxdqn.minimize(lambda x: jax.lax.psum(jnp.sum((x - centres) ** 2), "devices"), jnp.zeros(3))
        held = jaxdqn.minimize(jnp.sum, jnp.zeros((2, 3)), bounds=(centres, None))
        return joint.x, jaxdqn.minimize_batch(bowl, jnp.zeros(3), (centres,), in_axes=(None, 0)).x, held.x

    joint, each, held = jax.jit(both)(centres)
    close(held, centres, 0)
    close(joint, np.mean(np.asarray(centres), axis=0), 1e-10)
    close(each, centres, 1e-10)


@pytest.mark.parametrize("name", ["dqn", "diagonal_lbfgs", "aadqn"])
def test_optimiser_state_keeps_the_sharding(mesh, name):
    centres = [shard(mesh, RNG.normal(size=1024)) for _ in range(2)]
    optimiser, params = getattr(jaxdqn.transforms, name)(), jax.tree.map(jnp.zeros_like, centres)

    def step(params, state, centres):
        value, grad = jax.value_and_grad(separable)(params, centres)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=separable, centres=centres
        )
        return optax.apply_updates(params, updates), state

    blank = optimiser.init(params)
    with jax.set_mesh(mesh):
        (moved, state), exchanged = compile_and_run(step, params, blank, centres)
    assert exchanged <= 16 and separable(moved, centres) < separable(params, centres)
    assert not any(
        leaf.sharding.is_fully_replicated for leaf in jax.tree.leaves((blank, state)) if leaf.size >= 1024
    )


def test_fits_are_sharded_by_curve_or_by_point(mesh):
    t, rates = np.linspace(0, 4, 64), np.linspace(0.5, 2, 24)

    def decay(t, a, k):
        return a * jnp.exp(-k * t)

    curves = shard(mesh, 3 * np.exp(-rates[:, None] * t))
    for fit in (jaxdqn.curve_fit(decay, t, curves), jax.jit(lambda y: jaxdqn.curve_fit(decay, t, y))(curves)):
        assert np.asarray(fit.ok).all() and len(fit.params.sharding.device_set) == 4
        close(np.asarray(fit.params)[:, 1], rates, 1e-10)

    points = shard(mesh, t), shard(mesh, 3 * np.exp(-0.7 * t))
    close(jaxdqn.curve_fit(decay, *points).params, [3, 0.7], 1e-10)
    res = jaxdqn.least_squares(lambda p, t, y: decay(t, *p) - y, jnp.ones(2), points)
    assert res.isolated
    close(res.x, [3, 0.7], 1e-10)


def test_a_large_sharded_fit_exchanges_only_scalars(mesh):
    target = shard(mesh, RNG.uniform(1, 2, 2**16))

    def solve(target):
        res = jaxdqn.least_squares(lambda x: x**3 - target, 1 + 0 * target)
        return res.x, res.success

    (x, success), exchanged = compile_and_run(solve, target)
    assert success and exchanged < 100
    close(x, np.cbrt(target), 1e-12)


def test_a_sharded_batch_with_constraints():
    mesh = jax.make_mesh((4,), ("problems",), axis_types=(jax.sharding.AxisType.Auto,))
    squares = jax.device_put(np.arange(1.0, 9), jax.NamedSharding(mesh, jax.P("problems")))
    circle = jaxdqn.Constraint(lambda x: x @ x, equals=squares)
    res = jaxdqn.minimize_batch(jnp.sum, np.array([1.0, 0]), in_axes=None, constraints=circle)
    assert res.isolated.all() and len(res.x.sharding.device_set) == 4
    np.testing.assert_allclose(res.fun, -np.sqrt(2 * np.arange(1, 9)), rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "diagonal-lbfgs"])
def test_each_shard_has_its_own_constraint(mesh, method):
    """Only the constraint varies, so it alone shows that the shards have different solves."""
    squares = np.arange(1.0, 5)

    @jax.shard_map(mesh=mesh, in_specs=jax.P("devices"), out_specs=jax.P("devices"))
    def least(square):
        circle = jaxdqn.Constraint(lambda x: x @ x - square[0], equals=0)
        return jaxdqn.minimize(jnp.sum, np.array([1.0, 0]), method=method, constraints=circle).fun[None]

    close(jax.jit(least)(shard(mesh, squares)), -np.sqrt(2 * squares), 1e-8)


def test_an_l1_penalty_on_a_sharded_x_and_on_each_shard(mesh):
    centre, weights = RNG.normal(size=1024), np.arange(4) / 2
    expected = np.sign(centre) * np.maximum(abs(centre) - weights[:, None], 0)

    def solve(centre, weight):
        return jaxdqn.minimize(lambda x: 0.5 * jnp.sum((x - centre) ** 2), 0 * centre, l1=weight).x

    close(solve(shard(mesh, centre), 0.5), expected[1], 1e-10)
    each = jax.shard_map(
        lambda weight: solve(centre[:3], weight[0])[None],
        mesh=mesh,
        in_specs=jax.P("devices"),
        out_specs=jax.P("devices"),
    )
    close(jax.jit(each)(shard(mesh, weights)), expected[:, :3], 1e-10)


@pytest.mark.parametrize("name", JOBS)
def test_features_in_combination_on_sharded_data_and_on_a_sharded_batch(mesh, name):
    solve, exact, _ = JOBS[name]
    with jax.set_mesh(mesh):
        close(solve(shard(mesh, Y)), exact(Y), 1e-3)
        mapped, rows = jax.vmap(solve), shard(mesh, ROWS)
        if mesh.explicit_axes and re.search("intervals|constraints and multistart", name):
            with pytest.raises(TypeError, match="Put the vmap inside"):
                jax.jit(mapped)(rows)
            mapped = jax.shard_map(mapped, in_specs=jax.P("devices"), out_specs=jax.P("devices"))
        close(jax.jit(mapped)(rows), jax.vmap(exact)(ROWS), 1e-3)
