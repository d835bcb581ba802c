"""Choose the step for differences of gradients. Noise spoils a short one, and a changing H a long one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.control import select
from ..._arrays.vector import Vector
from .oracle import Oracle

MOST_TRIALS = 6
_GROWTH = 8
_LONGEST = 0.25  # as a share of each variable's extent


class _Search(NamedTuple):
    running: Array
    tried: Array
    share: Array  # the best step so far
    image: Vector  # the product that it gave
    longer: Vector  # that of a step `_GROWTH` times as long
    discord: Array  # between the two


def lengthen(
    oracle: Oracle,
    product: Callable[[Array], Vector],
    share: Array,
    image: Vector,
    scale: Vector,
    wanted: Array,
) -> tuple[Array, Vector, Array]:
    """Lengthen the step while that makes successive products agree better.

    `image` is `product(share)`. Return the step, its product, and the evaluations spent.
    """

    def next_trial(old: _Search) -> _Search:
        return _after_trial(old, product(_trial_share(old)), scale)

    end = oracle.repeat(next_trial, _Search(wanted, jnp.int32(0), share, image, image, share * jnp.inf))
    return end.share, end.image, end.tried


@jax.jit
def _trial_share(search: _Search) -> Array:
    return search.share * jnp.where(search.tried == 0, _GROWTH, _GROWTH**2)


@jax.jit
def _after_trial(old: _Search, image: Vector, scale: Vector) -> _Search:
    discord = vec.norm(scale * (image - old.longer))
    better = discord < 0.5 * old.discord
    share = jnp.where(old.tried == 0, old.share, _GROWTH * old.share)
    new = select(better, old._replace(share=share, image=old.longer, longer=image, discord=discord), old)
    tried = old.tried + 1
    return new._replace(running=better & (_GROWTH * share <= _LONGEST) & (tried < MOST_TRIALS), tried=tried)
