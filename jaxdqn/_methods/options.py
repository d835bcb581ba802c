"""The methods as users configure them."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array

from .._base.validation import check_between, check_choice, check_count, check_flag
from .._problem.units import MOST_MEASURED
from ..linesearch import Armijo, GuMo, Wolfe
from ..linesearch._reference import check_reference
from ..linesearch._rule import Reference, StepRule, check_rule
from .aitken import Aitken
from .curvature.dense import Dense
from .curvature.limited_memory import LimitedMemory
from .curvature.model import DENSE_BYTES, check_dense_size
from .curvature.self_scaled import SelfScaled, factor_rows
from .curvature.trust_models import ClassicDense, ClippedDiagonal, TrustModel
from .curvature.weak_secant import WeakSecant
from .descent import Descent
from .protocol import Method
from .trust_region import SubspaceTrustRegion


@dataclass(frozen=True, kw_only=True)
class _WeakSecantOptions:
    linesearch: StepRule = Armijo()
    safeguard: bool = True
    trace: bool = False
    _dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_rule(self.linesearch)
        check_flag("safeguard", self.safeguard)
        check_flag("trace", self.trace)


@dataclass(frozen=True, kw_only=True)
class DQN(_WeakSecantOptions):
    """Diagonal quasi-Newton: d = −B⁻¹g, for the nearest diagonal B with sᵀBs = sᵀy.

    Attributes:
        linesearch: a step rule from `jaxdqn.linesearch`.
        safeguard: scale B to the problem. False gives the method as printed, with B₀ = I.
        trace: use Andrei's (2019) update, which also shrinks the trace of B, in place of
            equation (12) of Xie, Yao and Ma (2021).
    """

    _name: ClassVar[str] = "dqn"

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        return Descent(WeakSecant(self.trace, self.safeguard, in_measured_units), self.linesearch)


@dataclass(frozen=True, kw_only=True)
class AADQN(_WeakSecantOptions):
    """`DQN` with a coordinate-wise Aitken step in every iteration (Xie, Yao and Ma 2021).

    It is very fast where the Hessian is nearly diagonal, and weak elsewhere.

    Attributes:
        linesearch: a step rule from `jaxdqn.linesearch`.
        safeguard: scale B to the problem, and refuse an Aitken point that raises f. False gives
            the algorithm as printed, which can diverge.
        trace: use Andrei's (2019) update, as in `DQN`.
    """

    _name: ClassVar[str] = "aadqn"

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        return Aitken(WeakSecant(self.trace, self.safeguard, in_measured_units), self.linesearch)


@dataclass(frozen=True, kw_only=True)
class DiagonalLBFGS:
    """Limited-memory BFGS over a learned diagonal, which it uses only while that predicts well.

    Attributes:
        memory: how many steps it remembers.
        linesearch: a step rule from `jaxdqn.linesearch`.
    """

    memory: int = 6
    linesearch: StepRule = Wolfe()
    _name: ClassVar[str] = "diagonal-lbfgs"
    _dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_rule(self.linesearch)

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        return Descent(LimitedMemory(self.memory, in_measured_units), self.linesearch, guards_first_step=True)


@dataclass(frozen=True, kw_only=True)
class _DenseOptions:
    linesearch: StepRule = Wolfe()
    max_bytes: int = DENSE_BYTES
    _dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_rule(self.linesearch)
        check_count("max_bytes", self.max_bytes)


@dataclass(frozen=True, kw_only=True)
class BFGS(_DenseOptions):
    """Dense BFGS whose first matrix, the learned diagonal, is rescaled at every step.

    Attributes:
        linesearch: a step rule from `jaxdqn.linesearch`.
        max_bytes: refuse a problem whose two n × n matrices would take more than this.
    """

    _name: ClassVar[str] = "bfgs"

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        check_dense_size("BFGS", n, dtype, 2 * n, self.max_bytes)
        return Descent(Dense(in_measured_units), self.linesearch, guards_first_step=True)


@dataclass(frozen=True, kw_only=True)
class Broyden(_DenseOptions):
    """Dense self-scaled Broyden (Al-Baali 1998; Urbán, Stefanou and Pons 2025), for dear evaluations.

    Its first min(n, 200) steps are those of `BFGS`, and learn the variables' scales.

    Attributes:
        linesearch: a step rule from `jaxdqn.linesearch`.
        max_bytes: refuse a problem whose matrix, of at most (n + 200) × n entries, would take more than this.
    """

    _name: ClassVar[str] = "broyden"

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        check_dense_size("Broyden", n, dtype, factor_rows(n), self.max_bytes)
        return Descent(SelfScaled(in_measured_units), self.linesearch, guards_first_step=True)


@dataclass(frozen=True, kw_only=True)
class SuperMemory:
    """A trust-region step in the span of −B⁻¹g and the last steps (Gong, Chen, Sun and Chen 2013).

    Attributes:
        memory: how many past steps span the subspace.
        curvature: B. "diagonal" is the paper's SM, "identity" its SGM, "dfp" DSM and "bfgs" BSM.
        secant: 0, 1 or 2, the secant equation of SM(0), SM(1) or SM(2).
        reference: the value to improve on. `Monotone()` gives the paper's monotone forms.
        decrease: μ, the share of the predicted decrease that a step must achieve.
        shrink: ρ, the factor on the radius after a rejected step.
    """

    memory: int = 3
    curvature: str = "diagonal"
    secant: int = 0
    reference: Reference = GuMo()
    decrease: float = 0.38
    shrink: float = 0.5
    _name: ClassVar[str] = "supermemory"

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_choice("curvature", self.curvature, ("diagonal", "identity", "dfp", "bfgs"))
        check_choice("secant", self.secant, (0, 1, 2))
        check_reference(self.reference)
        check_between("decrease", self.decrease, 0, 1)
        check_between("shrink", self.shrink, 0, 1)
        if self.curvature == "identity" and self.secant != 0:
            raise ValueError("secant must be 0 with curvature='identity', which has no secant equation")

    @property
    def _dense(self) -> bool:
        return self.curvature in ("dfp", "bfgs")

    def _build(self, n: int, dtype: np.dtype, in_measured_units: bool) -> Method:
        model: TrustModel
        if self._dense:
            check_dense_size(f"SuperMemory(curvature={self.curvature!r})", n, dtype, 2 * n, DENSE_BYTES)
            model = ClassicDense(self.secant, self.curvature == "bfgs", in_measured_units)
        else:
            model = ClippedDiagonal(self.secant, self.curvature == "diagonal", in_measured_units)
        return SubspaceTrustRegion(model, self.memory, self.decrease, self.shrink, self.reference)


Options = DQN | AADQN | DiagonalLBFGS | BFGS | Broyden | SuperMemory
_DEFAULTS: dict[str, Options] = {
    options._name: options for options in (AADQN(), DQN(), SuperMemory(), DiagonalLBFGS(), BFGS(), Broyden())
}
METHOD_NAMES = tuple(_DEFAULTS)


def check_method(method: Any) -> None:
    names = ["auto", *METHOD_NAMES]
    if not (isinstance(method, Options) or (isinstance(method, str) and method.lower() in names)):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, names))}, or an object such as jaxdqn.AADQN(); "
            f"got {method!r}. Leave it out for the default, which replaces SciPy's L-BFGS-B and BFGS"
        )


def check_takes_bounds(options: Options, name: str = "bounds") -> None:
    """Refuse a method that cannot stop at the side of a box, as the argument of this name needs."""
    if isinstance(options, SuperMemory):
        raise ValueError(f"method 'supermemory' takes no {name}. Leave method out, or use 'aadqn' or 'dqn'")
    if not isinstance(options.linesearch, Armijo | Wolfe):
        raise ValueError(
            f"linesearch {type(options.linesearch).__name__} takes no {name}, since a step may have to end "
            "where f still falls steeply. Use Wolfe or Armijo"
        )


def by_name(name: str) -> Options:
    return _DEFAULTS[name.lower()]


def build(
    options: Options,
    n: int,
    dtype: np.dtype,
    default_test: bool,
    scaled: bool = True,
    first_trial: Array | None = None,
) -> Method:
    """Build the method. `scaled` and `first_trial` are optax's `scale_init_precond` and learning rate."""
    in_measured_units = default_test and n <= MOST_MEASURED
    method: Any = options._build(n, dtype, in_measured_units)
    if default_test and isinstance(method, Aitken):
        method = dataclasses.replace(method, follows_last_step=True)
    if not scaled:
        method = dataclasses.replace(method, curvature=dataclasses.replace(method.curvature, scaled=False))
    return method if first_trial is None else dataclasses.replace(method, first_trial=first_trial)
