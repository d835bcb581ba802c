"""What was written against a release, or stored with it, keeps working. The files in stored/ never change."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import STORED, close, filled, load, rosenbrock, train

import jaxdqn
from jaxdqn import minimize, minimize_batch, transforms

MANUALS = {
    f"{page}-{path.stem}": code
    for path in sorted(STORED.glob("manual_*.md"))
    for page, code in re.findall(r"## (\w+)\n\n```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
}
BOUNDS = np.array([-2.0, -2, 0, 0]), np.array([0.5, 2, 2, 2])

# The states that test_state.py does not hold: with bounds, and with a step that optax chooses.
OPTIMISERS = {
    "bounded_broyden": transforms.broyden(bounds=BOUNDS),
    "bounded_diagonal_lbfgs": transforms.diagonal_lbfgs(bounds=BOUNDS),
    "fixed_rate": transforms.diagonal_lbfgs(0.1, linesearch=None),
}


def singular_at_zero(x):
    return rosenbrock(x) + jnp.sum(x[2:] * jnp.log(x[2:]))


@pytest.mark.slow(unless="README-manual_0.1")
@pytest.mark.parametrize("page", MANUALS)
def test_an_earlier_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    with jax.enable_x64(False):
        exec(compile(MANUALS[page], page, "exec"), names)
    if page == "README-manual_0.1.0":  # it asserts nothing itself
        close([names["res"].x[key] for key in "ak"], [300, 0.7], 1e-5)


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", ["bfgs", "broyden", "diagonal-lbfgs", "aadqn"])
def test_a_state_with_bounds_opens(method):
    x, state, expected = load(f"format_2_bounded_{method}")
    assert state["clearance"].any()
    res = minimize(singular_at_zero, x, bounds=BOUNDS, gtol=0.0, maxiter=5, state=state)
    close(res.x, expected, 1e-6)
    assert res.state.keys() == state.keys()


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_the_state_of_a_batch_opens(version, float32):
    x, state, expected = load(f"format_{version}_batch")
    close(minimize_batch(rosenbrock, x, gtol=0.0, maxiter=5, state=state).x, expected, 1e-3)


@pytest.mark.slow(unless="bounded_broyden")
@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_state_opens(name):
    params, stored, expected = load(f"format_1_optax_{name}")
    optimiser = OPTIMISERS[name]
    close(train(optimiser, params, filled(optimiser.init(params), stored), 5)[0], expected, 1e-6)


def test_what_the_first_release_pickled_opens():
    stored = pickle.loads((STORED / "format_1.pickle").read_bytes())
    for name, optimiser in (("diagonal_lbfgs", transforms.diagonal_lbfgs()), ("dqn", transforms.dqn(0.01))):
        close(train(optimiser, *stored[name], 5)[0], load(f"format_1_optax_{name}")[2], 1e-6)
    res, (status, *methods) = stored["result"], stored["options"]
    assert res.status == status and "MAXITER" in repr(res) and res.history.fun[-1] == res.fun
    assert stored["multistart"].index == 0 and methods[0] == jaxdqn.AADQN()
    rest = minimize(rosenbrock, res.x, maxiter=5, state=res.state)
    close(rest.x, load("format_1_bfgs")[2], 1e-6)


def test_what_the_second_release_pickled_opens():
    """The fits are of ½‖(x − 1)/(1, 2)‖², the bounded one with x₀ ≤ 0."""
    stored = pickle.loads((STORED / "format_2.pickle").read_bytes())
    res, errors = stored["result"], stored["uncertainty"]
    assert res.isolated and res.active.tolist() == [1, 0] and "method: broyden" in repr(res)
    assert stored["multistart"].all.isolated.all() and stored["options"] == jaxdqn.Broyden(max_bytes=2**20)
    close(errors.stderr, [1, 2], 1e-9)
    assert "x[1]" in repr(errors)
    close(stored["scipy"].hess_inv.todense(), np.diag([1, 4]), 1e-6)
    for name, optimiser in OPTIMISERS.items():
        blank = optimiser.init(np.zeros(4))
        assert jax.tree.structure(stored[name]) == jax.tree.structure(blank)


def test_what_the_third_release_pickled_opens():
    """The fits are of a·t to y = (1, 3) at t = 1, with σ = 1. The solve is of ½‖x‖² with x₀ + x₁ = 2."""
    stored, error = pickle.loads((STORED / "release_0.3.0.pickle").read_bytes()), 0.5**0.5
    fit, ends, squares, res = (stored[key] for key in ("fit", "intervals", "least_squares", "constrained"))
    close([fit.params["a"], fit.stderr["a"], fit.chi2], [2, error, 2], 1e-9)
    close(fit.propagate(lambda params: 3 * params["a"]), [6, 3 * error], 1e-9)
    close([ends.lower["a"], ends.upper["a"]], [2 - error, 2 + error], 1e-3)
    assert fit.ok and ends.lower_status["a"] == stored["end_status"] == jaxdqn.EndStatus.FOUND
    close([squares.x, squares.cost, *squares.fun], [2, 1, 1, -1], 1e-9)
    close([*res.x, res.multipliers, res.violation], [1, 1, 1, 0], 1e-9)
    close(stored["uncertainty"].propagate(jnp.diff)[1], [2**0.5], 1e-9)
    assert stored["constraint"].equals == 2
    assert all(re.search(r"\d", repr(each)) for each in stored.values())
