"""Diagonal quasi-Newton minimisers for JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from . import linesearch, plot, problems
from ._batch import minimize_batch, multistart
from ._driver.history import History
from ._methods.options import AADQN, BFGS, DQN, DiagonalLBFGS, SuperMemory
from ._minimize import minimize
from ._order import q_order
from ._padding import pad
from ._result import MultistartResult, Result
from ._scalar import minimize_scalar
from ._scipy import scipy_method
from ._status import Status

if TYPE_CHECKING:
    from . import transforms

__all__ = [
    "AADQN",
    "BFGS",
    "DQN",
    "DiagonalLBFGS",
    "History",
    "MultistartResult",
    "Result",
    "Status",
    "SuperMemory",
    "linesearch",
    "minimize",
    "minimize_batch",
    "minimize_scalar",
    "multistart",
    "pad",
    "plot",
    "problems",
    "q_order",
    "scipy_method",
    "transforms",
]


def __getattr__(name: str) -> Any:
    if name == "transforms":  # importing optax is slow, so it waits until it is needed
        return importlib.import_module(f"{__name__}.transforms")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
