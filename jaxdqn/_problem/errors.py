"""Errors that say what to write instead: for an objective that JAX cannot trace, and for SciPy's habits."""

import contextlib
import functools
import inspect
import os
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Front = TypeVar("Front", bound=Callable[..., Any])

_EXPLAINED = "jaxdqn cannot use"
_THROUGH_SCIPY = (
    "Or keep it as it is, and call scipy.optimize.minimize(fun, x0, args, method=jaxdqn.scipy_method)"
)
_SPARSE = (
    "multiplies by a SciPy sparse matrix. Convert that first: "
    "A = jax.experimental.sparse.BCOO.from_scipy_sparse(A)"
)
_TABLE = "mixes x with a pandas object. Take its array first, as in df['t'].to_numpy()"
_NUMPY = "hands x to NumPy or SciPy. Use jax.numpy and jax.scipy, as in jnp.exp(x)"
_CONCRETE = (
    "needs a plain number where it has a traced one: in an if, a shape, an index, float() or math. Write "
    "jnp.where(x > 0, a, b) for a branch and jnp.exp for math.exp"
)
_WHILE_LOOP = (
    "has a while_loop, or a fori_loop with traced bounds, which reverse mode cannot differentiate. Use "
    "lax.scan, or pass jac=jax.jacfwd(fun) to minimize"
)
_CALLBACK = (
    "calls the host, which JAX cannot differentiate. Give the gradient, as in minimize(..., jac=gradient)"
)

_OVERFLOW = "hands JAX an integer that does not fit its type. Convert that first, as in float(n * n)"

_LIBRARY_RAISED = (
    "fun raised the error below at a point that the solve tried. If it comes from Diffrax, Lineax or "
    "Optimistix, pass throw=False to that call, and return jnp.inf from fun where its result is not "
    "successful. The solve then steps back from such points."
)

_HABITS = {
    "tol": "Write gtol=... for a bound on the gradient, or leave it out for full accuracy",
    "options": "Pass each as a keyword, as in maxiter=200, gtol=1e-6",
    "l1": "Give the cost to jaxdqn.minimize, which takes it",
    "constraints": "Give the cost to jaxdqn.minimize, which takes them",
    "bounds": "Call minimize(fun, x0, bounds=(a, b)), or give bracket=(a, b) if the minimum is inside",
    "hess": "Leave it out: second derivatives come from JAX",
    "hessp": "Leave it out: second derivatives come from JAX",
    "maxfun": "Write maxfev=...",
    "maxcor": "Write method=jaxdqn.DiagonalLBFGS(memory=...)",
    "disp": "Write progress=True, or print the result",
    "verbose": "Write progress=True, or print the result",
    "max_nfev": "Write maxfev=...",
    "kwargs": "Pass them in args, or bind them with functools.partial",
    "method": "Leave it out: the method is chosen for you",
    "x_scale": "Leave it out: the solver finds each variable's scale",
    "diff_step": "Leave it out: derivatives come from JAX",
    **dict.fromkeys(
        ("jac_sparsity", "tr_solver", "tr_options"), "Leave it out: a large problem needs no Jacobian matrix"
    ),
}


@contextlib.contextmanager
def explained(name: str = "fun") -> Iterator[None]:
    """Replace JAX's refusal to trace or differentiate the user's function by an error with the way out."""
    try:
        yield
    except Exception as error:
        if (cause := _cause(error)) is None:
            raise
        kinds = ValueError, IndexError, OverflowError
        kind = next((kind for kind in kinds if isinstance(error, kind)), TypeError)
        further = f". {_THROUGH_SCIPY}" if name == "fun" else ""
        raise kind(f"{_EXPLAINED} {name}, which {cause}{further}") from error


@contextlib.contextmanager
def host_errors_explained() -> Iterator[None]:
    """Read the errors of Python code that a running solve calls. XLA hands them on as text."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if re.search(r"^KeyboardInterrupt\b", str(error), re.MULTILINE):
            raise KeyboardInterrupt from None
        if "EquinoxRuntimeError" in str(error) and not str(error).startswith(_LIBRARY_RAISED):
            raise type(error)(f"{_LIBRARY_RAISED}\n\n{error}") from None
        raise


def can_explain(error: BaseException) -> bool:
    return _cause(error) is not None


def _cause(error: BaseException) -> str | None:
    text = str(error)
    if text.startswith(_EXPLAINED):
        return None
    files = " ".join(frame.filename for frame in traceback.extract_tb(error.__traceback__))
    names_sparse = "scipy.sparse" in text or any(
        f"{form}_{kind}" in text for form in _FORMS for kind in _KINDS
    )
    chain = error, error.__cause__, error.__context__
    converted = any(isinstance(each, jax.errors.TracerArrayConversionError) for each in chain)
    concrete = (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    )
    causes = [
        (
            os.path.join("scipy", "sparse", "_") in files or (names_sparse and isinstance(error, TypeError)),
            _SPARSE,
        ),
        (converted and f"{os.sep}pandas{os.sep}" in files, _TABLE),
        (
            isinstance(error, TypeError)
            and any(word in text for word in ("pandas", "'Series'", "'DataFrame'")),
            _TABLE,
        ),
        (converted, _NUMPY),
        (any(isinstance(each, concrete) for each in chain), _CONCRETE),
        ("Reverse-mode differentiation does not work" in text, _WHILE_LOOP),
        (isinstance(error, OverflowError) and any(word in text for word in ("jitted", "int32")), _OVERFLOW),
        ("callbacks do not support" in text, _CALLBACK),
    ]
    return next((cause for holds, cause in causes if holds), None)


_FORMS, _KINDS = ("csr", "csc", "coo", "dia", "bsr", "lil", "dok"), ("matrix", "array")


def refusing_scipy_habits(front: Front) -> Front:
    parameters = inspect.signature(front).parameters
    positional = sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters.values())

    @functools.wraps(front)
    def checked(*args: Any, **keywords: Any) -> Any:
        if len(args) > positional:
            name = list(parameters)[positional]
            example = {"method": "'bfgs'", "loss": "'huber'"}.get(name, "...")
            raise TypeError(
                f"{front.__name__} takes {name} and all that follows by name, as in {name}={example}"
            )
        for name in keywords:
            if name in _HABITS and name not in parameters:
                raise TypeError(f"{front.__name__} takes no {name}. {_HABITS[name]}")
        return front(*args, **keywords)

    return checked  # type: ignore[return-value]
