"""Softmax regression on raw data and a small network, and problems with no scale to learn."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

import jaxdqn
from jaxdqn import problems, transforms

from . import datasets, peers, report
from .batches import rosenbrock
from .speed import rotated_quadratic

GTOL, BUDGET, SEEDS = 1e-6, 3000, 12
Loss = Callable[[Any], jax.Array]


def by_scipy(loss: Loss, start: Any) -> report.Timed:
    x0, unravel = ravel_pytree(start)
    both = jax.jit(jax.value_and_grad(lambda x: loss(unravel(x))))
    both(x0)
    run = report.timed(peers.scipy_solver("L-BFGS-B", both, BUDGET), x0, GTOL, jit=False, seconds=0.1)
    return run._replace(output=run.output._replace(x=unravel(jnp.asarray(run.output.x))))


def cell(loss: Loss, run: report.Timed) -> str:
    reached = peers.grad_norm(jax.grad(loss)(run.output.x)) <= GTOL
    return f"{run.output.nfev if reached else 'no'} ({report.milliseconds(run.seconds)})"


def to_tolerance() -> Iterator[list[Any]]:
    unscaled = {
        "rotated quadratic": rotated_quadratic(500),
        "chained Rosenbrock": (rosenbrock, jnp.resize(jnp.array([-1.2, 1]), 300)),
    }
    for name, (loss, start) in (datasets.full_batch_tasks() | unscaled).items():
        makers = (peers.ours, peers.optax_lbfgs, peers.optimistix_lbfgs)
        runs = [report.timed(make(loss, BUDGET), start, GTOL, seconds=0.1) for make in makers] + [
            by_scipy(loss, start)
        ]
        yield [name, ravel_pytree(start)[0].size, *(cell(loss, run) for run in runs)]


def in_float32() -> Iterator[list[Any]]:
    """Both answers are scored in float64. optax has no test for rounding, so it gets its whole budget."""

    def tasks() -> dict[str, tuple[Loss, Any]]:
        paper = (make(200) for make in problems.AADQN_PAPER)
        return datasets.full_batch_tasks() | {problem.name: (problem.fun, problem.x0) for problem in paper}

    for name, (exact, _) in tasks().items():
        with jax.enable_x64(False):
            loss, start = tasks()[name]
            run = report.timed(functools.partial(jaxdqn.minimize, loss), start, seconds=0.1)
            res = run.output
            peer = jax.jit(peers.optax_lbfgs(loss, BUDGET))(start, 0.0)
        values = (exact(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)) for x in (res.x, peer.x))
        yield [
            name,
            jaxdqn.Status(int(res.status)).name + (", isolated" if res.isolated else ""),
            int(res.nfev),
            int(res.nhev),
            report.milliseconds(run.seconds),
            *(f"{value:.8g}" for value in values),
        ]


def as_transformation() -> Iterator[list[Any]]:
    """Time `diagonal_lbfgs` to the loss at which `optax.lbfgs` stops."""
    for name, (loss, start) in datasets.full_batch_tasks().items():
        direct = jax.jit(peers.ours(loss, BUDGET, method="diagonal-lbfgs"))(start, GTOL)
        looped = jax.jit(peers.optax_lbfgs(loss, BUDGET, make=transforms.diagonal_lbfgs))(start, GTOL)
        peer = report.timed(peers.optax_lbfgs(loss, BUDGET), start, GTOL, seconds=0.1)
        goal = loss(peer.output.x) * (1 + 1e-9)
        mine = report.timed(
            peers.optax_lbfgs(loss, BUDGET, make=transforms.diagonal_lbfgs, goal=goal),
            start,
            0.0,
            seconds=0.1,
        )
        speed_up = f"{peer.seconds / mine.seconds:.1f}x" if loss(mine.output.x) <= goal else "not reached"
        yield [name, f"{direct.nit}, {direct.nfev}", f"{looped.nit}, {looped.nfev}", speed_up]


def network_minima() -> Iterator[list[Any]]:
    """Run both loops on the network from several starts, and then optax's from where ours has ended."""
    loss = datasets.classifier("digits", (16,))[0]
    ours, peer = (
        jax.jit(peers.optax_lbfgs(loss, BUDGET, make=make))
        for make in (transforms.diagonal_lbfgs, optax.lbfgs)
    )
    for seed in range(SEEDS):
        start = datasets.classifier("digits", (16,), seed)[1]
        ends = ours(start, GTOL), peer(start, GTOL)
        yield [
            seed,
            *(f"{loss(end.x):.6f} ({end.nfev})" for end in ends),
            f"{loss(peer(ends[0].x, GTOL / 100).x):.6f}",
        ]


def main() -> None:
    report.start()
    header = ["Task", "n", "jaxdqn", "optax.lbfgs", "Optimistix LBFGS", "SciPy L-BFGS-B"]
    report.table("float64: evaluations (ms) to ‖g‖∞ ≤ 1e-6, within 3000", header, to_tolerance())
    header = ["Task", "Status", "Evaluations", "Products", "ms", "f", "f from optax.lbfgs"]
    report.table("float32, default tolerances", header, in_float32())
    header = ["Task", "minimize: iterations, evaluations", "diagonal_lbfgs()", "Speed-up over optax.lbfgs"]
    report.table("Full-batch transformation", header, as_transformation())
    header = ["Seed", "diagonal_lbfgs()", "optax.lbfgs", "optax.lbfgs from our end"]
    report.table("The network's final loss (evaluations)", header, network_minima())


if __name__ == "__main__":
    main()
