"""Every front end builds its solver here."""

from typing import Any

from .._arrays.box import Box
from .._curvature.hessian.dense import LARGEST_DENSE
from .._inputs.layout import Layout
from .._inputs.limits import Limits
from .._methods.options import BFGS, Broyden, Options, build
from .bounded import BoundedSolver
from .solver import Solver
from .step_control import StepControl


def build_solver(
    options: Options, layout: Layout, limits: Limits, eps: float, box: Box | None = None, **first_steps: Any
) -> Solver:
    """`first_steps` are those of `options.build`."""
    default_test = limits.gtol is None
    method = build(options, layout.vector_type(), default_test, **first_steps)
    # A check of so many variables has no matrix to give in place of the one that it would discard.
    patient = isinstance(options, BFGS | Broyden) and layout.size > LARGEST_DENSE
    control = StepControl(method, limits, eps, patient=patient)
    if box is None:
        return Solver(control, has_units=default_test)
    return BoundedSolver(control, has_units=default_test, box=box)
