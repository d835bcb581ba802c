"""Make the CPU multiply matrices as a TPU does: in bfloat16, unless the highest precision is asked for."""

import contextlib
from unittest import mock

import jax
from jax import lax
from jax._src.interpreters import mlir

from jaxdqn._jax.codegen import xla

HIGHEST = (lax.Precision.HIGHEST,) * 2


@contextlib.contextmanager
def rounded_products(mantissa_bits=7):
    rules = mlir._platform_specific_lowerings["cpu"]
    exact = rules[lax.dot_general_p]

    def rounded(left, right, **params):
        operands = (lax.reduce_precision(each, 8, mantissa_bits) for each in (left, right))
        return lax.dot_general_p.bind(*operands, **{**params, "precision": HIGHEST})

    def lower(context, *operands, **params):
        rule = (
            exact.rule if params["precision"] == HIGHEST else mlir.lower_fun(rounded, multiple_results=False)
        )
        return rule(context, *operands, **params)

    jax.clear_caches()
    mlir.register_lowering(lax.dot_general_p, lower, platform="cpu")
    try:
        with mock.patch.object(xla, "SLOWS_PRECISE_PRODUCTS", False):  # this CPU does round
            yield
    finally:
        rules[lax.dot_general_p] = exact
        jax.clear_caches()
