"""The precision of an objective's matrix products.

Unless told otherwise, a GPU rounds their operands to TF32 and a TPU to bfloat16. An objective is therefore
traced at the highest precision, so any lower one in its trace is the user's own choice.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .jaxprs import PRODUCTS, nested

_UNROUNDED = (None, (lax.Precision.HIGHEST, lax.Precision.HIGHEST))
_SAMPLE = 64  # rows. A smaller product may bypass the units that round


def is_plain_product(equation: Any) -> bool:
    """Whether a sum of products in the operands' own type may stand in for this one."""
    return equation.params.get("precision") in _UNROUNDED


def product_eps(equations: Iterable[Any]) -> float:
    """Return the relative precision of the coarsest product that the user has chosen, or 0 if none rounds."""
    chosen = {
        (equation.params["precision"], equation.invars[0].aval.dtype)
        for equation in nested(equations)
        if equation.primitive.name in PRODUCTS and not is_plain_product(equation)
    }
    return max((_measured_eps(*each) for each in chosen if each[1].kind in "fc"), default=0)


def _measured_eps(precision: Any, dtype: np.dtype) -> float:
    """Multiply by the identity, since one setting means TF32 on a GPU, and no rounding at all on a CPU."""
    values = np.random.default_rng(0).uniform(1, 2, (_SAMPLE, _SAMPLE)).astype(dtype)
    try:
        with jax.ensure_compile_time_eval():
            product = np.asarray(jnp.matmul(values, np.eye(_SAMPLE, dtype=dtype), precision=precision))
    except Exception:  # this device lacks the algorithm, and the solve may be meant for another
        return 0
    error = float(abs(product - values).max())  # at most half of the spacing
    return 2.0 ** math.ceil(math.log2(2 * error)) if error else 0
