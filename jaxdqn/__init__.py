"""Diagonal quasi-Newton minimisers for JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from . import linesearch, plot, problems
from ._api import pickles as _pickles
from ._api.batch import minimize_batch
from ._api.curve_fit import curve_fit
from ._api.intervals import intervals
from ._api.least_squares import least_squares
from ._api.minimize import minimize
from ._api.multistart import multistart
from ._api.order import q_order
from ._api.padding import pad
from ._api.scalar import minimize_scalar
from ._api.scipy_method import scipy_method
from ._api.uncertainty import uncertainty
from ._base.status import Status
from ._drivers.history import History
from ._drivers.result import MultistartResult, Result
from ._inference.profile.search import EndStatus
from ._methods.options import AADQN, BFGS, DQN, Broyden, DiagonalLBFGS, SuperMemory
from ._problem.constraints import Constraint

_pickles.register_earlier_modules()

if TYPE_CHECKING:
    from . import transforms

__version__ = "0.3.0"

__all__ = [
    "AADQN",
    "BFGS",
    "DQN",
    "Broyden",
    "Constraint",
    "DiagonalLBFGS",
    "EndStatus",
    "History",
    "MultistartResult",
    "Result",
    "Status",
    "SuperMemory",
    "curve_fit",
    "intervals",
    "least_squares",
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
    "uncertainty",
]


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("_"))]


def __getattr__(name: str) -> Any:
    if name == "transforms":  # importing optax is slow, so it waits until it is needed
        return importlib.import_module(f"{__name__}.transforms")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
