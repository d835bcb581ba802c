"""Translate the options of SciPy's L-BFGS-B and BFGS."""

import contextlib
import dataclasses
import multiprocessing
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.validation import check_between, check_count
from .._linalg import Box
from .._methods.choice import without_cost
from .._methods.options import BFGS, Broyden, DiagonalLBFGS, Options
from .._problem.sides import check_order


def method_from(method: Any, size: int, maxcor: Any, hess_inv0: Any, maxls: Any, c1: Any, c2: Any) -> Options:
    if method == "auto" and (maxcor is not None or hess_inv0 is not None):
        method = "bfgs" if maxcor is None else "diagonal-lbfgs"
    options: Any = without_cost(method, size)
    if hess_inv0 is not None and not isinstance(options, BFGS | Broyden):
        raise ValueError("hess_inv0 needs a dense method. Leave out maxcor, and write 'method': 'bfgs'")
    if maxcor is not None:
        check_count("maxcor", maxcor)
        if not isinstance(options, DiagonalLBFGS):
            raise ValueError("maxcor needs a limited-memory method. Write 'method': 'diagonal-lbfgs'")
        options = dataclasses.replace(options, memory=maxcor)

    if maxls is not None:
        check_count("maxls", maxls)
    if c1 is not None:
        check_between("c1", c1, 0, 0.5)
    if c2 is not None:
        check_between("c2", c2, c1 or 1e-4, 1)
    rule, changes = getattr(options, "linesearch", None), {}
    for name, field, value in (
        ("maxls", "max_trials", maxls),
        ("c1", "decrease", c1),
        ("c2", "curvature", c2),
    ):
        if value is not None:
            if not hasattr(rule, field):
                raise ValueError(
                    f"{name} has no meaning for this method's step rule. Leave it or 'method' out"
                )
            changes[field] = value
    if rule is not None and changes:
        options = dataclasses.replace(options, linesearch=dataclasses.replace(rule, **changes))
    return options


def refuse_with_constraints(method: Any, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None] + ["method"] * (method != "auto")
    if given:
        raise ValueError(
            f"the option {given[0]} has no meaning with constraints, which have their own method"
        )


def check_norm(norm: Any, has_bounds: bool) -> None:
    """Accept any order but 0, as SciPy's BFGS does. A negative one looks at the smallest entries."""
    check_between("norm", norm, -np.inf, np.inf, closed="[]")
    if norm == 0:
        raise ValueError("norm must be a number other than 0, such as 2 or inf")
    if norm < 0 and has_bounds:
        raise ValueError(
            "norm must be positive with bounds, or one variable at its bound would pass the test"
        )


def steps_from(name: str, value: Any, size: int) -> np.ndarray | None:
    if value is None:
        return None
    steps = np.asarray(value)
    if (
        steps.dtype.kind not in "fiu"
        or steps.shape not in ((), (1,), (size,))
        or not np.isfinite(steps).all()
    ):
        raise ValueError(
            f"{name} must be one finite number, or one for each of the {size} variables; got {value!r}"
        )
    return np.asarray(abs(steps), float) if steps.any() else None


def factor_from(hess_inv0: Any, size: int) -> np.ndarray | None:
    """Return W, with WᵀW = `hess_inv0`."""
    if hess_inv0 is None:
        return None
    matrix = np.asarray(hess_inv0, float)
    if matrix.shape == (size, size) and np.isfinite(matrix).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky((matrix + matrix.T) / 2).T
    raise ValueError(f"hess_inv0 must be a positive definite matrix of shape {(size, size)}")


def box_from(bounds: Any, size: int) -> Box | None:
    """Read either of SciPy's forms. Here a sequence is always one (min, max) pair for each variable."""
    if bounds is None:
        return None
    try:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
        lower, upper = (
            np.broadcast_to(
                [missing if each is None else np.asarray(each, float).item() for each in side], size
            )
            for side, missing in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or a (min, max) pair for each of the {size} variables"
        ) from error
    check_order(lower, upper, lambda: "bounds for x0")
    return Box(lower, upper)


@contextlib.contextmanager
def map_from(workers: Any) -> Iterator[Callable[..., Any]]:
    if workers is None or workers == 1 or callable(workers):
        yield workers if callable(workers) else map
    elif isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) > 1):
        # A forked copy of a process that runs JAX can deadlock.
        with multiprocessing.get_context("spawn").Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map
    else:
        raise ValueError(
            f"workers must be a count, -1 for all processors, or a function like map; got {workers!r}"
        )
