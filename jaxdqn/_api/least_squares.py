"""Minimise a sum of squares, or of robust losses."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.status import Status
from .._base.validation import check_callable, check_choice, check_flag, check_limit, is_traced
from .._drivers.fit_task import FitOptions, FitTask
from .._drivers.history import History
from .._drivers.result import Result, as_pytree
from .._linalg import LARGEST_DENSE
from .._problem import losses
from .._problem.arguments import as_plain_arrays
from .._problem.errors import refusing_scipy_habits
from .._problem.limits import DEFAULT_MAXITER, Limits
from .._problem.residuals import BY_REVERSE_MODE, WITH_DIFFERENCES, ResidualFunction, as_vector
from .._problem.static_tree import is_array, split_variables
from .._problem.tracing import described, pair_from
from .diagnosis import by_differences, is_among, solve_and_diagnose
from .launch import solve_one
from .request import Request, prepare

_DIFFERENCES = ("2-point", "3-point", "cs")  # SciPy's ways to estimate J, which JAX has exactly


@as_pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeastSquaresResult:
    """The outcome of `least_squares`. It is a pytree. The fields that are not listed are those of `Result`.

    Attributes:
        cost: half the sum of the squares, or of the losses, at `x`.
        fun: the residuals at `x`, as the function returned them.
        grad: the gradient of the cost at `x`, in the structure of `x0`.
        nfev: evaluations of the residuals, each with its derivatives. `njev` is the same.
        nhev: products with the Hessian or with JᵀJ. They are not part of `nfev`.
    """

    x: Any
    cost: Array
    fun: Any
    grad: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    nhev: Array | None = None
    history: History | None = None
    state: dict[str, Array] | None = None
    isolated: Array | None = None
    active: Any = None
    _cause: Array | None = None
    _missing_data: str | None = None

    @classmethod
    def _of(cls, result: Result) -> "LeastSquaresResult":
        own = {field.name for field in fields(cls)}
        shared = {name: value for name, value in vars(result).items() if name in own}
        residuals, aux = result.aux
        return cls(**{**shared, "cost": result.fun, "fun": residuals, "grad": result.jac, "aux": aux})

    @property
    def _of_cost(self) -> Result:
        shared = {name: value for name, value in vars(self).items() if name not in ("cost", "grad")}
        return Result(**{**shared, "fun": self.cost, "jac": self.grad})

    @property
    def njev(self) -> Array:
        return self.nfev

    @property
    def success(self) -> Array:
        """Whether a stopping test holds at `x`."""
        return self._of_cost.success

    @property
    def message(self) -> str:
        """Why the solve ended and what to try."""
        return self._of_cost.message

    @property
    def jac(self) -> Any:
        raise AttributeError(
            "least_squares does not keep the Jacobian. Take jax.jacfwd(fun)(res.x, *args), or get the "
            "standard errors from curve_fit"
        )

    def __repr__(self) -> str:
        return self._of_cost._printed(type(self).__name__, "cost")


@refusing_scipy_habits
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    jac: Callable[..., Any] | str | None = None,
    has_aux: bool = False,
    bounds: Any = None,
    gtol: ArrayLike | None = None,
    norm: float = jnp.inf,
    xtol: ArrayLike | None = None,
    xrtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    frtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = DEFAULT_MAXITER,
    maxfev: ArrayLike | None = None,
    mask: Any = None,
    state: Any = None,
    callback: Callable[[LeastSquaresResult], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> LeastSquaresResult:
    """Find a local minimum of the cost ½·Σ r², for the residuals r = `fun(x, *args)`.

    It uses the method of Levenberg and Marquardt, with a matrix for a small problem and with products alone
    for a large one. It needs no tolerances or scales, and works under `jit`, `vmap` and `grad`.

    Args:
        fun: a JAX-traceable function that returns any pytree of real or complex residuals.
        loss: "linear" for squares, or a robust loss ρ: "soft_l1", "huber", "cauchy" or "arctan". The cost is
            then ½·f_scale²·Σ ρ((r/f_scale)²), as in SciPy.
        f_scale: the size of a residual beyond which a robust loss gives it less weight.
        jac: a function `jac(x, *args)` that returns the Jacobian, as one matrix with a row for each residual,
            or as `jax.jacfwd(fun)` would. Leave it out for JAX's.

    The other arguments are those of `minimize`, with the cost as f.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> res = jaxdqn.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], jnp.zeros(2))
        >>> bool(res.isolated), res.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    check_callable("fun", fun)
    check_flag("has_aux", has_aux)
    check_loss(loss, f_scale, losses.LOSSES)
    jac = given_jacobian(jac)
    if callback is not None:
        check_callable("callback", callback)

    def residuals_and_aux(x: Any, *args: Any) -> tuple[Any, Any]:
        returned = fun(x, *args)
        residuals, aux = (
            pair_from(returned, "has_aux=True", "(residuals, aux)") if has_aux else (returned, None)
        )
        return _as_arrays(residuals), aux

    def terms(x: Any, *args: Any) -> tuple[losses.Terms, Any]:
        summary = residuals_and_aux(x, *args)
        return losses.of_residuals(
            as_vector(jax.tree.leaves(summary[0]), jac is None), loss, f_scale
        ), summary

    def matrix(x: Any, *args: Any) -> Array:
        shapes = jax.eval_shape(lambda: residuals_and_aux(x, *args)[0])
        return jacobian_matrix(jac(x, *args), jax.tree.leaves(shapes), split_variables(x)[0])

    limits = Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfev)
    options = {"norm": norm, "bounds": bounds, "mask": mask, "state": state, "history": history}
    solve = functools.partial(solve_one, callback=callback and _Listener(callback), kind=FitTask)
    result = solve_fit(solve, terms, x0, args, limits, jac and matrix, progress=progress, **options)
    return LeastSquaresResult._of(result)


@dataclass(frozen=True)
class _Listener:
    """Shows the callback SciPy's names. Two of these share their programs if their callbacks are equal."""

    callback: Callable[[LeastSquaresResult], Any]

    def __call__(self, result: Result) -> Any:
        return self.callback(LeastSquaresResult._of(result))


def check_loss(loss: Any, f_scale: Any, choices: tuple[str, ...]) -> None:
    check_choice("loss", loss, choices)
    check_limit("f_scale", f_scale, 0)
    if not is_traced(f_scale) and not 0 < np.asarray(f_scale) < np.inf:
        raise ValueError(f"f_scale must be positive and finite; got {f_scale!r}")


def given_jacobian(jac: Any) -> Any:
    """Return the user's function for the Jacobian, or None for JAX's."""
    if jac is None or (isinstance(jac, str) and jac in _DIFFERENCES):
        return None
    if not callable(jac):
        raise TypeError(
            f"jac must be a function that returns the Jacobian; got {jac!r}. Leave it out for JAX's"
        )
    return jac


def solve_fit(
    solve: Callable[[Request], Result],
    terms: Any,
    x0: Any,
    args: Any,
    limits: Limits,
    jac: Any,
    **options: Any,
) -> Result:
    """Solve for a function that gives `Terms` and a summary. An eager call works round a NaN in JAX's J."""
    traced = functools.partial(
        prepare,
        terms,
        x0,
        args,
        limits,
        method=FitOptions.for_size,
        function_type=ResidualFunction,
        **options,
    )
    request = traced(jac=jac)
    if request.plan.source.gives_gradient and jac is None:
        # Tracing has kept only the gradient of a function with custom rules, so J must be traced with it.
        return solve_and_diagnose(solve, traced(jac=BY_REVERSE_MODE))
    result = solve_and_diagnose(solve, request)
    # A difference could cross a bound, and takes an evaluation for each variable.
    may_retry = jac is None and options["bounds"] is None and request.plan.layout.size <= LARGEST_DENSE
    if may_retry and is_among(result.status, Status.NONFINITE_START_GRADIENT):
        with contextlib.suppress(TypeError):  # which says that the function has no forward mode
            return solve_and_diagnose(solve, by_differences(traced(jac=WITH_DIFFERENCES)))
    return result


def _as_arrays(residuals: Any) -> Any:
    """Return the residuals with an array for each leaf. A list of scalars is one vector, as in SciPy."""
    residuals = as_plain_arrays(residuals)
    leaves = jax.tree.leaves(residuals)
    for leaf in leaves:
        if not (is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise TypeError(f"fun must return arrays of residuals; got {described(leaf)}")
    if not any(map(np.size, leaves)):
        raise ValueError(f"fun must return at least one residual; got {residuals!r}")
    if type(residuals) is list and len(residuals) == len(leaves) and not any(map(np.ndim, leaves)):
        return jnp.asarray(leaves)
    return jax.tree.map(jnp.asarray, residuals)


def jacobian_matrix(given: Any, residuals: list[Any], variables: list[Any]) -> Array:
    """Return a Jacobian as one real matrix. Each complex residual has a row for each of its two parts."""
    if any(map(jnp.iscomplexobj, variables)):
        raise TypeError("jac cannot be given for a complex x0. Leave it out for JAX's")
    rows, columns = ([leaf.size for leaf in leaves] for leaves in (residuals, variables))
    shape, blocks = (sum(rows), sum(columns)), jax.tree.leaves(given)
    wanted = [(*one.shape, *other.shape) for one in residuals for other in variables]
    if [np.shape(block) for block in blocks] == wanted:
        pieces = iter(blocks)
        matrix: Any = jnp.block([[jnp.reshape(next(pieces), (m, n)) for n in columns] for m in rows])
    else:
        matrix = jnp.asarray(given) if is_array(given) or isinstance(given, list | tuple) else None
        if matrix is None or [size for size in matrix.shape if size != 1] != [
            size for size in shape if size != 1
        ]:
            raise ValueError(
                f"jac must return a dense matrix of shape {shape}, or what jax.jacfwd would; got "
                f"{described(given if matrix is None else matrix)}. Leave it out for JAX's, which needs no "
                "matrix for a large problem"
            )
    parts = jnp.split(matrix.reshape(shape), np.cumsum(rows)[:-1])
    return jnp.vstack(
        [
            jnp.stack([part.real, part.imag], 1).reshape(-1, shape[1])
            if jnp.iscomplexobj(leaf)
            else part.real
            for part, leaf in zip(parts, residuals, strict=True)
        ]
    ).astype(jnp.result_type(*variables))
