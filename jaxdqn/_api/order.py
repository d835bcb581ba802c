"""Estimate how fast a sequence converges."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.validation import check_count


class QOrder(NamedTuple):
    """The fit eₖ₊₁ ≈ rate · eₖ^order. Both are NaN if fewer than three errors lie above rounding."""

    order: Array
    rate: Array


def q_order(sequence: Any, limit: Any = None, *, last: int = 4) -> QOrder:
    """Estimate the Q-order and rate of convergence from errors or iterates.

    Args:
        sequence: errors, or iterates along the first axis. NaN entries, as at the end of a `History`,
            are left out.
        limit: what the iterates converge to. Without it, plain numbers are read as errors, and for
            vectors the step lengths stand in for the errors.
        last: how many of the last ratios above rounding to fit.

    Example:
        >>> import jaxdqn
        >>> round(float(jaxdqn.q_order([1e-1, 1e-2, 1e-4, 1e-8]).order), 3)
        2.0
    """
    check_count("last", last, 2)
    values = jnp.asarray(sequence) * 1.0
    if values.ndim == 0 or len(values) < 3:
        raise ValueError(f"sequence must have at least 3 entries; got shape {values.shape}")

    def lengths(rows: Array) -> Array:
        rows = abs(rows.reshape(len(rows), -1))
        largest = jnp.max(rows, axis=1)
        return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[:, None], axis=1)

    if limit is None and values.ndim == 1:
        errors, rounding = abs(values), jnp.zeros(())
    else:
        errors = lengths(jnp.diff(values, axis=0) if limit is None else values - jnp.asarray(limit))
        rounding = 8 * jnp.finfo(values.dtype).eps * lengths(values)[-len(errors) :]

    known = (errors > rounding) & jnp.isfinite(errors)
    usable = known[:-1] & known[1:]
    usable &= jnp.cumsum(usable[::-1])[::-1] <= last
    logs = jnp.log(jnp.where(known, errors, 1))
    before, after = logs[:-1], logs[1:]
    centre_before, centre_after = jnp.mean(before, where=usable), jnp.mean(after, where=usable)
    spread = jnp.where(usable, before - centre_before, 0)
    order = jnp.sum(spread * (after - centre_after)) / jnp.sum(spread**2)
    return QOrder(order, jnp.exp(centre_after - order * centre_before))
