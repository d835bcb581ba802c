"""Pictures of a fit: its curve among the data, and its parameters' correlations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._api import fit_inference
from .._api.error_table import Uncertainty, names
from .._api.fit_data import Curve
from .._api.fit_result import Fit
from ._axes import given_or_new, with_strip_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _MOST_NUMBERS = 30, 10  # along a side of a matrix
_GRID = 400
_MOST_ERROR_BARS = 2000
_LOG_RANGE = 100  # of x, from which the axis may be logarithmic


def fit(fit: Fit, *, index: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a fit's data, its curve with a band of one standard error, and the residuals below.

    Data with several predictors are drawn in their own order, and complex data as their two parts. Return
    the upper axes.

    Args:
        fit: a result of `jaxdqn.curve_fit`.
        index: which of many fits to draw: a number, or a tuple for several leading axes.
        ax: where to draw; None makes a new figure.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of jaxdqn.curve_fit; got {type(fit).__name__}")
    fit = fit_inference.one_of(fit, index)
    curve, xdata = fit_inference.data_of(fit)
    y, sigma = np.ravel(curve.ydata), _sigma(curve)
    at_data = [np.broadcast_to(each, np.shape(curve.ydata)).ravel() for each in fit.predict(xdata)]
    has_axis = getattr(xdata, "shape", None) == np.shape(curve.ydata) == y.shape and np.isrealobj(xdata)
    x, is_used = (
        np.asarray(xdata) if has_axis else np.arange(y.size),
        np.broadcast_to(sigma != np.inf, y.shape),
    )
    is_logarithmic = bool(
        has_axis and x.min() > 0 and x.max() > _LOG_RANGE * x.min() and np.median(x) < x.max() / 10
    )
    grid, values, errors = (has_axis and _on_grid(fit, x, is_logarithmic)) or _in_order(x, *at_data)

    ax, strip = with_strip_below(ax)
    if sigma is not None and np.all(sigma[is_used] == 1):  # they only mark the gaps
        sigma = None
    divisor, label = (1, "residual") if sigma is None else (sigma, "residual / σ")
    if fit._loss == "poisson":
        divisor, label = np.sqrt(np.where(at_data[0] > 0, at_data[0], 1)), "residual / √model"
    bars = None if sigma is None or y.size > _MOST_ERROR_BARS else sigma[is_used]
    parts: dict[str, Any] = {"real ": np.real, "imaginary ": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for number, (name, part) in enumerate(parts.items()):
        dots, line = f"C{2 * number}", f"C{2 * number + 1}"
        ax.errorbar(
            x[is_used], part(y)[is_used], bars, fmt=".", color=dots, elinewidth=0.8, label=f"{name}data"
        )
        ax.plot(grid, part(values), color=line, zorder=3, label=f"{name}fit")
        band = part(values) - part(errors), part(values) + part(errors)
        ax.fill_between(
            grid, *band, color=line, alpha=0.3, linewidth=0, label="±1 standard error" * (not number)
        )
        strip.plot(x[is_used], (part(y - at_data[0]) / divisor)[is_used], ".", color=dots)
    strip.axhline(0, color="0.5", linewidth=0.8)
    strip.set(xlabel="x" if has_axis else "point", ylabel=label, xscale="log" if is_logarithmic else "linear")
    ax.set(ylabel="y", title="" if fit.success else "The fit failed")
    ax.legend()
    return ax


def _sigma(curve: Curve) -> Any:
    """Return each point's error, which is infinite where it was left out, or None if none was given."""
    with np.errstate(divide="ignore"):
        sigma = (
            None
            if curve.weights is None
            else 1 / np.broadcast_to(curve.weights, np.shape(curve.ydata)).ravel()
        )
    if curve.whitening is None:
        return sigma
    return np.linalg.norm(np.linalg.inv(curve.whitening), axis=1) * (1 if sigma is None else sigma)


def _in_order(x: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    return [each[np.argsort(x)] for each in (x, *columns)]


def _on_grid(fit: Fit, x: np.ndarray, is_logarithmic: bool) -> list[np.ndarray] | None:
    """Return a fine grid with the model and its errors there, or None if it takes only the data's own x."""
    ends = x.min(), x.max()
    grid = np.geomspace(*ends, _GRID) if is_logarithmic else np.linspace(*ends, _GRID)
    grid = np.union1d(grid.astype(x.dtype), x[:: -(-x.size // _MOST_ERROR_BARS)])
    try:
        found = [grid, *map(np.asarray, fit.predict(grid))]
    except (TypeError, ValueError):
        return None
    return found if found[1].shape == grid.shape else None


def correlation(uncertainty: Uncertainty, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the correlations of one fit's parameters, and return the axes. Unknown ones are grey.

    Args:
        uncertainty: a result of `jaxdqn.uncertainty`.
        ax: where to draw; None makes a new figure.
    """
    if not isinstance(uncertainty, Uncertainty) or uncertainty.covariance.ndim != 2:
        raise ValueError(
            "uncertainty must be the result of jaxdqn.uncertainty for one fit. Pick one from a batch with "
            "jax.tree.map(lambda leaf: leaf[0], batch)"
        )
    ax, matrix = given_or_new(ax), np.asarray(uncertainty.correlation)
    ax.set_facecolor("0.7")
    ax.figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, label="correlation")
    ticks = range(0, len(matrix), -(-len(matrix) // _MOST_LABELS))
    ax.set_xticks(ticks, names(uncertainty, ticks), rotation=45, ha="right")
    ax.set_yticks(ticks, names(uncertainty, ticks))
    for (row, column), value in np.ndenumerate(matrix if len(matrix) <= _MOST_NUMBERS else np.empty((0, 0))):
        if not np.isnan(value):
            ax.text(
                column, row, f"{value:.2f}", ha="center", va="center", color="w" if abs(value) > 0.6 else "k"
            )
    return ax
