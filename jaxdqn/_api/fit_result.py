"""What `curve_fit` returns, and how it is made from the result of a solve."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.validation import is_readable
from .._drivers.result import Result
from .._inference.fit_errors import correlations
from .._inference.implicit.rule import with_nan_derivative
from .._jax import modes
from .._linalg import xp
from . import fit_inference
from .fit_inference import Noise
from .fit_report import printed
from .interval_table import Intervals
from .intervals import ONE_SIGMA
from .unsaved import Unsaved


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The outcome of `curve_fit`. It is a pytree, and every array has ydata's leading axes in front.

    Attributes:
        params: the fitted parameters: a dict if p0 was one, and otherwise a vector.
        stderr: their standard errors, like `params`. An error is 0 if its parameter is fixed or at a bound,
            infinite if the data do not determine it, and NaN if the fit failed.
        covariance: their covariance matrix, in the order of `params`. A dict's keys are sorted.
        chi2: the sum of the squared residuals over sigma². For another loss it is twice the cost, which for
            counts is the deviance.
        dof: the points less the parameters that are not fixed.
        ok: whether the fit is `isolated`, has finite errors, and has no parameter that a bound has stopped.
        active: like `params`: −1 at a lower bound, +1 at an upper one, and otherwise 0. None without bounds.

    `success`, `isolated`, `status`, `message`, `nit` and `nfev` are those of `Result`.
    """

    params: Any
    stderr: Any
    covariance: Array
    chi2: Array
    dof: Array
    ok: Array
    success: Array
    isolated: Array | None
    active: Any
    status: Array
    nit: Array
    nfev: Array
    _cause: Array
    _factor: Array  # W, for which the correlations are WᵀW
    _noise: Noise
    _names: tuple[str, ...]
    _loss: str
    _model: Unsaved | None = None  # a `ModelCall`
    _missing_data: str | None = None
    _chunks: Unsaved | None = None  # which hold the data. As leaves, shared data would lack the batch's axes

    @property
    def correlation(self) -> Array:
        """The correlations, in the order of `params`."""
        is_on_host = xp.is_on_host(self._factor)
        with modes.relaxed(hides_nan=True):
            stderr = fit_inference.as_rows(self, self.stderr, np if is_on_host else jnp)
            matrix: Array = (correlations if is_on_host else jax.jit(correlations))(stderr, self._factor)
        return matrix

    def intervals(self, *, level: float = ONE_SIGMA, of: Any = None) -> Intervals:
        """Find each parameter's confidence interval from its profile, as `jaxdqn.intervals` does.

        If the noise was estimated from the residuals, the intervals allow for that by an F test.

        Args:
            level: the confidence level, such as 0.95. The default, 0.6827, is that of one standard error.
            of: the names of the parameters whose intervals are wanted, or booleans like `params`.
        """
        return fit_inference.intervals_of(self, level, of)

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the value of `g(params)` for each fit, and its standard error.

        That allows for the correlations. It is infinite if g depends on an undetermined parameter.
        """
        return fit_inference.propagate(self, g)

    def predict(self, xdata: Any) -> tuple[Any, Any]:
        """Return the model's values at any xdata, and their standard errors, without the noise of new data.

        For many fits, xdata is shared, unless it has their axes in front of those that one fit's had.
        """
        return fit_inference.predict(self, xdata)

    @property
    def _solve(self) -> Result:
        counts: dict[str, Any] = {
            "status": self.status,
            "nit": self.nit,
            "nfev": self.nfev,
            "_cause": self._cause,
        }
        # The cost was in other units, so its size is no ground for advice. Only its type is.
        value = np.zeros(np.shape(self.status), self.covariance.dtype)
        return Result(x=None, fun=value, jac=None, aux=None, _missing_data=self._missing_data, **counts)  # type: ignore[arg-type]

    @property
    def message(self) -> str:
        """Why the solve ended and what to try. For many fits, one line for each status, with its count."""
        return self._solve.message

    def __iter__(self) -> Iterator[Any]:
        """Give SciPy's `popt, pcov`. That hides the status, so one fit raises and warns as SciPy's does."""
        if is_readable(self.status) and not self.status.ndim:
            if not self.success:
                raise RuntimeError(f"Optimal parameters not found: {self.message}")
            if not np.isfinite(np.asarray(self.covariance)).all():
                from scipy.optimize import OptimizeWarning  # here, since importing it is slow

                text = "Covariance of the parameters could not be estimated. Print the fit to see why"
                warnings.warn(text, OptimizeWarning, stacklevel=2)
        return iter((self.params, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if not all(map(is_readable, jax.tree.leaves(self))):
            return f"Fit(params={self.params!r}, ...)"
        fit = dataclasses.replace(jax.tree.map(np.asarray, self), _missing_data=self._missing_data)
        return printed(fit)


_FIELDS = [each.name for each in dataclasses.fields(Fit)]
jax.tree_util.register_dataclass(Fit, _FIELDS[:-5], meta_fields=_FIELDS[-5:-2], drop_fields=_FIELDS[-2:])


class Presentation(NamedTuple):
    names: tuple[str, ...]
    are_keywords: bool
    are_free: tuple[bool, ...]
    loss: str
    is_absolute: bool
    batch: tuple[int, ...]


@functools.partial(jax.jit, static_argnums=0)
def as_fit(shown: Presentation, result: Result, unit: Array, points: Array) -> Fit:
    """Scale the errors by the noise, and give everything the structure of p0 and the axes of the batch."""
    (variances, errors), params, lead = result.aux, list(result.x.values()), result.status.shape
    sizes = [math.prod(each.shape[len(lead) :]) for each in params]
    dof = jnp.broadcast_to(
        points - sum(size * flag for size, flag in zip(sizes, shown.are_free, strict=True)), lead
    )
    is_estimated = variances is not None or (shown.loss == "linear" and not shown.is_absolute)
    if variances is None:
        variance = scale = jnp.where(dof > 0, 2 * result.fun / dof, jnp.inf) if is_estimated else unit**-2
    else:
        variance, scale = variances[..., 0], variances[..., 1]
    noise = (jnp.sqrt(jax.lax.stop_gradient(variance)) if is_estimated else 1 / unit)[..., None]
    stderr = jnp.where(xp.is_positive(errors.stderr), noise * errors.stderr, errors.stderr).astype(
        errors.stderr.dtype
    )
    is_fixed = (stderr[..., :, None] == 0) | (stderr[..., None, :] == 0)
    covariance = stderr[..., :, None] * correlations(*errors) * stderr[..., None, :]

    def joined(leaves: Any) -> Array:
        return jnp.concatenate(
            [leaf.reshape(*lead, size) for leaf, size in zip(leaves, sizes, strict=True)], -1
        )

    def like_p0(flat: Array) -> Any:
        parts = zip(shown.names, jnp.split(flat, np.cumsum(sizes)[:-1], -1), params, strict=True)
        return {name: part.reshape(like.shape) for name, part, like in parts} if shown.are_keywords else flat

    active = None if result.active is None else joined(result.active.values())
    ok = (result.success if result.isolated is None else result.isolated) & jnp.isfinite(stderr).all(-1)
    one = with_nan_derivative(joined(params), np.True_)  # the errors have no derivative, and 0 would be wrong
    fit = Fit(
        params=like_p0(joined(params)),
        stderr=like_p0(one * stderr),
        covariance=one * jnp.where(is_fixed, 0, covariance),
        chi2=2 * result.fun * unit * unit,
        dof=dof,
        ok=ok if active is None else ok & (active == 0).all(-1),
        success=result.success,
        isolated=result.isolated,
        active=None if active is None else like_p0(active),
        status=result.status,
        nit=result.nit,
        nfev=result.nfev,
        _cause=result._cause,  # type: ignore[arg-type]
        _factor=one * errors.factor,
        _noise=Noise(scale, jnp.where(is_estimated, dof, jnp.inf).astype(scale.dtype)),
        _names=shown.names,
        _loss=shown.loss,
    )
    shaped: Fit = jax.tree.map(
        lambda leaf: leaf.reshape(*shown.batch, *leaf.shape[len(lead) :]) if lead else leaf, fit
    )
    return shaped
