"""Curve fits with their errors, beside Optimistix, SciPy, lmfit and NLSQ.

A fit is right if it is within a hundredth of a standard error of the best one. Each peer gets the loosest of
several tolerances at which 99.5% of its fits are right, and the cheapest way to its errors.
"""

import contextlib
import importlib.util
import io
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array, lax

import jaxdqn

from . import report
from .fit_models import WORKLOADS, Curves

COUNT, LOOPED = 8192, 200
TOLERANCES = 10.0 ** -np.arange(1, 8)
RIGHT, LEAST_SHARE = 0.01, 0.995


def jacobian(curves: Curves, p: Array) -> Array:
    return jax.jacfwd(lambda p: curves.in_jax(jnp.asarray(curves.x), *p))(p)


def share_right(curves: Curves, params: Any, data: np.ndarray) -> float:
    """Measure each fit's Gauss-Newton step in standard errors, in float64."""
    with jax.enable_x64(True):
        params = jnp.asarray(np.asarray(params, float))
        matrices = np.asarray(jax.vmap(lambda p: jacobian(curves, p))(params))
    with np.errstate(all="ignore"):
        residuals = curves.in_numpy(curves.x, *np.asarray(params).T[..., None]) - data
        slopes = np.einsum("fpn,fp->fn", np.linalg.qr(np.nan_to_num(matrices))[0], residuals)
        return float(np.mean(np.linalg.norm(slopes, axis=1) < RIGHT * curves.noise))


def optimistix_setups(curves: Curves) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Yield functions of the data and a tolerance."""
    import lineax as lx
    import optimistix as optx

    x, start = jnp.asarray(curves.x), jnp.asarray(curves.start, float)

    def residuals(p: Array, y: Array) -> Array:
        return curves.in_jax(x, *p) - y

    def errors(p: Array, y: Array) -> Array:
        matrix, r = jacobian(curves, p), residuals(p, y)
        return jnp.sqrt(jnp.diag(jnp.linalg.inv(matrix.T @ matrix)) * (r @ r) / (y.size - p.size))

    solvers = {
        "BFGS": optx.BFGS,
        "LM, QR": optx.LevenbergMarquardt,
        "LM, Cholesky": lambda *tols: optx.LevenbergMarquardt(*tols, linear_solver=lx.Normal(lx.Cholesky())),
    }
    for name, make in solvers.items():
        for how in ("lax.map", "vmap"):

            def solve(data: Array, tolerance: Array, make: Any = make, how: str = how) -> Any:
                def one(y: Array) -> Array:
                    solver = make(tolerance, tolerance)
                    return optx.least_squares(residuals, solver, start, y, max_steps=300, throw=False).value

                params = lax.map(one, data) if how == "lax.map" else jax.vmap(one)(data)
                return params, jax.vmap(errors)(params, data)

            yield f"{how} of Optimistix {name}", solve


def looped_setups(curves: Curves) -> Iterator[tuple[str, Callable[[np.ndarray], Any]]]:
    """Yield functions that fit one curve. For such models, NumPy's differences beat a jitted Jacobian."""
    import lmfit

    loose = {"xtol": 1e-4, "ftol": 1e-5}
    yield "SciPy", lambda y: scipy.optimize.curve_fit(curves.in_numpy, curves.x, y, curves.start, **loose)[0]
    start = lmfit.create_params(**{f"p{index}": float(value) for index, value in enumerate(curves.start)})

    def misfit(p: Any, y: np.ndarray) -> np.ndarray:
        return curves.in_numpy(curves.x, *p.valuesdict().values()) - y

    yield (
        "lmfit",
        lambda y: list(lmfit.minimize(misfit, start, args=(y,), **loose).params.valuesdict().values()),
    )
    if importlib.util.find_spec("nlsq") and jax.config.jax_enable_x64:  # importing it turns float64 on
        import nlsq

        logging.disable(logging.WARNING)  # it would log each iteration
        jax.config.update("jax_compilation_cache_dir", None)  # and keep every program on disk
        fitter, model = nlsq.CurveFit(), curves.in_jax
        yield "NLSQ", lambda y: fitter.curve_fit(model, curves.x, y, list(curves.start), **loose).popt


def floor_seconds(curves: Curves, evaluations: int) -> float:
    """Time so many Jacobians alone, in the quickest of three ways. Each is summed, and so not stored."""

    def one(p: Array) -> Array:
        return jacobian(curves, p).sum(axis=0)

    params = jnp.asarray(curves.draw(COUNT)[0])
    ways = jax.vmap(one), lambda ps: lax.map(one, ps), lambda ps: lax.map(one, ps, batch_size=64)
    return min(report.timed(way, params).seconds for way in ways) * evaluations / COUNT


def compare(title: str, curves: Curves) -> tuple[list[Any], list[float]]:
    """Print every set-up's figures. Return the row of the summary, and the speed-ups."""
    data, micros = curves.draw(COUNT)[1], {}
    on_device = jnp.asarray(data)

    def ours(data: Array) -> Any:
        fit = jaxdqn.curve_fit(curves.in_jax, curves.x, data, curves.start)
        return fit.params, fit.stderr, fit.ok, fit.nfev

    def row(name: str, seconds: float, params: Any, setting: Any = "") -> list[Any]:
        share = share_right(curves, params, data[: len(params)])
        micros[name] = 1e6 * seconds / len(params)
        return [name, f"{micros[name]:.2f}", f"{100 * share:.1f}%", setting]

    def rows() -> Iterator[list[Any]]:
        jax.block_until_ready(ours(on_device))
        for name, jit in (("jaxdqn, eager", False), ("jaxdqn, jitted", True)):
            run = report.timed(ours, on_device, jit=jit)
            micros["evaluations"] = int(run.output[3].sum())
            yield row(name, run.seconds, run.output[0], f"{run.output[2].mean():.2%} ok")
        for name, solve in optimistix_setups(curves):
            compiled, found = jax.jit(solve), []
            for tolerance in TOLERANCES.tolist():
                found.append((share_right(curves, compiled(on_device, tolerance)[0], data), tolerance))
                if found[-1][0] >= LEAST_SHARE:
                    break
            tolerance = max(found)[1]
            run = report.timed(compiled, on_device, tolerance, jit=False, seconds=0.3)
            yield row(name, run.seconds, run.output[0], f"{tolerance:g}")
        for name, fit in looped_setups(curves):
            with contextlib.redirect_stdout(io.StringIO()):
                fit(data[0])
                began, params = time.perf_counter(), [fit(y) for y in data[:LOOPED]]
            yield row(name, time.perf_counter() - began, np.array(params))

    report.table(title, ["Set-up", "µs a fit", "Right", "Tolerance"], rows())
    evaluations, eager, jitted = (
        micros.pop(key) for key in ("evaluations", "jaxdqn, eager", "jaxdqn, jitted")
    )
    peer = min(micros, key=micros.__getitem__)
    speed_ups = [micros[peer] / jitted, min(each for name, each in micros.items() if " LM" in name) / jitted]
    floor = 1e6 * floor_seconds(curves, evaluations) / COUNT
    cells = [
        title,
        f"{jitted:.2f}",
        f"{evaluations / COUNT:.1f}",
        f"{jitted / floor:.1f}",
        f"{1e6 / eager:.3g}",
    ]
    jax.clear_caches()
    return [*cells, f"{micros[peer]:.2f} ({peer})", *(f"{each:.1f}x" for each in speed_ups)], speed_ups


def batches(dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    rows, speed_ups = zip(*(compare(*item) for item in WORKLOADS.items()), strict=True)
    means = [f"{report.geometric_mean(each):.1f}x" for each in zip(*speed_ups, strict=True)]
    header = ["Workload", "µs a fit", "Evaluations", "Times the floor", "Eager: fits a second"]
    header += ["Fastest peer, µs", "Speed-up", "Over Optimistix's LM"]
    report.table(f"In {dtype}", header, [*rows, ["Geometric mean", *[""] * 5, *means]])


def coverage() -> None:
    def row(title: str, loss: str) -> list[Any]:
        curves = WORKLOADS[title]
        truth, data = curves.draw(20_000, as_counts=loss == "poisson")
        known = {} if loss == "poisson" else {"sigma": curves.noise, "absolute_sigma": True}
        fit = jaxdqn.curve_fit(curves.in_jax, curves.x, data, curves.start, loss=loss, **known)
        shares = np.mean(abs(fit.params - truth) < 1.96 * fit.stderr, axis=0)
        return [title, loss, f"{fit.ok.mean():.2%}", f"{shares.min():.1%} to {shares.max():.1%}"]

    jax.config.update("jax_enable_x64", False)
    cases = [*((title, "linear") for title in WORKLOADS), ("5 × 5 spots", "poisson")]
    report.table(
        "20000 fits in float32",
        ["Workload", "Loss", "ok", "Covered by 95% intervals"],
        (row(*each) for each in cases),
    )


def million_fits() -> None:
    jax.config.update("jax_enable_x64", False)
    curves = WORKLOADS["5 × 5 spots"]
    data = jnp.asarray(curves.draw(10**6)[1])

    def solve(data: Array) -> Any:
        return jaxdqn.curve_fit(curves.in_jax, curves.x, data, curves.start)

    compiled = jax.jit(solve).lower(data).compile()
    jax.block_until_ready(solve(data))
    eager, jitted = (report.timed(each, data, jit=False, seconds=2) for each in (solve, compiled))
    memory = compiled.memory_analysis()
    sizes = (
        f"{each / 1e6:.0f}" for each in (data.nbytes, memory.output_size_in_bytes, memory.temp_size_in_bytes)
    )
    header = ["ok", "Eager, s", "Jitted, s", "Data, MB", "Results, MB", "Beyond those, MB"]
    report.table(
        "A million spots",
        header,
        [[eager.output.ok.sum(), f"{eager.seconds:.2f}", f"{jitted.seconds:.2f}", *sizes]],
    )


def long_curve(points: int) -> tuple[Any, ...]:
    """Return the residuals, the start, the arguments, and SciPy's Jacobian, for one peak."""
    x, peak = np.linspace(-5, 5, points), WORKLOADS["Peaks, 48 points"]
    y = peak.in_numpy(x, 30, 0.5, 1.5, 2) + np.random.default_rng(0).normal(size=points)

    def residuals(p: Array, x: Array, y: Array) -> Array:
        return peak.in_jax(x, *p) - y

    by_columns = jax.jit(jax.jacfwd(residuals, 0))
    return (
        residuals,
        np.array(peak.start, float),
        (jnp.asarray(x), jnp.asarray(y)),
        lambda *inputs: np.asarray(by_columns(*inputs)),
    )


def shared_curves(count: int) -> tuple[Any, ...]:
    """Return the same for curves that share two rates, and each have two amplitudes and a background."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 40)

    def shapes(rates: Any, xp: Any) -> Any:
        return xp.stack([xp.exp(-rates[0] * t), xp.exp(-rates[1] * t), 1 + 0 * t])

    y = rng.uniform(1, 5, (count, 3)) @ shapes([0.6, 3.0], np) + 0.02 * rng.normal(size=(count, t.size))

    def residuals(p: Array, y: Array) -> Array:
        return (p[2:].reshape(count, 3) @ shapes(p, jnp) - y).ravel()

    own = 2 + 3 * np.arange(count)[:, None, None] + np.arange(3) + np.zeros((t.size, 1), int)
    indices = np.concatenate([np.broadcast_to([0, 1], (count, t.size, 2)), own], -1).ravel().astype(np.int32)

    def matrix(p: np.ndarray, _: Any) -> Any:
        columns = shapes(p, np).T
        by_rates = -t[:, None] * columns[:, :2] * p[2:].reshape(count, 1, 3)[..., :2]
        entries = np.concatenate([by_rates, np.broadcast_to(columns, own.shape)], -1).ravel()
        return scipy.sparse.csr_array((entries, indices, np.arange(0, entries.size + 1, 5, dtype=np.int32)))

    return residuals, np.r_[0.4, 4.0, np.ones(3 * count)], (jnp.asarray(y),), matrix


def large() -> None:
    def row(
        title: str, make: Callable[[int], tuple[Any, ...]], size: int, methods: tuple[str, ...]
    ) -> list[Any]:
        residuals, start, args, matrix = make(size)
        solve = jax.jit(
            lambda *args: (lambda res: (res.x, res.cost, res.success))(
                jaxdqn.least_squares(residuals, start, args)
            )
        )
        compiled, values = solve.lower(*args).compile(), jax.jit(residuals)
        run = report.timed(compiled, *args, jit=False, seconds=1)
        assert run.output[2]
        cells = [title, f"{run.seconds:.3f}", f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.0f}"]
        peers = []
        for method in methods:
            values(start, *args), matrix(start, *args)
            began = time.perf_counter()
            res = scipy.optimize.least_squares(
                lambda *inputs: np.asarray(values(*inputs)),
                start,
                matrix,
                method=method,
                x_scale="jac",
                args=args,
            )
            peers.append((time.perf_counter() - began, method, res.cost / run.output[1] - 1))
        if not peers:
            return [*cells, "", "", ""]
        seconds, method, excess = min(peers)
        return [*cells, f"{seconds:.2f} ({method})", f"{excess:.0e}", f"{seconds / run.seconds:.1f}x"]

    jax.config.update("jax_enable_x64", True)
    cases = [
        ("One peak, 1e6 points", long_curve, 10**6, ("lm", "trf")),
        ("One peak, 1e7 points", long_curve, 10**7, ()),
        ("Shared rates, 1e5 unknowns", shared_curves, 33_334, ("trf", "dogbox")),
        ("Shared rates, 1e6 unknowns", shared_curves, 333_334, ()),
    ]
    header = [
        "Problem",
        "Seconds",
        "MB beyond the data",
        "SciPy, seconds",
        "Its cost over ours, less 1",
        "Speed-up",
    ]
    report.table("Large fits", header, (row(*case) for case in cases))


def main() -> None:
    parts = {
        "float32": lambda: batches("float32"),
        "float64": lambda: batches("float64"),
        "coverage": coverage,
        "million": million_fits,
        "large": large,
    }
    report.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
