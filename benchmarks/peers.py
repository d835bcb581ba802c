"""Every solver behind one interface, all stopping on the same gradient test."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxdqn
from jaxdqn._jax import compiled
from jaxdqn._jax.codegen import xla


class Answer(NamedTuple):
    x: Any
    nfev: Any
    nit: Any
    claimed: Any  # the solver says that the test holds


LARGEST_DENSE = 500  # beyond this a dense peer needs minutes for one problem

Objective = Callable[..., Array]
Solve = Callable[..., Answer]  # solve(x0, gtol, *args)


def grad_norm(grad: Any, order: float = np.inf) -> Array:
    return jnp.linalg.norm(ravel_pytree(grad)[0], order)


def ours(fun: Objective, budget: int, order: float = np.inf, method: Any = "auto") -> Solve:
    def solve(x0: Any, gtol: float, *args: Any) -> Answer:
        res = jaxdqn.minimize(
            fun, x0, args, method=method, gtol=gtol, norm=order, maxiter=None, maxfev=budget
        )
        return Answer(res.x, res.nfev, res.nit, res.success)

    return solve


@contextlib.contextmanager
def without_xla_attributes() -> Iterator[None]:
    """Compile our solves with XLA's own kernels, and none of the attributes that it does not document."""
    compiled._kept.cache_clear()
    with mock.patch.object(xla, "makes_kernels", lambda: False):
        yield
    compiled._kept.cache_clear()


def optax_lbfgs(
    fun: Objective, budget: int, order: float = np.inf, make: Any = optax.lbfgs, goal: Any = -np.inf
) -> Solve:
    """The loop from optax's manual, which reuses the search's last evaluation. It also stops at f ≤ goal."""
    optimiser = make()

    def evaluations(state: Any) -> Array:
        steps = optax.tree.get(state, "num_linesearch_steps")
        return optax.tree.get(state, "nfev") if steps is None else steps

    def solve(x0: Any, gtol: float, *args: Any) -> Answer:
        def loss(x: Any) -> Array:
            return fun(x, *args)

        def step(carry: Any) -> Any:
            x, state, nfev, nit = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(x, updates), state, nfev + jnp.maximum(evaluations(state), 1), nit + 1

        def unfinished(carry: Any) -> Array:
            _, state, nfev, nit = carry
            far = (grad_norm(optax.tree.get(state, "grad"), order) > gtol) & (
                optax.tree.get(state, "value") > goal
            )
            return (nit == 0) | (far & (nfev < budget))

        x, state, nfev, nit = jax.lax.while_loop(unfinished, step, (x0, optimiser.init(x0), 1, 0))
        return Answer(x, nfev, nit, grad_norm(optax.tree.get(state, "grad"), order) <= gtol)

    return solve


def _optimistix(name: str) -> Callable[..., Solve]:
    def make(fun: Objective, budget: int, order: float = np.inf, **options: Any) -> Solve:
        import optimistix as optx

        def solve(x0: Any, gtol: float, *args: Any) -> Answer:
            class OnGradient(getattr(optx, name)):
                """Optimistix's own test is on the change in x and f."""

                def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
                    going = state.first_step | (grad_norm(state.f_info.grad, order) > gtol)
                    return ~going, optx.RESULTS.successful

            solver = OnGradient(rtol=0.0, atol=0.0, **options)
            found = optx.minimise(
                lambda x, args: fun(x, *args), solver, x0, args, max_steps=budget, throw=False
            )
            claimed = grad_norm(found.state.f_info.grad, order) <= gtol
            return Answer(found.value, found.stats["num_steps"], found.state.num_accepted_steps, claimed)

        return solve

    return make


optimistix_lbfgs, optimistix_bfgs = _optimistix("LBFGS"), _optimistix("BFGS")


class _OutOfBudgetError(Exception):
    pass


def scipy_solver(
    name: str, value_and_grad: Callable[..., Any], budget: int, bounds: Any = None, **more: Any
) -> Solve:
    """SciPy on a compiled objective over one vector, with every test but the gradient's turned off."""
    options = {"ftol": 0, "maxfun": budget} if name == "L-BFGS-B" else {}
    box = None if bounds is None else scipy.optimize.Bounds(*bounds)

    def solve(x0: Any, gtol: float, *args: Any) -> Answer:
        nfev, best = 0, (np.inf, x0)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal nfev, best
            if nfev == budget:
                raise _OutOfBudgetError
            nfev += 1
            value, grad = value_and_grad(x.astype(x0.dtype, copy=False), *args)
            value = float(value)
            best = (value, x.copy()) if value < best[0] else best
            return value, np.asarray(grad, float)

        settings = {"gtol": float(gtol), "maxiter": budget, **options, **more}
        try:
            res = scipy.optimize.minimize(
                evaluate, np.asarray(x0, float), jac=True, method=name, bounds=box, options=settings
            )
        except _OutOfBudgetError:
            return Answer(best[1], nfev, nfev, False)
        return Answer(res.x, nfev, res.nit, res.success)

    return solve


JAX_PEERS = {
    "optax.lbfgs": optax_lbfgs,
    "Optimistix LBFGS": optimistix_lbfgs,
    "Optimistix BFGS": optimistix_bfgs,
}
