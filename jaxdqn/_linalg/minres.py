"""Solve K·v = b for a symmetric K that may be indefinite, by MINRES (Paige and Saunders 1975).

Lanczos's recurrence builds a basis in which K is tridiagonal. Givens rotations turn that into a triangle, one
column at a time, so v needs only the last two directions. The preconditioner M stands for |K|⁻¹ and must be
definite. Residuals are measured in its norm, and they never rise.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from . import elementwise as xp
from . import vector as vec
from .elementwise import Array, Vector

Parts = tuple[Vector, ...]  # a vector in several pieces
Operator = Callable[[Parts], Parts]


class Minres(NamedTuple):
    running: Any
    steps: Array
    solution: Parts
    residual: Array  # its norm, with a sign
    goal: Array  # for that norm
    basis: tuple[Parts, Parts]  # Lanczos's last two vectors, the newer first
    image: Parts  # M times the newer one
    coupling: Array  # the entry beside the diagonal between them
    directions: tuple[Parts, Parts]
    cosines: tuple[Array, Array]  # of the last two rotations
    sines: tuple[Array, Array]

    def until(self, limit: Array) -> "Minres":
        """Let it run while the residual is above the goal, up to so many steps in all."""
        return self._replace(running=(abs(self.residual) > self.goal) & (self.steps < limit))


def _sum(*terms: tuple[Any, Parts]) -> Parts:
    """Return the sum of these multiples of vectors."""
    factors, vectors = zip(*terms, strict=True)
    summed: Parts = jax.tree.map(lambda *parts: sum(map(operator.mul, factors, parts)), *vectors)
    return summed


def _dot(left: Parts, right: Parts) -> Array:
    return sum(map(vec.dot, left, right))


def _normalised(vector: Parts, precondition: Operator) -> tuple[Parts, Parts, Array]:
    """Return the vector with a norm of 1, M times that, and its norm before."""
    image = precondition(vector)
    norm = xp.sqrt(xp.maximum(_dot(vector, image), 0))
    return _sum((vec.reciprocal(norm), vector)), _sum((vec.reciprocal(norm), image)), norm


def start(side: Parts, precondition: Operator, accuracy: Any, wanted: Any) -> Minres:
    """Begin a solve that may leave this share of the residual."""
    first, image, norm = _normalised(side, precondition)
    none, zero = tuple(xp.full_like(part, 0) for part in side), xp.full_like(norm, 0)
    bases, rotations = ((first, none), image, zero, (none, none)), ((zero + 1, zero + 1), (zero, zero))
    return Minres(wanted & xp.is_positive(norm), np.int32(0), none, norm, accuracy * norm, *bases, *rotations)


def advance(
    old: Minres, product: Callable[[Parts, Parts], Parts], precondition: Operator, limit: Array
) -> Minres:
    """Take one step. `product` gives K·v from v and M⁻¹v, so K may hold a multiple of M⁻¹."""
    mapped = product(old.image, old.basis[0])
    diagonal = _dot(mapped, old.image)
    rest = _sum((1, mapped), (-diagonal, old.basis[0]), (-old.coupling, old.basis[1]))
    following, image, coupling = _normalised(rest, precondition)

    (cosine, older_cosine), (sine, older_sine) = old.cosines, old.sines
    beside, farther = sine * diagonal + cosine * older_cosine * old.coupling, older_sine * old.coupling
    unrotated = cosine * diagonal - sine * older_cosine * old.coupling
    inverse_pivot = vec.reciprocal(xp.hypot(unrotated, coupling))
    direction = _sum(
        (inverse_pivot, old.image),
        (-beside * inverse_pivot, old.directions[0]),
        (-farther * inverse_pivot, old.directions[1]),
    )
    new_cosine, new_sine = unrotated * inverse_pivot, coupling * inverse_pivot
    return old._replace(
        steps=old.steps + 1,
        solution=_sum((1, old.solution), (new_cosine * old.residual, direction)),
        residual=-new_sine * old.residual,
        basis=(following, old.basis[0]),
        image=image,
        coupling=coupling,
        directions=(direction, old.directions[0]),
        cosines=(new_cosine, cosine),
        sines=(new_sine, sine),
    ).until(limit)
