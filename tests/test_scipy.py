import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from support import METHODS, close

import jaxdqn
from jaxdqn import Status, scipy_method

X0 = [-1.2, 1, 0.7]


def solve(fun=so.rosen, x0=X0, **options):
    return so.minimize(fun, x0, method=scipy_method, **options)


@pytest.mark.parametrize(("jac", "tolerance"), [(so.rosen_der, 1e-12), (True, 1e-12), (None, 1e-4)])
def test_numpy_objectives_in_float64_whatever_the_setting(jac, tolerance, dtype):
    calls = []

    def fun(x, shift):
        assert type(x) is np.ndarray and x.dtype == np.float64
        calls.append(1)
        return (so.rosen(x - shift), so.rosen_der(x - shift)) if jac is True else so.rosen(x - shift)

    res = solve(fun, args=(0.1,), jac=(lambda x, shift: jac(x - shift)) if callable(jac) else jac)
    assert isinstance(res, so.OptimizeResult) and res.success is True and res.status == 0
    assert res.nfev == len(calls) or jac is True  # SciPy then answers a repeated x from its cache
    assert res.fun == so.rosen(res.x - 0.1)
    close(res.x, [1.1] * 3, tolerance)
    assert jax.config.jax_enable_x64 == (dtype == "float64")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_its_failures(method):
    def run(fun, jac, x0=(0.5, 0.5)):
        with np.errstate(all="ignore"):
            return solve(fun, x0, jac=jac, options={"method": method})

    close(run(lambda x: np.sum(100 * x - np.log(x)), lambda x: 100 - 1 / x).x, [0.01, 0.01], 1e-12)
    close(run(lambda x: 1e-10 * np.sum((x - 1) ** 2), lambda x: 2e-10 * (x - 1)).x, [1, 1], 1e-12)
    assert run(lambda x: x @ x, lambda x: -2 * x).status == Status.NO_DESCENT
    assert run(lambda x: np.nan, lambda x: x).status == Status.NONFINITE_START_VALUE
    assert not run(lambda x: -x @ x, lambda x: -2 * x).success


@pytest.mark.parametrize("exact", [True, False])
def test_the_default_test_with_and_without_jac(exact):
    def run(fun, jac, x0):
        with np.errstate(all="ignore"):
            return solve(fun, x0, jac=jac if exact else None)

    saddle = run(lambda p: (p[0] * p[1] + 1) ** 2, lambda p: 2 * (p[0] * p[1] + 1) * p[::-1], [0, 0])
    assert saddle.success and saddle.fun < 1e-20 and saddle.isolated is False and "pinned" in saddle.message
    asymptote = run(lambda p: np.sum(np.logaddexp(0, -p)), lambda p: -1 / (1 + np.exp(p)), [0, 1])
    assert not asymptote.isolated and "no finite minimum" in asymptote.message

    design = np.c_[np.linspace(1e7, 1.1e7, 50), np.ones(50)]
    target = design @ [3, 100] + np.sin(np.arange(50))
    fit = run(
        lambda p: np.sum((design @ p - target) ** 2), lambda p: 2 * (design @ p - target) @ design, [0, 0]
    )
    assert fit.success and fit.isolated is True
    close(fit.x, np.linalg.lstsq(design, target)[0], 1e-3)


def test_differences_of_a_noisy_objective_give_no_false_success():
    rng = np.random.default_rng(0)
    res = solve(lambda x: np.sum((x - 1) ** 2) + 1e-3 * rng.normal(), [5, -3])
    assert not res.success or res.fun < 1e-2


def test_tol_and_budgets():
    assert 1e-9 < abs(solve(jac=so.rosen_der, tol=1e-2).jac).max() <= 1e-2
    assert solve(jac=so.rosen_der, options={"maxiter": 3}).nit == 3
    for budget in range(30, solve().nfev, 9):  # some run out during the check
        limited = solve(options={"maxfun": budget})
        assert limited.status == Status.MAXFEV and limited.nfev <= budget


@pytest.mark.parametrize(("scale", "unit", "x0"), [(1e-10, 1, 0), (1, 1e5, 0), (1e7, 1, 0), (1, 1, 2)])
def test_differences_in_any_units_and_from_the_solution(scale, unit, x0):
    res = solve(lambda x: scale * np.sum((x / unit - 2) ** 2), [x0, x0])
    assert res.success
    close(res.x / unit, [2, 2], 1e-4)


def test_differences_turn_central_when_forward_ones_stall():
    res = solve(lambda x: 1e7 * np.sum((x - 2) ** 2), [2, 2], tol=1e-3)  # forward ones give 0.3 here
    assert res.success and abs(res.jac).max() <= 1e-3
    close(res.x, [2, 2], 1e-10)


def test_callbacks_in_both_styles():
    seen = []
    res = solve(jac=so.rosen_der, callback=seen.append)
    assert len(seen) == res.nit and (seen[-1] == res.x).all()

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = solve(jac=so.rosen_der, callback=stop)
    assert stopped.status == Status.CALLBACK and not stopped.success and stopped.fun < 1


@pytest.mark.slow
def test_basinhopping():
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    res = so.basinhopping(wavy, [1.0], niter=40, rng=0, minimizer_kwargs={"method": scipy_method})
    close(res.x, [-0.1951], 1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"bounds": [(0, 1)] * 3, "options": {"method": "supermemory"}}, "bounds"),
        ({"constraints": {"type": "eq", "fun": np.sum}, "options": {"maxcor": 3}}, "maxcor.*constraints"),
        ({"options": {"gtoll": 1}}, "gtoll"),
        ({"options": {"method": "adqn"}}, "method"),
        ({"options": {"norm": 0}}, "norm"),
        ({"options": {"norm": -np.inf}, "bounds": [(0, 1)] * 3}, "norm.*bounds"),
        ({"options": {"maxcor": 0}}, "maxcor"),
        ({"options": {"maxcor": 3, "method": "aadqn"}}, "maxcor.*diagonal-lbfgs"),
        ({"options": {"c2": 0.5, "method": "aadqn"}}, "c2"),
        ({"options": {"eps": [1e-3, 1e-3]}}, "eps.*3 variables"),
        ({"options": {"hess_inv0": -np.eye(3)}}, "hess_inv0"),
        ({"options": {"workers": 0}}, "workers"),
        ({"fun": lambda x: x}, r"fun.*\(3,\)"),
        ({"jac": lambda x: x[:2]}, "jac"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        solve(**options)


@pytest.mark.slow
def test_the_options_of_lbfgsb():
    options = {"maxcor": 2, "maxls": 20, "ftol": 0, "gtol": 1e-9, "maxfun": 15000, "iprint": -1, "disp": None}
    res = solve(jac=so.rosen_der, bounds=[(None, None)] * 3, options=options)
    method = jaxdqn.DiagonalLBFGS(memory=2, linesearch=jaxdqn.linesearch.Wolfe(max_trials=20))
    assert (
        res.success
        and res.nfev == solve(jac=so.rosen_der, options={"method": method, "gtol": 1e-9, "ftol": 0}).nfev
    )
    assert res.nfev != solve(jac=so.rosen_der, options={"gtol": 1e-9, "ftol": 0}).nfev


def test_the_options_of_bfgs():
    res = solve(
        jac=so.rosen_der, options={"c1": 0.01, "c2": 0.1, "return_all": True, "maxiter": None, "gtol": 1e-6}
    )
    assert res.success and len(res.allvecs) == res.nit + 1 and (res.allvecs[0] == X0).all()
    for old, new in itertools.pairwise(res.allvecs[:-1]):
        assert abs(so.rosen_der(new) @ (new - old)) <= 0.1 * abs(so.rosen_der(old) @ (new - old))

    hessian = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 9]])
    options = {"hess_inv0": np.linalg.inv(hessian), "maxiter": 1}
    close(solve(lambda x: x @ hessian @ x / 2, jac=hessian.dot, options=options).x, [0, 0, 0], 1e-12)


@pytest.mark.slow
def test_a_column_for_the_gradient_and_a_negative_norm():
    """SciPy's BFGS takes both. With the order −∞ it stops as soon as one entry of the gradient is small."""
    close(solve(jac=lambda x: so.rosen_der(x)[:, None], tol=1e-8).x, np.ones(3), 1e-6)
    res = solve(jac=so.rosen_der, options={"norm": -np.inf, "gtol": 0.1, "xtol": 1e-9})
    assert res.success and abs(res.jac).min() <= 0.1 < abs(res.jac).max()


@pytest.mark.slow
def test_the_steps_of_differences_and_their_workers():
    def first_steps(**options):
        batches = []

        def workers(function, points):
            batches.append(list(points))
            return map(function, batches[-1])

        solve(tol=1e-3, options={"maxiter": 1, "workers": workers, **options})
        return batches[0] - np.array(X0)

    close(first_steps(eps=np.array([1e-3, 1e-4, 1e-5])), np.diag([1e-3, 1e-4, 1e-5]), 1e-12)
    close(first_steps(finite_diff_rel_step=1e-3), np.diag([1.2e-3, 1e-3, 1e-3]), 1e-12)
    pooled, plain = solve(tol=1e-3, options={"workers": 2}), solve(tol=1e-3)
    assert (pooled.x == plain.x).all()
    close(pooled.hess_inv.todense(), np.linalg.inv(so.rosen_hess(plain.x)), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3, 1e-8])
def test_differences_on_an_offset(tol):
    for offset in (1e6, 1e9, -1e12, 1e15):
        res = solve(lambda x, offset: offset + so.rosen(x), args=(offset,), tol=tol)
        assert res.success or tol == 1e-8 or abs(offset) > 1e9
        if res.success and tol is None:
            assert so.rosen(res.x) < 100 * np.spacing(abs(offset))
        elif res.success:
            assert abs(so.rosen_der(res.x)).max() < 20 * tol


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("form", ["with jac", "alone", "as a float"])
def test_the_users_jax_code_runs_in_the_users_mode(form):
    key = jax.random.key(0)
    centre = jax.random.normal(key, (3,))

    @jax.jit
    def fun(x):
        error = x - jax.random.normal(key, (3,))
        return jax.lax.scan(lambda total, e: (total + e**2 + e**4, None), jnp.float32(1), error)[0]

    def callback(x):
        assert (jax.random.normal(key, (3,)) == centre).all()

    given = {"with jac": jax.value_and_grad(fun), "alone": fun, "as a float": lambda x: float(fun(x))}[form]
    res = solve(given, jac=form == "with jac", callback=callback)
    assert res.success and res.isolated
    close(res.x, centre, 1e-6 if form == "with jac" else 1e-3)
    close(solve(given, jac=form == "with jac", tol=1e-2).x, centre, 1e-2)
