"""What a solve returns."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .._base.paths import constraint_name, path_name
from .._base.status import Cause, Status, describe, rounding_of
from .._base.validation import is_readable, is_traced
from .._problem.static_tree import StaticTree
from .history import History

_MOST_LEAVES = 8  # of x, to print one by one
# A result holds an index into these, so add new ones at the end.
RESULT_METHODS = "aadqn", "dqn", "supermemory", "diagonal-lbfgs", "bfgs", "broyden", "interior-point"

Kind = TypeVar("Kind", bound=type)


def as_pytree(kind: Kind) -> Kind:
    arrays = [field.name for field in dataclasses.fields(kind) if field.name != "_missing_data"]
    jax.tree_util.register_dataclass(kind, arrays, meta_fields=[], drop_fields=["_missing_data"])
    return kind


@as_pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a solve. It is a pytree, and in a batch every array has the batch's axes in front.

    Attributes:
        x: the solution, or the best point found, in the structure of `x0`.
        fun: the objective at `x`.
        jac: the gradient at `x`, with 0 in masked entries.
        aux: the objective's second output at `x`, with `has_aux=True`.
        status: a `Status` value.
        nit: iterations.
        nfev: evaluations of the objective, each with its gradient.
        nhev: Hessian-vector products, or evaluations of f″. They are not part of `nfev`.
        history: a `History`, with `history=True`.
        state: a flat dict of arrays, to pass as `state=` to a later solve.
        isolated: whether measured curvature shows a strict local minimum. It is False if f is flat in some
            direction at `x`, or the solve failed. None with an explicit tolerance, or beyond 100 variables.
        active: like `x0`: −1 at a lower bound, +1 at an upper one, and otherwise 0. None without bounds.
        multipliers: like the constraints' values: the rate at which the least f changes with each limit. It
            is positive at a lower limit, negative at an upper one, and otherwise 0. None without constraints.
        violation: the most by which a constraint misses its limits. None without constraints.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    nhev: Array | None = None
    history: History | None = None
    state: dict[str, Array] | None = None
    isolated: Array | None = None
    active: Any = None
    multipliers: Any = None
    violation: Array | None = None
    _most_violated: Array | None = None  # its place among all the constraints' entries
    _cause: Array | None = None  # a `Cause`, for the message
    _method: Array | None = None  # not static, so that the results of any two methods can be stacked
    # Which data are not finite, after an eager call. It is no part of the pytree, so results still stack.
    _missing_data: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle. Those of release 0.2.0 have a flag `_flat`, whose True equals `Cause.FLAT`."""
        vars(self).update({"_cause" if name == "_flat" else name: value for name, value in state.items()})

    @property
    def success(self) -> Array:
        """Whether a stopping test holds at `x`."""
        with jax.transfer_guard("allow"):
            return (self.status >= int(Status.CONVERGED)) & (self.status <= int(Status.FTOL))

    @property
    def message(self) -> str:
        """Why the solve ended and what to try. For a batch, one line for each status, with its count."""
        if is_traced(self.status):
            raise TypeError("message is not known inside jit or vmap: return the result, or use its status")
        status, cause = np.broadcast_arrays(self.status, 0 if self._cause is None else self._cause)
        types = [leaf.dtype for leaf in jax.tree.leaves((self.fun, self.jac)) if hasattr(leaf, "dtype")]
        in_float64 = all(dtype in ("float64", "complex128") for dtype in types)
        counts = Counter(zip(status.ravel().tolist(), cause.ravel().tolist(), strict=True)).most_common()

        def line(code: int, why: int, count: int) -> str:
            chosen = (status == code) & (cause == why)
            values = np.asarray(self.fun)[chosen] if is_readable(self.fun) else []
            text = describe(Status(code), Cause(why), in_float64, rounding_of(values), self._missing_data)
            if "{constraint}" in text:
                text = text.format(**self._worst_constraint(chosen))
            return f"{count} of {status.size}: " * bool(status.ndim) + text

        return "\n".join(line(code, why, count) for (code, why), count in counts)

    def _worst_constraint(self, chosen: np.ndarray) -> dict[str, Any]:
        """Return the name of the most violated constraint among the chosen problems, and its violation."""
        violations = np.asarray(self.violation)[chosen]
        place = np.asarray(self._most_violated)[chosen][np.argmax(violations)]
        return {
            "constraint": constraint_name(self.multipliers, place, chosen.ndim),
            "violation": np.max(violations),
        }

    def __repr__(self) -> str:
        return self._printed(type(self).__name__, "fun")

    def _printed(self, name: str, value_name: str) -> str:
        fields: dict[str, Any] = {value_name: self.fun, "nit": self.nit, "nfev": self.nfev}
        if self.violation is not None:
            fields["violation"] = self.violation
        if is_readable(self.nhev) and np.any(self.nhev):
            fields["nhev"] = self.nhev
        if not all(map(is_readable, [self.status, *fields.values()])):
            return f"{name}(x={self.x!r}, {value_name}={self.fun!r}, status={self.status!r}, ...)"
        status, success = np.asarray(self.status), np.asarray(self.success)
        if status.ndim:
            decision = f"{success.sum()} of {success.size}"
            isolation = f", {np.count_nonzero(np.asarray(self.isolated))} isolated"
        else:
            decision = f"{success} ({Status(int(status)).name})"
            isolation = ", isolated" if self.isolated else ", not isolated"
        lines = {
            "success": decision + (isolation if self.isolated is not None and success.any() else ""),
            "message": self.message,
            **{key: _range(np.asarray(value)) for key, value in fields.items()},
            "x": _brief(self.x, batched=status.ndim > 0),
            **_at_bounds(self.active),
        }
        rows = (f"{key:>9}: {text}".replace("\n", "\n" + " " * 11) for key, text in lines.items())
        return "\n".join([name + _method_used(self._method), *rows])


@as_pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultistartResult(Result):
    """The best start's `Result`, with two more fields.

    Attributes:
        index: which start it was.
        all: the batched `Result` of every start.
    """

    index: Array | None = None
    all: Result | None = None


def with_structure(variables: StaticTree, result: Result) -> Result:
    """Put a result's lists of leaves back into the structure of x0."""
    x, jac = variables.fill(result.x), variables.fill(result.jac, keep_static=False)
    active = None if result.active is None else variables.fill(result.active, keep_static=False)
    return type(result)(**{**vars(result), "x": x, "jac": jac, "active": active})


def _method_used(indices: Any) -> str:
    used = np.unique(indices) if indices is not None and is_readable(indices) else ()
    names = [name for index, name in enumerate(RESULT_METHODS) if index in used]
    return f" (method: {', '.join(names)})" if names else ""


def _at_bounds(active: Any) -> dict[str, str]:
    leaves = jax.tree.leaves(active)
    if not (leaves and all(map(is_readable, leaves))):
        return {}
    lower, upper = (sum(np.count_nonzero(np.asarray(leaf) == side) for leaf in leaves) for side in (-1, 1))
    return {"active": f"{lower} at a lower bound, {upper} at an upper one"}


def _range(values: np.ndarray) -> str:
    values = values.astype(float)
    known = values[~np.isnan(values)]
    if values.ndim == 0 or known.size == 0:
        return f"{values.flat[0]:.8g}" if values.size else "none"
    return f"{known.min():.6g} to {known.max():.6g}, median {np.median(known):.6g}"


def _brief(tree: Any, batched: bool) -> str:
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if hasattr(leaf, "shape")]
    if leaves and leaves[0][1] is tree:
        return _entries(tree)
    if batched or len(leaves) > _MOST_LEAVES:
        size = sum(leaf.size for _, leaf in leaves)
        return f"{type(tree).__name__} of {len(leaves)} arrays, {size} entries"
    return "\n".join(f"{path_name(path)} = {_entries(leaf)}" for path, leaf in leaves)


def _entries(array: Any) -> str:
    if array.ndim > 1 or not is_readable(array) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return f"{array.dtype} array of shape {array.shape}"
    return np.array2string(np.asarray(array), precision=6, threshold=6, edgeitems=2, max_line_width=200)
