"""Each accepted step meets its rule's inequalities, and each reference value follows its recurrence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, close, rosenbrock

import jaxdqn
from jaxdqn import linesearch as ls


def hu_huang_lu(values, memory=5, decay=0.85):
    etas, levels = [], []
    for k, value in enumerate(values):
        past = range(max(0, k - memory), k)
        weight, weighted = sum(etas[i] for i in past), sum(etas[i] * values[i] for i in past)
        etas.append(decay if weighted >= weight * value else 0)
        levels.append((etas[k] * weighted + value) / (1 + etas[k] * weight))
    return levels


def zhang_hager(values, decay=0.85):
    weights = [decay ** np.arange(k, -1, -1) for k in range(len(values))]
    return [w @ values[: len(w)] / w.sum() for w in weights]


def gu_mo(values, decay=0.36):
    levels = [values[0]]
    for value in values[1:]:
        levels.append(decay * levels[-1] + (1 - decay) * value)
    return levels


LEVELS = {
    ls.Monotone(): list,
    ls.GrippoLamparielloLucidi(memory=3): lambda f: [max(f[max(0, k - 3) : k + 1]) for k in range(len(f))],
    ls.ZhangHager(): zhang_hager,
    ls.HuHuangLu(): hu_huang_lu,
    ls.GuMo(): gu_mo,
}
ROUNDING = 1e-9


@pytest.mark.parametrize("reference", LEVELS, ids=lambda each: type(each).__name__)
def test_reference_follows_its_recurrence(reference):
    rng, values = np.random.default_rng(0), [10.0]
    state = reference.start(jnp.asarray(values[0]))
    for _ in range(40):  # any value below the level could be accepted
        level = LEVELS[reference](np.array(values))[-1]
        close(reference.level(state, jnp.asarray(values[-1])), level, 1e-12)
        values.append(level - rng.exponential() ** 3)
        state = reference.update(state, jnp.asarray(values[-1]))


def test_hu_huang_lu_turns_monotone_above_its_past():
    reference, values = ls.HuHuangLu(), [5.0, 1, 9, 2]
    state = reference.start(jnp.asarray(values[0]))
    for value, level in zip(values[1:], hu_huang_lu(values)[1:], strict=True):
        state = reference.update(state, jnp.asarray(value))
        close(reference.level(state, jnp.asarray(value)), level, 1e-12)


def steps_taken(method, seeds=range(6)):
    """Yield f at the iterates, and the slopes gᵀs before and after each step."""
    seen = []

    def record(res):
        seen.append(res.x)

    for seed in seeds:
        seen[:] = [np.random.default_rng(seed).uniform(-2, 2, 6)]
        jaxdqn.minimize(rosenbrock, seen[0], method=method, maxiter=15, gtol=0, callback=record)
        values, grads = map(np.asarray, jax.vmap(jax.value_and_grad(rosenbrock))(jnp.array(seen)))
        steps = np.diff(seen, axis=0)
        yield values, np.sum(grads[:-1] * steps, axis=1), np.sum(grads[1:] * steps, axis=1)


@pytest.mark.slow(unless="Monotone")
@pytest.mark.parametrize("reference", LEVELS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (ls.Armijo, {}),
        (ls.Goldstein, {}),
        (ls.Wolfe, {"curvature": 0.4}),
        (ls.Wolfe, {"curvature": 0.4, "strong": False}),
    ],
)
def test_accepted_steps_meet_their_inequalities(rule, options, reference):
    search, rose = rule(decrease=0.2, reference=reference, **options), False
    for values, before, after in steps_taken(jaxdqn.DQN(linesearch=search)):
        assert len(before) == 15 and (before < 0).all()
        assert (values[1:] <= LEVELS[reference](values)[:-1] + 0.2 * before + ROUNDING).all()
        if rule is ls.Goldstein:
            assert (np.diff(values) >= 0.8 * before - ROUNDING).all()
        if rule is ls.Wolfe:
            assert ((-abs(after) if search.strong else after) >= 0.4 * before - ROUNDING).all()
        rose |= (np.diff(values) > 0).any()
    if reference.monotone or rule is ls.Armijo:
        assert rose != reference.monotone


@pytest.mark.slow(unless="golden")
@pytest.mark.parametrize("rule", ["parabolic", "golden", "fibonacci", "bisection"])
def test_exact_steps_end_where_the_slope_vanishes(rule):
    for values, before, after in steps_taken(jaxdqn.DQN(linesearch=ls.Exact(method=rule)), range(2)):
        assert len(before) == 15 and (np.diff(values) < 0).all()
        assert (abs(after) < 1e-4 * abs(before)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jaxdqn.AADQN(linesearch=ls.Wolfe(reference=ls.ZhangHager())),
        jaxdqn.AADQN(linesearch=ls.Exact()),
        jaxdqn.BFGS(linesearch=ls.Armijo(reference=ls.GrippoLamparielloLucidi())),
        jaxdqn.DiagonalLBFGS(linesearch=ls.Goldstein(reference=ls.HuHuangLu())),
        jaxdqn.SuperMemory(reference=ls.ZhangHager()),
    ],
)
@jax.enable_x64(False)
def test_combinations_in_float32_under_jit_and_vmap(method):
    res = jax.jit(jax.vmap(lambda x: jaxdqn.minimize(bowl, x, (0.3,), method=method)))(jnp.eye(3) * 4)
    assert res.success.all(), res
    close(res.x, np.full((3, 3), 0.3), 1e-4)


def test_a_non_monotone_solve_that_stops_early_returns_its_best_point():
    method = jaxdqn.DQN(linesearch=ls.Armijo(reference=ls.GrippoLamparielloLucidi()))

    def solve(maxiter):
        def fun(x):
            return rosenbrock(x), x

        x0 = jnp.array([-1.2, 1])
        return jaxdqn.minimize(
            fun, x0, method=method, has_aux=True, gtol=0, maxiter=maxiter, maxfev=400, history=True
        )

    res = jax.vmap(solve)(jnp.arange(1, 40))
    assert (res.history.fun[jnp.arange(39), res.nit] > res.fun).any()
    close(res.fun, np.nanmin(res.history.fun, axis=1), 1e-14)
    np.testing.assert_array_equal(res.aux, res.x)
