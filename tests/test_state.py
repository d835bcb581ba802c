import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from support import METHODS, bowl, close, filled, load, rosenbrock, run_python, train, unless_default

import jaxdqn
from jaxdqn import linesearch as ls
from jaxdqn import minimize, transforms

X0 = np.array([-1.2, 1, 0.5, -0.3])

# Between them these hold every field that a state can have.
CONFIGURATIONS = {
    **{name: name for name in METHODS},
    "dqn-exact": jaxdqn.DQN(linesearch=ls.Exact()),
    "dqn-goldstein": jaxdqn.DQN(linesearch=ls.Goldstein(reference=ls.HuHuangLu())),
    "aadqn-grippo": jaxdqn.AADQN(linesearch=ls.Armijo(reference=ls.GrippoLamparielloLucidi())),
    "supermemory-dense": jaxdqn.SuperMemory(curvature="bfgs", reference=ls.ZhangHager()),
}
OPTIMISERS = {
    "aadqn": transforms.aadqn(),
    "broyden": transforms.broyden(),
    "diagonal_lbfgs": transforms.diagonal_lbfgs(),
    "dqn": transforms.dqn(0.01),
}


@pytest.mark.slow(unless="^(bfgs|diagonal-lbfgs)$")
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_resuming_is_exact_and_the_stored_states_still_open(name, tmp_path):
    def solve(x0, **options):
        method = "auto" if name in METHODS and "state" in options else CONFIGURATIONS[name]
        return minimize(rosenbrock, x0, method=method, gtol=unless_default(name, 0.0), **options)

    first, whole = solve(X0, maxiter=5), solve(X0, maxiter=10)
    np.savez(tmp_path / "state.npz", **first.state)
    second = solve(first.x, maxiter=5, state=np.load(tmp_path / "state.npz"))
    close(second.x, whole.x, 1e-9)
    assert first.nfev + second.nfev == whole.nfev + 1

    for version in (2,) if name == "broyden" else (1, 2):
        x, stored, expected = load(f"format_{version}_{name}")
        close(solve(x, maxiter=5, state=stored).x, expected, 1e-6)
    assert stored.keys() == first.state.keys()


@pytest.mark.slow
def test_resuming_is_bit_for_bit_even_in_the_middle_of_a_line_search():
    # The flags in conftest.py let two programs round differently; XLA's defaults do not.
    script = """
import functools, jaxdqn
from support import rosenbrock
# With the default test, a budget of 2 to 13 is too small to measure the units.
for method, gtol, budgets in (("bfgs", None, [1, *range(14, 32)]), ("aadqn", 0.0, range(1, 20))):
    minimize = functools.partial(jaxdqn.minimize, gtol=gtol)
    whole = minimize(rosenbrock, [-1.2, 1, 0.5], method=method, maxfev=36)
    for spent in budgets:
        first = minimize(rosenbrock, [-1.2, 1, 0.5], method=method, maxfev=spent)
        rest = minimize(rosenbrock, first.x, method=method, maxfev=37 - spent, state=first.state)
        print(bool((rest.x == whole.x).all()))
"""
    assert run_python("-c", script, XLA_FLAGS="").split() == ["True"] * 38


@pytest.mark.slow
def test_resuming_a_finished_solve():
    done = minimize(bowl, X0, (0.3,))
    again = minimize(bowl, done.x, (0.3,), state=done.state)
    assert again.success and again.nit == 0


def test_a_state_passes_between_gtol_and_the_default_test():
    loose = minimize(rosenbrock, X0, gtol=1e-2)
    exact = minimize(rosenbrock, loose.x, state=loose.state)
    assert exact.isolated and exact.nfev < 15
    paused = minimize(rosenbrock, X0, maxiter=20)
    rest = minimize(rosenbrock, paused.x, gtol=1e-9, state=paused.state)
    assert rest.success and abs(jax.grad(rosenbrock)(rest.x)).max() <= 1e-9


def test_through_orbax(tmp_path):
    first = minimize(rosenbrock, X0, maxiter=5)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", first.state)
        checkpointer.wait_until_finished()
        state = checkpointer.restore(tmp_path / "state", first.state)
    jax.tree.map(np.testing.assert_array_equal, state, first.state)
    close(
        minimize(rosenbrock, first.x, maxiter=5, state=state).x, minimize(rosenbrock, X0, maxiter=10).x, 1e-9
    )


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_solves_the_new_problem(method):
    def fun(x, centre):
        return bowl(x * jnp.logspace(0, 1, 8), centre)

    old = minimize(fun, jnp.zeros(8), (1.0,), method=method, gtol=1e-6)
    warm = minimize(fun, old.x, (1.05,), method=method, gtol=1e-6, state=old.state)
    assert warm.success
    close(warm.x, 1.05 / np.logspace(0, 1, 8), 1e-6)
    if method == "bfgs":
        assert warm.nfev < minimize(fun, old.x, (1.05,), gtol=1e-6).nfev


def test_a_state_that_does_not_fit_is_refused():
    state = minimize(bowl, X0, method="aadqn", gtol=0, maxiter=1).state
    wolfe = minimize(bowl, X0, method=jaxdqn.AADQN(linesearch=ls.Wolfe()), gtol=0, maxiter=1).state
    later = {key.replace("format_2", "format_3"): value for key, value in state.items()}
    for x0, method, given, named in [
        (X0, "dqn", state, "state comes from method 'aadqn'"),
        (X0[:3], "aadqn", state, r"state does not fit.*\(4,\)"),
        (X0, jaxdqn.AADQN(linesearch=ls.Wolfe()), state, "state.*other options"),
        (X0, jaxdqn.AADQN(linesearch=ls.Goldstein()), wolfe, "state.*linesearch is Wolfe, not Goldstein"),
        (X0, "aadqn", later, "state has format 3"),
    ]:
        with pytest.raises(ValueError, match=named):
            minimize(bowl, x0, method=method, state=given)


@pytest.mark.slow
def test_an_optax_state_holds_no_search_between_updates():
    """So it may go on with another rule that keeps the same arrays."""
    wolfe, goldstein = (transforms.diagonal_lbfgs(linesearch=rule) for rule in (ls.Wolfe(), ls.Goldstein()))
    params, state = train(wolfe, X0, wolfe.init(X0), 2)
    spoilt = {key: 0 * array + 7 if "search" in key else array for key, array in state.solver.items()}
    ends = [train(goldstein, params, each, 1)[0] for each in (state, state._replace(solver=spoilt))]
    assert (ends[0] == ends[1]).all() and rosenbrock(ends[0]) < rosenbrock(params)


@pytest.mark.slow(unless="lbfgs|dqn$")
@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimiser_state_survives_orbax_and_the_stored_one_still_opens(name, tmp_path):
    optimiser = OPTIMISERS[name]
    blank = optimiser.init(jnp.asarray(X0))
    params, state = train(optimiser, jnp.asarray(X0), blank, 5)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", blank)
    jax.tree.map(
        np.testing.assert_array_equal,
        train(optimiser, params, restored, 5),
        train(optimiser, params, state, 5),
    )

    params, stored, expected = load(f"format_1_optax_{name}")
    close(train(optimiser, params, filled(blank, stored), 5)[0], expected, 1e-6)


def test_stored_states_with_large_leaves_kept_apart():
    """A solve on several devices wrote the first. Optax states always keep large leaves apart."""

    def in_parts(params):
        return rosenbrock(jnp.concatenate([params[0].ravel(), params[1]]))

    x, stored, expected = load("format_1_leaves_apart")
    params = x, stored.pop("rest")
    method = jaxdqn.DiagonalLBFGS(memory=2)
    close(minimize(in_parts, params, method=method, gtol=0.0, maxiter=5, state=stored).x[0], expected, 1e-6)

    x, stored, expected = load("format_1_optax_leaves_apart")
    params = x, stored.pop("rest")
    optimiser = transforms.diagonal_lbfgs(memory_size=2)
    state = filled(optimiser.init(params), stored)
    close(train(optimiser, params, state, 5, in_parts)[0][0], expected, 1e-6)
