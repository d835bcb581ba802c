"""Profile intervals: their agreement with MINOS, lmfit and brute force, their coverage, and their speed."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.optimize
import scipy.stats
from jax import Array

import jaxdqn

from . import report
from .fit_models import WORKLOADS
from .skewed_problems import CURVES, LIKELIHOODS, Curve

SIGMAS = (1, 2)
COUNT, LOOPED = 4096, 100


def level_of(sigmas: float) -> float:
    return 2 * statistics.NormalDist().cdf(sigmas) - 1


def in_each_type(find: Callable[[float], tuple[Any, Any]]) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Return the minimum and the ends at each level, in float32 and then in float64."""
    found = []
    for x64 in (False, True):
        jax.clear_caches()  # JAX would reuse its conversions of the data
        with jax.enable_x64(x64):
            pairs = (find(level_of(sigmas)) for sigmas in SIGMAS)
            found.append([(np.asarray(x, float), np.array([ci.lower, ci.upper], float).T) for x, ci in pairs])
    return found


def by_brute_force(
    fun: Callable[[Any], Any], x: np.ndarray, rise: float, lower: Any, widths: Any
) -> np.ndarray:
    """Walk out along each profile in short steps, by Nelder and Mead's method, and then bisect."""
    target, ends = float(fun(x)) + rise, np.empty((x.size, 2))

    def profile(point: np.ndarray, index: int, position: float) -> tuple[float, np.ndarray]:
        others, point = np.arange(x.size) != index, np.where(np.arange(x.size) == index, position, point)

        def moved(step: np.ndarray) -> np.ndarray:
            return np.maximum(point + np.insert(step * widths[others], index, 0), lower)

        def value(step: np.ndarray) -> float:
            return float(np.nan_to_num(fun(moved(step)), nan=1e300))

        step = np.zeros(x.size - 1)
        if step.size:
            options = {"initial_simplex": np.vstack([step, 0.05 * np.eye(step.size)]), "fatol": 1e-5 * rise}
            step = scipy.optimize.minimize(value, step, method="Nelder-Mead", options=options).x
        return value(step) - target, moved(step)

    for index, side in np.ndindex(ends.shape):
        point, ends[index, side] = x, (lower[index], np.inf)[side]
        for count in range(200):
            step = (2 * side - 1) * 0.1 * widths[index] * 1.1 ** max(0, count - 20)
            position = max(point[index] + step, lower[index])
            excess, following = profile(point, index, position)
            if excess > 0:
                excess_at = functools.partial(lambda *inputs: profile(*inputs)[0], point, index)
                ends[index, side] = scipy.optimize.brentq(
                    excess_at, point[index], position, xtol=1e-5 * abs(step)
                )
            if excess > 0 or position == lower[index]:
                break
            point = following
    return ends


def by_minos(fun: Any, x: np.ndarray, rise: float, lower: Any, widths: np.ndarray) -> np.ndarray:
    minuit = iminuit.Minuit(lambda p: float(fun(p)), x, grad=jax.jit(jax.grad(fun)))
    minuit.errordef, minuit.errors, minuit.limits = rise, widths, [(each, None) for each in lower]
    if not minuit.migrad().valid:
        return np.full((x.size, 2), np.nan)
    errors = minuit.minos().merrors.values()
    shifts = [[e.lower if e.lower_valid else np.nan, e.upper if e.upper_valid else np.nan] for e in errors]
    return np.array(minuit.values)[:, None] + shifts


def by_lmfit(curve: Curve, x: np.ndarray, sigmas: float) -> np.ndarray:
    start = lmfit.create_params(**{f"p{index}": value for index, value in enumerate(x)})
    fitter = lmfit.Minimizer(lambda p: curve.model(np, curve.x, *p.valuesdict().values()) - curve.y, start)
    found = lmfit.conf_interval(fitter, fitter.leastsq(), sigmas=[sigmas])
    return np.array([[each[0][1], each[-1][1]] for each in found.values()])


def differences(ends: np.ndarray, reference: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """Return each end's difference over its half-width. A missing end differs without limit."""
    return np.where(ends == reference, 0, np.nan_to_num(abs(ends - reference) / half_widths, nan=np.inf))


def compared(fun: Any, lower: Any, find: Any, rise_at: Any, curve: Curve | None = None) -> list[Any]:
    """Return the cells of one problem's row, over both levels."""
    ours, peers, skews = [], [], []
    for sigmas, (_, in_float32), (x, in_float64) in zip(SIGMAS, *in_each_type(find), strict=True):
        sides = abs(in_float64 - x[:, None])
        widths = np.where((sides > 0) & (sides < np.inf), sides, np.inf).min(axis=1)
        truth = by_brute_force(fun, x, rise_at(x, sigmas), lower, widths)
        half = np.where(np.isfinite(truth).all(axis=1), 0.5 * np.ptp(truth, axis=1), widths)[:, None]
        found = [by_minos(fun, x, rise_at(x, sigmas), lower, widths)]
        found += [by_lmfit(curve, x, sigmas)] if curve else []
        ours.append([differences(ends, truth, half).max() for ends in (in_float64, in_float32)])
        peers.append(
            [
                [differences(ends, peer, half).ravel() for ends in (in_float64, in_float32, truth)]
                for peer in found
            ]
        )
        skews.append(np.max(sides.max(axis=1) / sides.min(axis=1)))
    cells = [f"{skews[0]:.2g}", *(f"{each:.2%}" for each in np.max(ours, axis=0))]
    for *from_ours, from_truth in np.concatenate(peers, axis=-1):
        is_right = from_truth <= 0.01
        wrong = f"; it misses {np.sum(~is_right)} of {is_right.size}" * (not is_right.all())
        cells.append(f"{np.max(np.array(from_ours)[:, is_right]):.2%}{wrong}")
    return cells + [""] * (curve is None)


def agreement_rows() -> Iterator[list[Any]]:
    for name, (fun, start, lower) in LIKELIHOODS.items():

        def of_likelihood(level: float, fun: Any = fun, start: Any = start, lower: Any = lower) -> Any:
            bounds = (np.array(lower), None) if np.isfinite(lower).any() else None
            x = jaxdqn.minimize(fun, np.array(start, float), bounds=bounds).x
            return x, jaxdqn.intervals(fun, x, level=level, bounds=bounds)

        yield [
            name,
            *compared(jax.jit(fun), np.array(lower), of_likelihood, lambda _, sigmas: 0.5 * sigmas**2),
        ]
    for name, curve in CURVES.items():
        model, dof = functools.partial(curve.model, jnp), curve.x.size - len(curve.start)
        squares = jax.jit(lambda p, model=model, curve=curve: jnp.sum((model(curve.x, *p) - curve.y) ** 2))

        def of_curve(level: float, model: Any = model, curve: Curve = curve) -> Any:
            fit = jaxdqn.curve_fit(model, curve.x, curve.y, curve.start)
            return fit.params, fit.intervals(level=level)

        def rise_at(x: np.ndarray, sigmas: float, squares: Any = squares, dof: int = dof) -> float:
            return float(squares(x)) * scipy.stats.f.ppf(level_of(sigmas), 1, dof) / dof

        yield [name, *compared(squares, np.full(len(curve.start), -np.inf), of_curve, rise_at, curve)]


def agreement() -> None:
    header = ["Problem", "Skew", "From brute force", "In float32", "From MINOS", "From lmfit"]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        report.table("The largest difference in an end, over the half-width", header, agreement_rows())


def coverage() -> None:
    """Simulate the enzyme's constant K, which data that stop short of saturation leave skewed."""
    curve, (most, constant), rng = CURVES["Enzyme kinetics"], (10, 4), np.random.default_rng(0)
    data = curve.model(np, curve.x, most, constant) + 0.5 * rng.normal(size=(COUNT, curve.x.size))

    def rows() -> Iterator[list[Any]]:
        for noise, options in (("known", {"sigma": 0.5, "absolute_sigma": True}), ("estimated", {})):
            fit = jaxdqn.curve_fit(functools.partial(curve.model, jnp), curve.x, data, curve.start, **options)
            found, value = fit.intervals(level=0.95), fit.params[:, 1]
            half = scipy.stats.t.ppf(0.975, np.inf if options else fit.dof) * fit.stderr[:, 1]
            ways = {
                "Profile": (found.lower[:, 1], found.upper[:, 1]),
                "Standard error": (value - half, value + half),
            }
            for name, (lower, upper) in ways.items():
                shares = (lower <= constant) & (constant <= upper), upper < constant, lower > constant
                yield [
                    noise,
                    name,
                    *(f"{np.mean(each):.1%}" for each in shares),
                    int(np.isnan(lower + upper).sum()),
                ]

    with jax.enable_x64(False):
        header = ["Noise", "95% interval", "Covers", "Too low", "Too high", "NaN"]
        report.table(f"{COUNT} fits in float32", header, rows())


def speed_row(title: str, dtype: str) -> list[Any]:
    curves = WORKLOADS[title]
    data = jnp.asarray(curves.draw(COUNT)[1])

    def fun(p: Array, y: Array) -> Array:
        return 0.5 * jnp.sum(((curves.in_jax(curves.x, *p) - y) / curves.noise) ** 2)

    fit = jaxdqn.curve_fit(curves.in_jax, curves.x, data, curves.start, curves.noise, True)
    assert fit.intervals().ok.all()
    of_fit = report.timed(fit.intervals, jit=False, seconds=2)
    mapped = report.timed(jax.vmap(lambda p, y: jaxdqn.intervals(fun, p, (y,))), fit.params, data, seconds=2)
    assert mapped.output.ok.all()

    value, gradient = jax.jit(fun), jax.jit(jax.grad(fun))

    def minos(x: np.ndarray, errors: np.ndarray, y: Array) -> None:
        minuit = iminuit.Minuit(lambda p: float(value(p, y)), x, grad=lambda p: np.asarray(gradient(p, y)))
        minuit.errordef, minuit.strategy, minuit.errors, minuit.precision = (
            0.5,
            0,
            errors,
            np.finfo(dtype).eps,
        )
        if minuit.migrad().valid:
            minuit.minos()

    rows = list(zip(*(np.asarray(each[:LOOPED], float) for each in fit), data[:LOOPED], strict=True))
    rows = [(x, np.diag(covariance) ** 0.5, y) for x, covariance, y in rows]
    minos(*rows[0])
    began = time.perf_counter()
    for row in rows:
        minos(*row)
    peer = (time.perf_counter() - began) / LOOPED
    times = [run.seconds / COUNT for run in (mapped, of_fit)]
    return [
        f"{title}, {dtype}",
        f"{1e6 * peer:.0f}",
        *(f"{1e6 * each:.0f} ({peer / each:.0f}x)" for each in times),
    ]


def speed() -> None:
    def rows() -> Iterator[list[Any]]:
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                yield from (speed_row(title, dtype) for title in ("Decays, 32 points", "5 × 5 spots"))

    header = ["Fits", "MINOS", "Jitted vmap of intervals", "Eager fit.intervals()"]
    report.table(f"µs a fit, for every end of {COUNT} fits", header, rows())


def picture() -> None:
    def enzyme(s: Array, most: Array, constant: Array) -> Array:
        return most * s / (constant + s)

    s = np.linspace(0.5, 6, 10)
    rates = enzyme(s, 10, 4) + 0.5 * np.random.default_rng(1).normal(size=s.size)
    fit, (figure, axes) = jaxdqn.curve_fit(enzyme, s, rates, [5, 1]), report.panels(3)
    jaxdqn.plot.fit(fit, ax=axes[0])
    jaxdqn.plot.profile(fit, of="constant", ax=axes[1])
    jaxdqn.plot.profile(fit, of=["constant", "most"], ax=axes[2])
    report.save(figure, "intervals")


def main() -> None:
    parts = {"agreement": agreement, "coverage": coverage, "speed": speed, "picture": picture}
    report.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
