"""Tables 2 to 4 and the convergence plots of Xie, Yao and Ma (2021), with the printed figures beside ours."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxdqn
from jaxdqn import problems

from . import peers, report

STOP = {"gtol": 1e-6, "norm": 2, "maxiter": 500}
METHODS = {
    "DQN": jaxdqn.DQN(safeguard=False),
    "AADQN as printed": jaxdqn.AADQN(safeguard=False),
    "AADQN": jaxdqn.AADQN(),
}

# (iterations, seconds, gradient norm, value) for the paper's DNRTR, then for its AADQN.
TABLES_2_AND_3 = [
    ((46, 0.2144, 8.2e-07, -0.9975), (2, 0.0373, 2.4e-13, -0.9975)),
    ((56, 0.2757, 6.0e-07, -2493.2), (8, 0.0864, 8.0e-07, -2493.2)),
    ((9, 0.1047, 6.1e-07, 1.5343e-16), (6, 0.0743, 1.5e-08, 4.5059e-18)),
    ((26, 0.1425, 7.4e-07, 1.0400e-05), (5, 0.0647, 1.8e-09, 1.3092e-08)),
    ((16, 0.1380, 5.3e-07, 1.9713e-11), (9, 0.0889, 1.5e-09, 4.1663e-14)),
    ((55, 0.2768, 6.5e-07, 2.8509e-15), (9, 0.0739, 2.1e-07, 3.6236e-17)),
    ((26, 0.1377, 7.4e-07, 200), (4, 0.0459, 1.8e-08, 200)),
    ((136, 1.345, 7.1e-07, -299), (46, 0.1831, 1.7e-07, -199)),
    ((500, 0.2818, 1.4e-02, 2.9668e-05), (148, 0.0831, 9.8e-07, 7.8500e-14)),
    ((500, 0.5384, 1.5e-02, 3.9259e-04), (27, 0.1358, 9.3e-07, 4.8987e-16)),
]
TABLE_4 = {
    1000: ((500, 8.8819, 2.1e-02, 3.103e-05), (10, 0.3841, 4.2e-07, 8.4398e-17)),
    2000: ((500, 9.7055, 2.5e-02, 3.8784e-05), (11, 0.9443, 5.7e-07, 3.2043e-17)),
    3000: ((500, 19.1826, 2.4e-02, 2.7675e-04), (11, 1.2449, 5.1e-07, 5.4153e-17)),
    5000: ((500, 69.8945, 2.7e-01, 6.0295e-03), (15, 11.4774, 2.2e-07, 2.4842e-15)),
    10000: ((500, 88.8881, 2.5e-01, 3.4860e-03), (24, 15.0198, 1.5e-07, 3.3837e-15)),
}
HEADER = ["Problem", "Method", "Iterations", "Evaluations", "ms", "‖g‖₂", "f"]


def beside_printed(
    title: str, problem: problems.Problem, printed: Any, curves: dict[str, jaxdqn.Result]
) -> Iterator[list[Any]]:
    for name, (nit, seconds, grad_norm, value) in zip(("DNRTR, paper", "AADQN, paper"), printed, strict=True):
        yield [title, name, nit, "", report.milliseconds(seconds), f"{grad_norm:.1e}", f"{value:.5g}"]
    for name, method in METHODS.items():
        run = report.timed(
            lambda x0, method=method: jaxdqn.minimize(problem.fun, x0, method=method, history=True, **STOP),
            problem.x0,
            seconds=0.1,
        )
        res = curves[name] = run.output
        grad_norm = np.linalg.norm(res.jac)
        yield [
            title,
            name,
            res.nit,
            res.nfev,
            report.milliseconds(run.seconds),
            f"{grad_norm:.1e}",
            f"{res.fun:.5g}",
        ]


def every_size() -> Iterator[list[Any]]:
    sizes = jnp.arange(200, 301)
    for problem in (make(300) for make in problems.AADQN_PAPER):
        mask = jnp.arange(300) < sizes[:, None]
        res = jaxdqn.minimize_batch(
            problem.fun, problem.x0, (sizes,), in_axes=(None, 0), mask=mask, method="aadqn", lanes=1, **STOP
        )
        yield [problem.name, res.success.sum(), res.nit.min(), res.nit.max()]


def main() -> None:
    report.start()
    pairs = zip((make(200) for make in problems.AADQN_PAPER), TABLES_2_AND_3, strict=True)
    rows = (row for problem, printed in pairs for row in beside_printed(problem.name, problem, printed, {}))
    report.table("Tables 2 and 3, at n = 200: the size that their values belong to", HEADER, rows)

    curves: dict[int, dict[str, jaxdqn.Result]] = {n: {} for n in TABLE_4}
    rows = (
        row
        for n, printed in TABLE_4.items()
        for row in beside_printed(f"n = {n}", problems.perturbed_quadratic(n), printed, curves[n])
    )
    report.table("Table 4: Perturbed Quadratic", HEADER, rows)
    report.table(
        "AADQN at every n from 200 to 300",
        ["Problem", "Solved of 101", "Fewest iterations", "Most"],
        every_size(),
    )

    problem = problems.perturbed_quadratic(10_000)
    mine = report.timed(peers.ours(problem.fun, 3000, 2, "aadqn"), problem.x0, 1e-6, seconds=2)
    peer = report.timed(peers.optax_lbfgs(problem.fun, 3000, 2), problem.x0, 1e-6, seconds=2)
    print(
        f"At n = 10000 AADQN is {peer.seconds / mine.seconds:.0f}x as fast as a compiled optax.lbfgs loop.\n"
    )

    figure, axes = report.panels(4, width=3.2)
    for ax, n in zip(axes, (300, 400, 5000, 10_000), strict=True):
        problem = problems.perturbed_quadratic(n)
        results = curves.get(n) or {
            name: jaxdqn.minimize(problem.fun, problem.x0, method=method, history=True, **STOP)
            for name, method in METHODS.items()
        }
        jaxdqn.plot.convergence(results, ax=ax).set(title=f"n = {n}", xlim=(0, 100), ylim=(1e-7, 1e7))
        ax.get_legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.suptitle("Perturbed Quadratic")
    report.save(figure, "aadqn_convergence")


if __name__ == "__main__":
    main()
