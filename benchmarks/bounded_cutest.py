"""The bounded minimisation and quadratic CUTEst problems with n ≤ 11000, through sif2jax.

Solved means ‖P(x − g) − x‖∞ ≤ max(1e-6, 1e-12 of its first value), recomputed at the answer, within 3000
evaluations. An interrupted run goes on where it stopped.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdqn

from . import peers, records, report
from .records import BASELINE, BUDGET, DEFAULT_TEST, OURS

JAXOPT = "jaxopt LBFGSB"
SOLVERS = [OURS, BASELINE, JAXOPT, DEFAULT_TEST]


def load_problems() -> dict[str, Any]:
    import sif2jax  # takes about a minute

    found = (*sif2jax.bounded_minimisation_problems, *sif2jax.bounded_quadratic_problems)
    named = {problem.name: problem for problem in found if problem.y0.size <= 11_000}
    return dict(sorted(named.items()))


def ours(fun: peers.Objective) -> peers.Solve:
    def solve(x0: jax.Array, gtol: float, bounds: Any) -> peers.Answer:
        res = jaxdqn.minimize(fun, x0, bounds=bounds, gtol=gtol, maxiter=None, maxfev=BUDGET)
        return peers.Answer(res.x, res.nfev, res.nit, res.success)

    return solve


def jaxopt_lbfgsb(fun: peers.Objective) -> peers.Solve:
    import jaxopt

    def solve(x0: jax.Array, gtol: float, bounds: Any) -> peers.Answer:
        solver = jaxopt.LBFGSB(fun)
        x, state = jax.lax.while_loop(
            lambda step: (step[1].error > gtol) & (step[1].num_fun_eval < BUDGET),
            lambda step: tuple(solver.update(*step, bounds)),
            (x0, solver.init_state(x0, bounds)),
        )
        return peers.Answer(x, state.num_fun_eval, state.iter_num, state.error <= gtol)

    return solve


def measure(problem: Any, solvers: list[str]) -> Iterator[dict[str, Any]]:
    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    def projected_gradient(x: jax.Array) -> float:
        return float(abs(jnp.clip(both(x)[1], x - bounds[1], x - bounds[0])).max())

    bounds = tuple(jnp.asarray(side, float) for side in problem.bounds)
    x0, both = jnp.clip(problem.y0.astype(float), *bounds), jax.jit(jax.value_and_grad(fun))
    gtol = max(1e-6, 1e-12 * projected_gradient(x0))
    for solver in solvers:
        if solver == DEFAULT_TEST:
            yield {"solver": solver, **records.with_default_test(fun, x0, bounds)}
            continue
        if solver == BASELINE:
            solve = peers.scipy_solver("L-BFGS-B", both, BUDGET, jax.device_get(bounds))
            with np.errstate(all="ignore"):
                run = report.timed(solve, x0, gtol, jit=False, seconds=0.1)
        else:
            run = report.timed(
                (ours if solver == OURS else jaxopt_lbfgsb)(fun), x0, gtol, bounds, seconds=0.1
            )
        x = jnp.asarray(run.output.x)
        yield records.of_run(solver, run, projected_gradient(x) <= gtol, both(x)[0])


def summarise(found: records.Records) -> None:
    records.summarise_default_test(found.pop(DEFAULT_TEST))
    if found[OURS]:
        records.summarise(found, [BASELINE, JAXOPT])


if __name__ == "__main__":
    summarise(records.gathered(__doc__, "bounded", SOLVERS, load_problems, measure))
