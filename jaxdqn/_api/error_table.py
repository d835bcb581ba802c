"""What `uncertainty` returns, and how it prints."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.paths import path_name
from .._base.validation import check_callable, is_readable
from .._inference.candidate import MOST_DISTANCE, Finding
from .._inference.propagation import factor_of, for_each_fit, propagated
from .._jax import modes
from .._problem.errors import explained
from .._problem.layout import Layout
from .._problem.static_tree import StaticTree
from .unsaved import Unsaved

_MOST_ROWS, _END_ROWS = 24, 10
_NO_MINIMUM = "x is not a minimum, so its errors are NaN: "
REASONS = {
    Finding.NONFINITE: f"{_NO_MINIMUM}x, f or its gradient is not finite there. Look for NaN in args.",
    Finding.NEGATIVE_CURVATURE: (
        f"{_NO_MINIMUM}f curves down in some direction, as at a saddle. Solve again from here, with no gtol."
    ),
    Finding.SLOPE: (
        f"{_NO_MINIMUM}by its gradient, f falls for more than {MOST_DISTANCE} standard errors. Solve "
        "further, and pass the args, bounds, constraints and mask that the solve had."
    ),
    Finding.OUTSIDE: f"{_NO_MINIMUM}it lies outside the bounds or the constraints, or they admit no x.",
    Finding.UNCONVERGED: "The errors are NaN: H is too ill-conditioned for conjugate gradients.",
    Finding.INVALID_SCALE: "The errors are NaN: scale must be finite and at least 0.",
    Finding.NOISE: (
        "The errors are NaN: rounding noise in f's derivatives swamps its curvature, as it does with an "
        "ill-conditioned matrix in f. Use float64, or add a larger jitter to that matrix."
    ),
    Finding.POLE: f"{_NO_MINIMUM}f has no lower limit at a bound that x lies on.",
    Finding.NO_HESSIAN: (
        "The errors are NaN: the second derivative of f is not finite at x. Look for a power or root at 0. "
        "A call outside jit and vmap takes differences instead."
    ),
}
UNDETERMINED = (
    "An infinite error means that f is flat in that parameter, alone or together with others, to within the "
    "precision of {}."
)
_ROUNDING_ADVICE = (
    "Subtract an offset: a parameter lies so far from 0 that its rounding in {} exceeds its standard error. "
    "Measure it, and the data that it is compared with, from a nearby origin, as in t - t[0].",
    "f is so large that its rounding in {} exceeds the statistical error, so x may be several standard "
    "errors off. Subtract a constant from each term of f, as a deviance does.",
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uncertainty:
    """A pytree. Under `vmap`, every array has the batch's axes in front.

    Attributes:
        stderr: the standard errors, in the structure of x.
        covariance: scale·H⁻¹ over the entries that `of` picked, in the order of `ravel_pytree`.
    """

    stderr: Any
    covariance: Array
    _x: Any
    _finding: Array
    _picked: tuple[int, ...] | None = field(metadata={"static": True})
    _rounding: Array | None = None  # of x and of f, over the statistical error
    _factor: Array | None = None  # W, for which the covariance is WᵀW
    _variables: Unsaved | None = field(default=None, metadata={"static": True})  # if x has static leaves

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the value of `g(x)` and its standard error, which allows for the correlations.

        g may return any pytree. An error is infinite if its quantity depends on a parameter that the data do
        not determine, and NaN if it depends on one that `of` did not pick.
        """
        check_callable("g", g)
        like_x = StaticTree.of_arrays(self._x) if self._variables is None else self._variables.value

        def of_leaves(leaves: list[Array]) -> Any:
            with explained("g"):
                return g(like_x.fill(leaves))

        def one(x: list[Array], errors: list[Array], covariance: Array, factor: Any) -> tuple[Any, Any]:
            with modes.relaxed(hides_nan=True):
                x, stderr = list(map(jnp.asarray, x)), Layout.of(x, False).pack(errors)
                factor = factor_of(jnp.asarray(covariance)) if factor is None else factor
            return propagated(of_leaves, x, stderr, factor, self._picked)

        inputs = jax.tree.leaves(self._x), jax.tree.leaves(self.stderr), self.covariance, self._factor
        return for_each_fit(one, np.ndim(self._finding), *inputs)

    @property
    def correlation(self) -> Array:
        """The correlations. A fixed entry has none with any other, and an undetermined one has NaN."""
        errors = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        divisor = jnp.where(errors == 0, 1, errors)
        correlation = jnp.clip(self.covariance / divisor[..., :, None] / divisor[..., None, :], -1, 1)
        is_own = jnp.broadcast_to(jnp.eye(errors.shape[-1], dtype=bool), correlation.shape)
        return jnp.where(is_own & ~jnp.isnan(self.covariance), 1, correlation)

    def __repr__(self) -> str:
        if not all(map(is_readable, jax.tree.leaves(self))):
            return f"Uncertainty(stderr={self.stderr!r}, ...)"
        findings, count = np.asarray(self._finding), self.covariance.shape[-1]
        picked = slice(None) if self._picked is None else list(self._picked)
        values, errors = (columns(tree, findings.shape)[:, picked] for tree in (self._x, self.stderr))
        good = findings.ravel() == Finding.MINIMUM
        usable = good if good.any() else ~good

        def row(index: int) -> list[str]:
            value, error = (
                np.median(each[usable, index]) if usable.any() else np.nan for each in (values, errors)
            )
            remark = _remark(errors[:, index], findings.ndim > 0)
            return [*names(self, [index]), f"{value:.6g}", f"{error:.3g}", remark]

        lines = aligned([["parameter", "value", "stderr", ""], *shortened(row, count)])
        dtype = self.covariance.dtype
        coarse = [0, 0] if self._rounding is None else np.sum(np.reshape(self._rounding, (-1, 2)) > 1, axis=0)
        for advice, times in zip(_ROUNDING_ADVICE, coarse, strict=True):
            if times:
                text = advice.format(dtype) + " Or use float64." * (dtype != "float64")
                lines.append(f"{times} of {findings.size}: " * bool(findings.ndim) + text)
        for code, times in Counter(findings.ravel()[~good].tolist()).most_common():
            lines.append(f"{times} of {findings.size}: " * bool(findings.ndim) + REASONS[Finding(code)])
        if np.isinf(errors).any():
            lines.append(UNDETERMINED.format(dtype))
        title = f"Uncertainty: medians of {usable.sum()} fits" if findings.ndim else "Uncertainty"
        return "\n  ".join([title, *lines])


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table whose first column holds names, and whose last holds remarks."""
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, numbers, widths), remark]).rstrip()
        for name, *numbers, remark in rows
    ]


def shortened(row: Callable[[int], list[str]], count: int) -> list[list[str]]:
    """Return a table's rows, or of a long table only those at its two ends."""
    if count <= _MOST_ROWS:
        return list(map(row, range(count)))
    first, last = (list(map(row, range(start, start + _END_ROWS))) for start in (0, count - _END_ROWS))
    return [*first, [f"({count - 2 * _END_ROWS} more)", *[""] * (len(last[0]) - 1)], *last]


def to_its_error(value: Any, error: float) -> str:
    """Return the value with enough digits to show its error, however far from 0 it lies."""
    digits = math.ceil(math.log10(abs(value) / error)) + 2 if 0 < error < abs(value) < np.inf else 0
    return f"{value:.{np.clip(digits, 6, np.finfo(value).precision + 2)}g}"


def _remark(errors: np.ndarray, batched: bool) -> str:
    counts = {"fixed or at a bound": np.sum(errors == 0), "undetermined": np.sum(np.isinf(errors))}
    return ", ".join(text + f" in {count}" * batched for text, count in counts.items() if count)


def _shapes(found: Uncertainty) -> list[tuple[int, ...]]:
    return [leaf.shape[np.ndim(found._finding) :] for leaf in jax.tree.leaves(found.stderr)]


def columns(tree: Any, lead: tuple[int, ...]) -> np.ndarray:
    """Return a row for each fit of a batch with these axes, and a column for each entry of the tree."""
    leaves = [np.asarray(leaf, jnp.promote_types(leaf.dtype, "float32")) for leaf in jax.tree.leaves(tree)]
    return np.hstack([leaf.reshape(math.prod(lead), math.prod(leaf.shape[len(lead) :])) for leaf in leaves])


def names(found: Uncertainty, rows: Any) -> list[str]:
    """Return the paths, such as `peak.width[2]`, of these rows of the covariance."""
    paths, shapes = [path for path, _ in jax.tree.leaves_with_path(found.stderr)], _shapes(found)
    starts = list(itertools.accumulate(map(math.prod, shapes), initial=0))

    def name(entry: int) -> str:
        leaf = bisect.bisect_right(starts, entry) - 1
        return path_name(paths[leaf], np.unravel_index(entry - starts[leaf], shapes[leaf]))

    return [name(row if found._picked is None else found._picked[row]) for row in rows]
