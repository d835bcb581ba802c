"""What `intervals` returns, and how it prints."""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.validation import is_readable
from .._inference.profile.search import EndStatus
from .._inference.profile.table import Ends
from .._jax import modes
from .error_table import aligned, columns, shortened, to_its_error

_REMARKS = {
    EndStatus.BOUND: "at its bound",
    EndStatus.LOWER_MINIMUM: "met a lower minimum",
    EndStatus.FAILED: "failed",
    EndStatus.ROUNDING: "lost in rounding",
}
_ADVICE = {
    EndStatus.INFINITE: "An end is infinite where the profile never rises far enough.",
    EndStatus.LOWER_MINIMUM: (
        "The search met a lower minimum than x, so no interval about x can be relied on. Solve again from "
        "the result's field `best`."
    ),
    EndStatus.FAILED: (
        "An end is NaN where the solves for the other parameters failed or jumped on the way to it. If f is "
        "not finite there, give bounds. If it has a kink or a step, smooth that."
    ),
    EndStatus.ROUNDING: (
        "An end is NaN where rounding in f exceeds a tenth of the rise that is looked for. Subtract a large "
        "offset from a parameter, or a constant from each term of f, or use float64."
    ),
    EndStatus.NO_MINIMUM: (
        "All ends are NaN where x is not a minimum, or its fit failed. Print the fit, or the result of "
        "jaxdqn.uncertainty, to see why."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Intervals:
    """A pytree. For many fits, every array has the batch's axes in front.

    Attributes:
        lower: the lower ends, in the structure of x. `upper` holds the others.
        lower_status: an `EndStatus` for each of them, and likewise `upper_status`.
        ok: whether every picked end is known, and so none is NaN.
        best: x, or the lowest point that was met if an end's status is `LOWER_MINIMUM`.
    """

    lower: Any
    upper: Any
    lower_status: Any
    upper_status: Any
    ok: Array
    best: Any
    _x: Any
    _picked: tuple[int, ...] = field(metadata={"static": True})
    _labels: tuple[str, ...] = field(metadata={"static": True})

    def __repr__(self) -> str:
        if not all(map(is_readable, jax.tree.leaves(self))):
            return f"Intervals(lower={self.lower!r}, upper={self.upper!r}, ...)"
        with np.errstate(all="ignore"):
            return "\n  ".join(_lines(self))


def as_intervals(ends: Ends, like_x: Callable[[Any], Any], picked: Any, labels: tuple[str, ...]) -> Intervals:
    """Give the rows the structure of x, by a function that takes NumPy's arrays or JAX's."""
    with modes.relaxed(hides_nan=True):
        statuses = (each[..., np.array(picked)] for each in (ends.lower_status, ends.upper_status))
        ok = functools.reduce(operator.and_, ((each <= EndStatus.FIXED).all(axis=-1) for each in statuses))
        fields = {name: like_x(rows) for name, rows in ends._asdict().items()}
        found = Intervals(_x=fields.pop("x"), ok=ok, _picked=picked, _labels=labels, **fields)
        placed: Intervals = jax.device_put(found) if isinstance(ends.x, np.ndarray) else found
    return placed


def _lines(found: Intervals) -> Iterator[str]:
    lead = np.shape(found.ok)
    x, lower, upper, *statuses = (
        columns(tree, lead)[:, list(found._picked)]
        for tree in (found._x, found.lower, found.upper, found.lower_status, found.upper_status)
    )
    title = f"Intervals: {np.sum(found.ok)} of {' × '.join(map(str, lead))} ok, and their medians"
    yield title if lead else "Intervals"

    def median(values: np.ndarray) -> Any:
        known = np.sort(values[~np.isnan(values)])
        return known[len(known) // 2] if known.size else np.nan

    def row(index: int) -> list[str]:
        value = median(x[:, index])
        minus, plus = (median(ends[:, index] - x[:, index]) for ends in (lower, upper))
        remarks = [
            f"{side} end {text}" + f" in {count}" * bool(lead)
            for side, codes in zip(("lower", "upper"), statuses, strict=True)
            for code, text in _REMARKS.items()
            if (count := np.sum(codes[:, index] == code))
        ]
        remarks += ["fixed"] * bool(np.any(statuses[0][:, index] == EndStatus.FIXED))
        shown = to_its_error(x.dtype.type(value), np.fmin(-minus, plus))
        return [found._labels[index], shown, f"{minus:+.3g}", f"{plus:+.3g}", ", ".join(remarks)]

    yield from aligned([["parameter", "value", "minus", "plus", ""], *shortened(row, len(found._picked))])
    for code, text in _ADVICE.items():
        if count := np.any(np.stack(statuses) == code, axis=(0, 2)).sum():
            yield f"{count} of {len(x)}: " * bool(lead) + text
