"""Standard errors: their agreement with statsmodels and iminuit, their coverage, and their cost."""

from collections.abc import Iterator
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdqn

from . import regressions, report

NOISE, COUNT, POINTS, ROUNDS = 0.05, 4096, 64, 41


def discord(found: Any, expected: Any) -> str:
    return f"{np.max(abs(np.asarray(found, float) / expected - 1)):.0e}"


def hesse(fun: Any, x: np.ndarray, args: Any, scale: float) -> np.ndarray:
    compiled = jax.jit(lambda x: fun(x, *args))
    minuit = iminuit.Minuit(compiled, x, grad=jax.jit(jax.grad(compiled)))
    minuit.errordef, minuit.strategy = scale / 2, 2
    return np.array(minuit.migrad().hesse().errors)


def agreement(name: str) -> list[Any]:
    """Each type fits from zeros by itself, and measures the errors where it ends."""
    fit, cells = regressions.load(name), []
    for dtype in ("float64", "float32"):
        with jax.enable_x64(dtype == "float64"):
            res = jaxdqn.minimize(fit.fun, np.zeros(fit.params.size), fit.args)
            for x in (res.x, fit.params)[: 1 + (dtype == "float32")]:
                cells.append(jaxdqn.uncertainty(fit.fun, x, fit.args, scale=fit.scale).stderr)
    peer = hesse(fit.fun, fit.params, fit.args, fit.scale)
    return [
        name,
        *(discord(each, fit.stderr) for each in cells),
        discord(cells[0], peer),
        discord(peer, fit.stderr),
    ]


def decay(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * jnp.linspace(0, 4, POINTS)) + p[2]


def peak(p: Array) -> Array:
    return p[0] * jnp.exp(-0.5 * ((jnp.linspace(0, 4, POINTS) - p[1]) / p[2]) ** 2) + p[3]


# The model, the range of its true parameters, and the start.
CURVES = {
    "Decays": (decay, ([1, 0.5, -1], [5, 3, 1]), [1.0, 1, 0]),
    "Peaks": (peak, ([1, 1.8, 0.3, -0.5], [5, 2.2, 0.6, 0.5]), [2.0, 2, 0.5, 0]),
}


def batch(name: str) -> list[Any]:
    (model, limits, x0), rng = CURVES[name], np.random.default_rng(0)
    truth = rng.uniform(*limits, (COUNT, len(x0)))
    observed = jax.vmap(model)(truth) + NOISE * rng.normal(size=(COUNT, POINTS))

    def chi_square(p: Array, observed: Array) -> Array:
        return jnp.sum(((model(p) - observed) / NOISE) ** 2)

    def fit(observed: Array) -> Array:
        return jaxdqn.minimize_batch(chi_square, x0, (observed,), in_axes=(None, 0)).x

    def errors(x: Array, observed: Array) -> Array:
        return jax.vmap(lambda x, y: jaxdqn.uncertainty(chi_square, x, (y,), scale=2).stderr)(x, observed)

    fit, errors = jax.jit(fit), jax.jit(errors)
    stderr = errors(x := fit(observed), observed)
    covered = np.mean(abs(x - truth) < 1.959964 * stderr, axis=0)
    calls = (fit, observed), (errors, x, observed)
    fits, extra = np.transpose(
        [[report.timed(*call, jit=False, seconds=1e-9).seconds for call in calls] for _ in range(ROUNDS)]
    )
    with jax.enable_x64(True):
        data = [(np.asarray(x[row], float), (np.asarray(observed[row], float),)) for row in range(20)]
        peer = [hesse(chi_square, *each, 2) for each in data]
    return [
        f"{name}, {x.dtype}",
        np.isfinite(stderr).all(axis=1).sum(),
        f"{covered.min():.1%} to {covered.max():.1%}",
        discord(stderr[:20], np.array(peer)),
        report.milliseconds(fits.min()),
        f"{np.median(extra / fits):.0%}",
    ]


def random_effects(groups: int = 10**6) -> list[Any]:
    """Each group has two observations. With its effect integrated out, the answer has a closed form."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(groups, 2, 5)) * [0, 1, 1, 10, 0.1] + [1, 0, 2, 0, 0]
    observed = design.sum(-1) + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 2))
    exact = np.linalg.inv(
        np.einsum("gia,ij,gjb->ab", design, np.linalg.inv(np.eye(2) + 1), design, optimize=True)
    )

    def fun(p: Any, design: Array, observed: Array) -> Array:
        residuals = design @ p["fixed"] + p["random"][:, None] - observed
        return 0.5 * (jnp.sum(residuals**2) + jnp.sum(p["random"] ** 2))

    def errors(x: Any, *args: Array) -> Array:
        return jaxdqn.uncertainty(fun, x, args, of={"fixed": True, "random": False}).covariance

    args = jnp.asarray(design), jnp.asarray(observed)
    x = jaxdqn.minimize(fun, {"fixed": np.zeros(5), "random": np.zeros(groups)}, args).x
    compiled = jax.jit(errors).lower(x, *args).compile()
    run = report.timed(compiled, x, *args, jit=False, seconds=1)
    vectors = compiled.memory_analysis().temp_size_in_bytes / x["random"].nbytes
    stderr = np.diag(run.output) ** 0.5
    return [stderr.dtype, discord(stderr, np.diag(exact) ** 0.5), f"{run.seconds:.1f}", f"{vectors:.0f}"]


def in_both_types(rows: Any) -> Iterator[list[Any]]:
    for x64 in (True, False):
        with jax.enable_x64(x64):
            yield from rows()


def main() -> None:
    report.start()
    header = [
        "Fit",
        "float64",
        "float32",
        "float32, at statsmodels' fit",
        "From HESSE",
        "HESSE from statsmodels",
    ]
    report.table(
        "The largest relative difference from statsmodels", header, map(agreement, regressions.NAMES)
    )
    header = ["4096 fits", "With errors", "Covered", "From HESSE", "Fits, ms", "Errors add"]
    report.table("95% intervals", header, in_both_types(lambda: map(batch, CURVES)))
    header = ["Type", "From the closed form", "Seconds", "Peak vectors"]
    report.table(
        "Five fixed effects among a million random ones", header, in_both_types(lambda: [random_effects()])
    )


if __name__ == "__main__":
    main()
