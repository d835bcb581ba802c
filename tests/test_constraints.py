"""Equality and inequality constraints, against closed forms, SciPy and the KKT conditions themselves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.scipy.special import xlogy
from support import STORED, close, compilations, rosenbrock, watched

import jaxdqn
from jaxdqn import Constraint, Status, minimize, minimize_batch

METHODS = ["auto", pytest.param("bfgs", marks=pytest.mark.slow)]  # a named one gets the augmented Lagrangian
START = np.array([1.0, 5, 5, 1])
# Hock and Schittkowski's problem 71.
SOLUTION, LEAST, MULTIPLIERS = [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173, [0.55229366, -0.16146857]
ROWS = [Constraint(jnp.prod, lower=25), Constraint(lambda x: x @ x, equals=40)]


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def squares(x):
    return x @ x


def solve_hs71(x0=START, **options):
    return minimize(hs71, x0, bounds=(1, 5), constraints=ROWS, **options)


def assert_hs71(res, tolerance=1e-5):
    assert res.success and res.x[0] == 1 and res.violation < 1e-4
    close(res.x, SOLUTION, tolerance)
    close(res.fun, LEAST, tolerance)
    close(np.ravel(res.multipliers), MULTIPLIERS, 10 * tolerance)


def test_a_standard_problem(dtype):
    res = solve_hs71()
    assert_hs71(res)
    assert res.isolated and res.active.tolist() == [-1, 0, 0, 0] and res.x.dtype == dtype
    assert res.violation <= 200 * np.finfo(dtype).eps and res.nfev < 25
    close(res.jac, jax.grad(hs71)(res.x), 1e-5)
    assert "interior-point" in repr(res) and "violation" in repr(res)
    assert pickle.loads(pickle.dumps(res)).violation == res.violation
    with compilations() as seen:
        minimize(hs71, START, bounds=(1, 5), constraints=[Constraint(jnp.prod, lower=26), ROWS[1]])
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "aadqn"])
def test_under_jit_with_traced_limits(method, float32):
    def solve(rows):
        return minimize(
            hs71, START, bounds=(1, 5), constraints=rows, method=method, history=True, maxiter=500
        )

    traced = jax.jit(solve).trace(ROWS)
    compiled = traced.lower().compile()
    assert_hs71(res := compiled(ROWS), 1e-4)
    assert res.isolated and abs(res.history.fun[res.nit] - LEAST) < 1e-3
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def quadratic_programme(seed, size=6, count=8):
    """Return a convex problem with linear and ball constraints, in odd units and off the origin."""
    rng = np.random.default_rng(seed)
    root, rows, inside = (
        rng.normal(size=(size, size)),
        rng.normal(size=(count, size)),
        rng.uniform(-1, 1, size),
    )
    rows[-1] = rows[0] + rows[1] if seed % 3 == 0 else rows[-1]  # a redundant row
    values = np.append(rows @ inside, inside @ inside)
    widths = rng.choice([0, 0.1, 1, np.inf], (2, count + 1), p=[0.15, 0.35, 0.2, 0.3])
    widths[:, -1] = np.inf, 0.5
    row_units, units = 100 ** rng.uniform(-1, 1, count + 1), 2.0 ** rng.integers(-6, 7, size)
    data = {"hessian": root @ root.T + 0.1 * np.eye(size), "pull": 10 * rng.normal(size=size), "rows": rows}
    data |= {"row_units": row_units, "units": units, "origin": rng.choice([0, 30], size)}
    return data, (row_units * (values - widths[0]), row_units * (values + widths[1]))


def plain(x, data):
    return x / data["units"] - data["origin"]


def programme_value(x, data):
    z = plain(x, data)
    return 0.5 * z @ data["hessian"] @ z - data["pull"] @ z


def programme_rows(x, data):
    z = plain(x, data)
    return data["row_units"] * jnp.append(data["rows"] @ z, z @ z)


def assert_kkt(res, data, limits, eps):
    """Check the conditions in the plain variables. For a convex problem they prove the minimum."""
    z, units = plain(np.asarray(res.x, float), data), data["row_units"]
    values, forces = np.append(data["rows"] @ z, z @ z), np.asarray(res.multipliers) * units
    (lower, upper), tolerance = (side / units for side in limits), 3e3 * eps
    assert res.success and np.all((values >= lower - tolerance) & (values <= upper + tolerance))
    assert np.all(abs(values - lower)[forces > 0] < tolerance) and np.all(
        abs(values - upper)[forces < 0] < tolerance
    )
    slopes = data["hessian"] @ z - data["pull"] - forces @ np.vstack([data["rows"], 2 * z])
    active, slack = np.asarray(res.active), 100 * tolerance * (1 + abs(forces).max())
    assert np.all(np.where(active == 0, abs(slopes), active * slopes) < slack)
    assert np.array_equal(active != 0, abs(abs(z) - 1.25) < 4 * eps)


def programme_bounds(data):
    return tuple(data["units"] * (data["origin"] + side) for side in (-1.25, 1.25))


@pytest.mark.parametrize("method", METHODS)
def test_the_kkt_conditions_hold_on_random_problems(method, dtype):
    for seed in range(20):
        data, (lower, upper) = quadratic_programme(seed)
        x0, rows = (
            data["units"] * (data["origin"] + seed % 2),
            Constraint(programme_rows, lower=lower, upper=upper),
        )
        res = minimize(
            programme_value, x0, (data,), bounds=programme_bounds(data), constraints=rows, method=method
        )
        assert_kkt(res, data, (lower, upper), np.finfo(dtype).eps ** (1 if method == "auto" else 0.75))


@pytest.mark.slow
def test_a_batch_has_limits_for_each_problem(float32):
    problems = [quadratic_programme(seed) for seed in range(140)]
    data, (lower, upper) = jax.tree.map(lambda *rows: np.stack(rows), *problems)
    rows, x0 = Constraint(programme_rows, lower=lower, upper=upper), data["units"] * data["origin"]
    results = minimize_batch(programme_value, x0, (data,), bounds=programme_bounds(data), constraints=rows)
    for index, problem in enumerate(problems):
        assert_kkt(
            jax.tree.map(lambda leaf, index=index: leaf[index], results), *problem, np.finfo("float32").eps
        )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["batch", "vmap"])
def test_only_the_limits_differ_and_some_cannot_be_met(how):
    def solve(solver, limit, **options):
        return solver(
            jnp.sum,
            np.ones(2),
            constraints=Constraint(squares, lower=0.5, upper=limit),
            bounds=(1, 2),
            **options,
        )

    limits = jnp.array([3.0, 1.0, 0.1])
    if how == "vmap":
        res = jax.vmap(lambda limit: solve(minimize, limit))(limits)
    else:
        res = jax.jit(lambda limits: solve(minimize_batch, limits, in_axes=None))(limits)
    assert res.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_BOUNDS]
    assert res.x[:2].tolist() == [[1, 1]] * 2 and res.violation[:2].tolist() == [0, 1]
    assert "1 of 3: No feasible point" in res.message and "misses its limit by 1." in res.message


@pytest.mark.slow
def test_multistart_prefers_a_feasible_point_to_a_lower_one():
    def two_islands(x):
        return jnp.minimum((x - 2) ** 2 - 1, (x + 2) ** 2 + 0.5)

    res = jaxdqn.multistart(lambda x: x, np.array([-2.2, 2.5]), constraints=Constraint(two_islands, upper=0))
    assert res.all.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED] and res.index == 1
    close(res.x, 1, 1e-9)


WEIGHTS, DIE = np.array([1.0, 2, 3]), np.arange(1.0, 7)
SPHERE, TOTAL = Constraint(squares, equals=1), Constraint(jnp.sum, equals=1)
# The objective, the start, the constraints, the bounds, the least f, and whether that minimum is strict.
HARD_CASES = {
    "a maximum": (lambda x: x[0], [1.0, 0], SPHERE, None, -1, True),
    "a saddle": (lambda x: x @ (WEIGHTS * x), [0.0, 1, 0], SPHERE, None, 1, True),
    "no gradients": (lambda x: x @ (WEIGHTS * x), [0.0, 0, 0], SPHERE, None, 1, True),
    "an inflection": (lambda x: x[0] ** 3, [0.0, 0], Constraint(lambda x: x[1], equals=0), (-1, 1), -1, True),
    "a ring of minima": (squares, [1.0, 2], SPHERE, None, 1, False),
    "an edge of minima": (lambda x: -x.sum(), [0.0, 0], Constraint(jnp.sum, upper=4), (0, None), -4, False),
    "a quartic": (lambda x: x[0] ** 4 + x[1], [1.0, 0], Constraint(lambda x: x[1], lower=1), None, 1, False),
    "redundant rows": (
        squares,
        WEIGHTS,
        [TOTAL, Constraint(lambda x: 2 * x.sum(), equals=2)],
        None,
        1 / 3,
        True,
    ),
    "no interior": (
        squares,
        WEIGHTS,
        [Constraint(jnp.sum, upper=1), Constraint(jnp.sum, lower=1)],
        None,
        1 / 3,
        True,
    ),
    "complementarity": (
        lambda x: squares(x - 1),
        [0.5, 0.5],
        Constraint(jnp.prod, equals=0),
        (0, None),
        1,
        True,
    ),
    "a cusp": (
        lambda x: squares(x - np.array([2, 0])),
        [0.0, 0],
        Constraint(lambda x: (1 - x[0]) ** 3 - x[1], lower=0),
        (0, None),
        1,
        True,
    ),
    "no multipliers": (squares, [1.0, 1], Constraint(jnp.sum, lower=0), (0, None), 0, True),
    "a norm at 0": (jnp.sum, [0.0, 0], Constraint(jnp.linalg.norm, upper=2**0.5), None, -2, True),
    "tiny units": (
        lambda x: 1e12 * squares(x - 1e-6),
        [0.0, 0],
        Constraint(lambda x: 1e-8 * x.sum(), equals=1e-14),
        None,
        0.5,
        True,
    ),
    "huge units": (
        lambda x: 1e-12 * squares(x - 1e6),
        [0.0, 0],
        Constraint(lambda x: 1e8 * x.sum(), upper=1e14),
        (0, None),
        0.5,
        True,
    ),
    "inactive": (rosenbrock, [-1.2, 1], Constraint(squares, upper=10), None, 0, True),
}


@pytest.mark.parametrize("name", HARD_CASES)
def test_saddles_degeneracy_and_units(name, float32):
    fun, x0, constraints, bounds, least, is_strict = HARD_CASES[name]
    res = minimize(fun, np.array(x0), bounds=bounds, constraints=constraints)
    assert res.success and res.isolated == is_strict, res
    close(res.fun, least, 3e-5)
    if name in ("redundant rows", "no interior"):
        assert max(map(abs, res.multipliers)) < 0.7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seeds", [range(3, 6), pytest.param(range(6, 22), marks=pytest.mark.slow)])
def test_vanishing_gradients_do_not_excuse_a_slope(seeds, method, dtype):
    """Burer, Monteiro and Zhang's form of the largest stable set in a graph. Each minimum is a whole number.

    Most vertices end with a vector of 0, so an edge between two of them has no gradient.
    """

    def overlaps(vectors, edges):
        return (vectors**2).sum() - 1, (vectors[edges[:, 0]] * vectors[edges[:, 1]]).sum(axis=1)

    def fun(vectors, _):
        return -squares(vectors.sum(axis=0))

    pairs, rows, successes = np.transpose(np.triu_indices(20, 1)), Constraint(overlaps, equals=0), 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        edges = pairs[rng.permutation(len(pairs))][:36]
        x0 = np.ones((20, 2)) if seed % 2 else rng.normal(size=(20, 2))
        res = minimize(fun, x0, (edges,), constraints=rows, method=method)
        successes += bool(res.success)
        assert not res.success or abs(res.fun - np.round(res.fun)) < 1e-3, (seed, res)
    assert successes >= 0.6 * len(seeds)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_on_a_flat_minimum_of_zero_is_a_success(method, dtype):
    def fun(x):
        return (x[0] * x[1] - 0.3) ** 2 + (x[2] - 0.7) ** 2

    rows = Constraint(squares, equals=2.3)
    first = minimize(fun, np.array([1.0, 0.5, 0.2, 0.9]), constraints=rows, method=method)
    again = minimize(fun, first.x, constraints=rows, method=method)
    assert (
        first.success and again.success and not again.isolated and again.fun < 1e3 * np.finfo(dtype).eps ** 2
    )


# The objective, the start, the constraint and the least f. Each start makes its constraint look far larger.
SMALL_AT_THE_MINIMUM = {
    "a steep start": (
        lambda x: 1e4 * (x[0] - 0.01) ** 2 + x[1] ** 2,
        [40.0, 1],
        Constraint(lambda x: jnp.exp(x[0]) - 1, upper=0),
        1,
    ),
    "a flat end": (
        lambda x: (x[0] + 20) ** 2 + x[1] ** 2,
        [1.0, 1],
        Constraint(lambda x: jnp.exp(x[0]), upper=np.exp(-21)),
        1,
    ),
    "a tiny hole": (
        lambda x: squares(1e5 * x - np.array([0.1, 0])),
        [1.0, 1],
        Constraint(squares, lower=1e-10),
        0.81,
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALL_AT_THE_MINIMUM)
def test_the_start_does_not_set_the_rounding_of_a_constraint(name, method, dtype):
    fun, x0, constraints, least = SMALL_AT_THE_MINIMUM[name]
    res = minimize(fun, np.array(x0), constraints=constraints, method=method)
    assert res.success, res
    close(res.fun, least, 1e-3)


def test_the_barrier_does_not_push_an_unused_variable_away():
    rows = Constraint(lambda x: x[0] * x[1], lower=2)
    res = minimize(
        lambda x: jnp.exp(x[0]) + x[1] ** 2, np.array([9.0, 5, 3]), bounds=(0, None), constraints=rows
    )
    assert res.success and not res.isolated and res.x[2] < 10


def test_many_more_constraints_than_variables(dtype):
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    polygon = Constraint(lambda x, _: x[0] * np.cos(angles) + x[1] * np.sin(angles), lower=-1)
    for turn in (0, 0.25, 0.5):  # of the way from one side's normal to the next
        slopes = np.array([np.cos(turn * angles[1]), np.sin(turn * angles[1])])
        res = minimize(lambda x, slopes: slopes @ x, np.array([0.8, 0.5]), (slopes,), constraints=polygon)
        assert res.success and res.violation < 20 * np.finfo(dtype).eps, res
        close(res.fun, -np.cos((0.5 - turn) * angles[1]) / np.cos(angles[1] / 2), 30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("mean", [4.5, 1.01])
def test_the_greatest_entropy_from_a_singular_corner(mean, dtype):
    moments = Constraint(lambda p: {"total": p.sum(), "mean": p @ DIE}, equals={"total": 1, "mean": mean})
    res = minimize(lambda p: xlogy(p, p).sum(), np.zeros(6), bounds=(0, 1), constraints=moments)

    def gibbs(rate):
        return np.exp(rate * DIE) / np.exp(rate * DIE).sum()

    rate = scipy.optimize.brentq(lambda rate: gibbs(rate) @ DIE - mean, -9, 9)
    assert res.isolated
    np.testing.assert_allclose(res.x, gibbs(rate), rtol=1e-3)
    close(res.multipliers["mean"], rate, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_no_feasible_point(method, float32):
    rows = [Constraint(squares, upper=1), Constraint(lambda x: {"reach": x}, lower=[3, -5])]
    res = minimize(jnp.sum, np.zeros(2), constraints=rows, method=method)
    assert res.status == Status.INFEASIBLE and not res.success and not res.isolated
    assert 1 <= res.x[0] <= 3 and abs(res.x[1]) < 0.01
    close(res.violation, max(res.x[0] ** 2 - 1, 3 - res.x[0]), 1e-4)
    if method == "auto":  # the least sum of the squared violations
        close(4 * res.x[0] ** 3 - 2 * res.x[0], 6, 1e-3)
        assert "constraints[1]['reach'], entry 0, misses its limit by 1.71" in res.message


def test_a_slight_conflict_is_no_success(float32):
    def solve(lower, upper):
        rows = [Constraint(lambda x: x[0], lower=lower), Constraint(lambda x: x[0], upper=upper)]
        return minimize(lambda x: squares(x - upper), np.full(2, upper), constraints=rows)

    for lower, upper in ((1.001, 1.0), (1000.01, 1000.0), (2e-9, 1e-9)):
        res = solve(lower, upper)
        assert res.status == Status.INFEASIBLE
        np.testing.assert_allclose(res.violation, (lower - upper) / 2, rtol=0.03)


def test_failures_have_true_statuses(float32):
    line = Constraint(lambda x: x[0] - x[1], equals=1)
    assert minimize(lambda x: -x.sum(), np.zeros(2), constraints=line).status == Status.UNBOUNDED
    res = minimize(squares, -np.ones(2), constraints=[line, Constraint(lambda x: jnp.log(x[0]), lower=1)])
    assert res.status == Status.NONFINITE_START_VALUE and res.message.startswith(
        "constraints[1] is not finite"
    )
    for budget, status in (
        ({"maxiter": 2}, Status.MAXITER),
        ({"maxfev": 3}, Status.MAXFEV),
        ({"maxiter": 0}, Status.MAXITER),
    ):
        res = solve_hs71(**budget)
        assert (
            res.status == status
            and res.nit <= budget.get("maxiter", 3)
            and res.nfev <= budget.get("maxfev", 9)
        )
        close(res.fun, hs71(res.x), 1e-6)
        close(res.violation, max(25 - res.x.prod(), abs(res.x @ res.x - 40)), 1e-4)


@pytest.mark.slow
def test_a_kink_ends_near_the_minimum_with_advice(float32):
    res = minimize(
        lambda x: squares(x - np.array([2, 0.3])),
        np.full(2, 0.2),
        constraints=Constraint(lambda x: abs(x).sum(), upper=1),
    )
    assert res.status == Status.PRECISION and "kink" in res.message
    close(res.fun, 1.09, 0.01)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_at_every_evaluation_and_masked_entries_stay(method):
    seen = []
    total = Constraint(lambda x: watched(x["free"], seen.append).sum() + x["held"], equals=1)
    x0 = {"free": np.array([5.0, -1, 0.3]), "held": 0.25}
    res = minimize(
        lambda x: squares(x["free"] - np.array([2, -1, 0.5])) + x["held"] ** 2,
        x0,
        bounds={"free": (0, 0.6)},
        mask={"held": False},
        constraints=total,
        method=method,
    )
    close(res.x["free"], [0.6, 0, 0.15], 1e-9)
    assert res.x["free"][:2].tolist() == [0.6, 0] and res.x["held"] == 0.25 and res.success
    assert np.min(seen) >= 0 and np.max(seen) <= 0.6


def test_history_callbacks_and_progress(capsys):
    seen = []
    res = solve_hs71(history=True, maxiter=50, callback=seen.append, progress=True)
    assert [int(each.nit) for each in seen] == list(
        range(1, res.nit + 1)
    ) and "minimize" in capsys.readouterr().err
    close(res.history.fun[1 : res.nit + 1], [each.fun for each in seen], 1e-12)
    assert np.isnan(res.history.fun[res.nit + 1]) and res.history.grad_norm[res.nit] < 1e-10
    assert seen[-1].violation == res.violation < seen[0].violation
    stopped = solve_hs71(history=True, maxiter=50, callback=lambda each: each.nit == 2)
    assert stopped.status == Status.CALLBACK and stopped.nit == 2


@pytest.mark.parametrize("method", METHODS)
def test_resuming(method):
    whole, part = solve_hs71(method=method), solve_hs71(method=method, maxiter=4)
    rest = solve_hs71(part.x, state=part.state)
    assert_hs71(rest, 1e-6)
    if method == "auto":
        assert rest.x.tolist() == whole.x.tolist() and part.nit + rest.nit == whole.nit
    nearby = minimize(
        hs71, rest.x, bounds=(1, 5), constraints=[Constraint(jnp.prod, lower=25.5), ROWS[1]], state=rest.state
    )
    assert nearby.success and nearby.nfev < whole.nfev
    close(nearby.fun - LEAST, 0.5 * MULTIPLIERS[0], 0.005)
    with pytest.raises(ValueError, match="state comes from"):
        minimize(hs71, rest.x, bounds=(1, 5), state=rest.state)


@pytest.mark.parametrize(
    "name", ["interior-point", pytest.param("augmented-lagrangian", marks=pytest.mark.slow)]
)
def test_a_stored_state_goes_on(name):
    stored = dict(np.load(STORED / "constraints" / f"{name}.npz"))
    assert_hs71(solve_hs71(stored.pop("x"), state=stored), 1e-6)


def test_tolerances_still_ask_for_feasibility():
    for options, status in (({"gtol": 0.1}, Status.CONVERGED), ({"ftol": 0.1}, Status.FTOL)):
        res = solve_hs71(**options)
        assert res.status in (status, Status.CONVERGED) and res.isolated is None and res.violation < 1e-13


@pytest.mark.slow
def test_functions_with_no_second_derivative():
    def on_host(function, shape):
        return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(shape, x.dtype), x)

    value, gradient = (
        on_host(lambda x: np.asarray(hs71(x)), ()),
        on_host(lambda x: np.asarray(jax.grad(hs71)(x)), (4,)),
    )
    res = minimize(value, START, jac=gradient, bounds=(1, 5), constraints=ROWS)
    assert_hs71(res, 1e-6)
    assert res.isolated and res.nhev == 0
    with pytest.raises(TypeError, match="twice"):
        jax.grad(
            lambda limit: (
                minimize(value, START, jac=gradient, constraints=Constraint(jnp.sum, equals=limit)).fun
            )
        )(9.0)


SCIPY_ROWS = [
    {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
    scipy.optimize.NonlinearConstraint(squares, 40, 40, jac=lambda x: 2 * x),
    scipy.optimize.LinearConstraint(scipy.sparse.csr_array(np.eye(4)[:2]), -np.inf, [9, 8]),
]


def test_scipys_forms():
    res = minimize(lambda x, unused: hs71(x), START, (3.0,), bounds=(1, 5), constraints=SCIPY_ROWS)
    close(res.x, SOLUTION, 1e-6)
    close(np.concatenate(res.multipliers), [*MULTIPLIERS, 0, 0], 1e-6)


@pytest.mark.parametrize("jac", [None, lambda x: np.asarray(jax.grad(hs71)(x))])
def test_as_a_method_of_scipy(jac):
    seen = []
    options = {"bounds": [(1, 5)] * 4, "method": jaxdqn.scipy_method, "jac": jac}
    res = scipy.optimize.minimize(
        lambda x: (seen.append(x), hs71(x))[1], START, constraints=SCIPY_ROWS, **options
    )
    assert res.success and res.isolated and res.violation < 1e-12 and res.nfev == len(seen) < 250
    assert res.x[0] == 1 == np.min(seen) and np.max(seen) <= 5
    close(res.x, SOLUTION, 1e-6)
    close(np.concatenate(res.multipliers), [*MULTIPLIERS, 0, 0], 1e-5)
    res = scipy.optimize.minimize(
        hs71, START, constraints={"type": "eq", "fun": lambda x: x.sum() - 30}, **options
    )
    assert res.status == Status.INFEASIBLE and "constraints misses its limit by 10" in res.message


@pytest.mark.parametrize(
    ("constraints", "error", "text"),
    [
        (
            [TOTAL, Constraint(lambda x: x, lower=[0, 0])],
            ValueError,
            r"constraints\[1\] has values of shape \(4,\)",
        ),
        (
            Constraint(lambda x: x, lower=np.arange(4), upper=2),
            ValueError,
            r"constraints cross at index \[3\]",
        ),
        (Constraint(lambda x: {"a": x}, equals=np.nan), ValueError, r"constraints\['a'\] are NaN"),
        (Constraint(lambda x: {"mass": x}, lower={"mas": 0}), ValueError, "Did you mean 'mass'"),
        (Constraint(lambda x: (x, x), lower=(0, 0, 0)), ValueError, "3 numbers where its value has"),
        (Constraint(lambda x: (x, x), lower=[np.zeros(2)] * 3), ValueError, "structure of its value"),
        (
            Constraint(lambda x: x > 0, equals=1),
            TypeError,
            "constraints must return real numbers.*difference",
        ),
        (Constraint(lambda x: np.exp(x), equals=1), TypeError, "constraints, which hands x to NumPy"),
        (Constraint(jnp.sum, equals="one"), TypeError, "limits of constraints"),
        ([{"type": "le", "fun": jnp.sum}], ValueError, r"constraints\[0\]\['type'\]"),
        ({"type": "eq", "func": jnp.sum}, ValueError, "the key 'func'"),
        (jnp.sum, TypeError, "must be a jaxdqn.Constraint"),
        (scipy.optimize.LinearConstraint(np.ones((1, 3)), 0, 1), ValueError, r"matrix of shape \(1, 3\)"),
        (scipy.optimize.NonlinearConstraint(squares, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
    ],
)
def test_bad_constraints_are_named(constraints, error, text):
    with pytest.raises(error, match=text):
        minimize(hs71, START, constraints=constraints)


def test_bad_limits_are_refused_at_once():
    for limits in ({}, {"lower": 0, "equals": 1}):
        with pytest.raises(ValueError, match="either equals"):
            Constraint(jnp.sum, **limits)
    with pytest.raises(TypeError, match=r"constraints\[0\] gets the args of the solve"):
        minimize(lambda x, scale: scale * squares(x), START, (2.0,), constraints=[SPHERE])
    with pytest.raises(ValueError, match="3 in the limits of constraints"):
        minimize_batch(squares, np.zeros((2, 4)), constraints=Constraint(jnp.sum, equals=np.ones(3)))


def test_no_constraints_give_the_plain_solve():
    traces = [
        jax.make_jaxpr(lambda x, rows=rows: minimize(squares, x, gtol=1e-3, constraints=rows))(START)
        for rows in (None, [])
    ]
    assert str(traces[0]) == str(traces[1])
    assert (
        jax.eval_shape(lambda x: minimize(squares, x, gtol=1e-3, constraints=()), START).multipliers is None
    )


def projection(centre, radius, floor, **options):
    """Project onto a ball, with a floor under the last entry."""
    ball = Constraint(lambda x, _: squares(x), upper=radius**2)
    lower = jnp.append(jnp.full(centre.size - 1, -jnp.inf), floor)
    res = minimize(
        lambda x, centre: squares(x - centre),
        jnp.zeros(centre.size),
        (centre,),
        bounds=(lower, None),
        constraints=ball,
        **options,
    )
    return res.x, res.fun, res.multipliers


def exact_projection(centre, radius, floor):
    reach, length = jnp.sqrt(radius**2 - floor**2), jnp.linalg.norm(centre[:-1])
    x = jnp.append(centre[:-1] * reach / length, floor)
    return x, squares(x - centre), 1 - length / reach


@pytest.mark.slow
@pytest.mark.parametrize(("size", "mode"), [(3, jax.jacfwd), (3, jax.jacrev), (1200, jax.jacfwd)])
def test_derivatives_by_args_limits_and_bounds(size, mode):
    def along(solve):
        return lambda t: solve(jnp.linspace(t[0], -3, size), t[1], t[2])

    found, wanted = (
        mode(along(solve))(jnp.array([4.0, 1.5, 0.5])) for solve in (projection, exact_projection)
    )
    jax.tree.map(lambda a, b: close(a, b, 1e-6), found, wanted)


@pytest.mark.slow
def test_second_derivatives_and_a_failed_solve():
    def least(limit):
        return minimize(jnp.sum, np.ones(2), constraints=Constraint(squares, equals=limit)).fun

    slopes = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(least))))(jnp.array([2.0, -1.0]))
    close([each[0] for each in slopes], [-0.5, 0.125], 1e-9)  # of −√(2·limit)
    assert np.isnan(slopes[0][1])


@pytest.mark.parametrize("how", ["eager", pytest.param("vmap", marks=pytest.mark.slow)])
def test_the_errors_of_multinomial_shares(how, dtype):
    counts = np.array([10.0, 30, 60])

    def errors(p, limit):
        rows = [TOTAL, Constraint(lambda p: p[0], upper=limit)]
        return jaxdqn.uncertainty(
            lambda p: -counts @ jnp.log(p), p, bounds=(0, 1), constraints=rows
        ).covariance

    points, limits = (
        np.array([counts / 100, [0.04, 0.32, 0.64], [0.2, 0.3, 0.5], [0.1, 0.3, 0.7]]),
        np.array([1, 0.04, 0.2, 1]),
    )
    found = jax.vmap(errors)(points, limits) if how == "vmap" else list(map(errors, points, limits))
    np.testing.assert_allclose(
        found[0], (np.diag(points[0]) - np.outer(points[0], points[0])) / 100, rtol=1e-4
    )
    close(1e3 * found[1], 1e3 * 0.32 * 0.64 / 90 * np.array([[0, 0, 0], [0, 1, -1], [0, -1, 1]]), 1e-4)
    assert np.isnan(found[2]).all() and np.isnan(found[3]).all()  # no minimum, and not feasible


def test_the_errors_allow_for_a_constraints_curvature_and_for_flat_directions():
    def misfit(x):
        return 0.5 * squares(x[:2] - np.array([3, 0])) + 0.5 * (x[2] + x[3]) ** 2

    circle = Constraint(lambda x: squares(x[:2]), equals=1)
    found = jaxdqn.uncertainty(misfit, np.array([1.0, 0, 1, -1]), constraints=circle)
    np.testing.assert_allclose(found.stderr, [0, 3**-0.5, np.inf, np.inf], rtol=1e-6)
    close(found.propagate(lambda x: x[0] + 2 * x[1])[1], 2 * 3**-0.5, 1e-6)
