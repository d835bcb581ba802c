"""Fourier transforms of a vector that joins several arrays, each along its own long axes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import elementwise as xp
from . import vector as vec
from .elementwise import Array

_LONG = 32  # entries. A shorter axis lists components, each of which gets a transform of its own


@dataclass(frozen=True)
class Fourier:
    """A *spectrum* is a vector with one entry for each wave of each array. A small array has no waves."""

    shapes: tuple[tuple[int, ...], ...]

    @property
    def has_waves(self) -> bool:
        return any(map(_long_axes, self.shapes))

    def _arrays(self, vector: Array) -> Iterator[tuple[Array, tuple[int, ...]]]:
        """Yield each array, with its long axes."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        for shape, start, end in zip(self.shapes, ends, ends[1:], strict=False):
            yield vector[start:end].reshape(shape), _long_axes(shape)

    def powers(self, vector: Array) -> tuple[Array, Array]:
        """Return the spectrum of squared amplitudes, and that of a white noise with the same mean square.

        The ends are tapered first, since a jump there would add to every wave.
        """
        space, found, white = xp.namespace(vector), [], []
        for array, axes in self._arrays(vector):
            if axes:
                array = array * _taper(array.shape, axes).astype(array.dtype)
                power = abs(space.fft.rfftn(array, _padded(array, axes), axes)) ** 2
                power = power / math.prod(array.shape[axis] for axis in axes)
                found.append(power.ravel())
                white.append(
                    space.broadcast_to((array * array).mean(axes, keepdims=True), power.shape).ravel()
                )
        return vec.join(*found), vec.join(*white)

    def filtered(self, vector: Array, gains: Array) -> Array:
        """Multiply each wave by its entry in a spectrum. An array with no waves becomes 0."""
        space, parts, used = xp.namespace(vector), [], 0
        for array, axes in self._arrays(vector):
            if not axes:
                parts.append(xp.full_like(array.ravel(), 0))
                continue
            waves = space.fft.rfftn(array, _padded(array, axes), axes)
            waves, used = waves * gains[used : used + waves.size].reshape(waves.shape), used + waves.size
            parts.append(
                space.fft.irfftn(waves, _padded(array, axes), axes)[tuple(map(slice, array.shape))].ravel()
            )
        return vec.join(*parts)


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return at most three, which is as many as XLA transforms at once."""
    return tuple(axis for axis, length in enumerate(shape) if length >= _LONG)[:3] if all(shape) else ()


def _padded(array: Array, axes: tuple[int, ...]) -> list[int]:
    """Return lengths that have only small factors, and that leave a gap for the two ends to stay apart."""
    least = [1.5 * array.shape[axis] for axis in axes]
    return [min(odd << math.ceil(math.log2(each / odd)) for odd in (1, 3, 5)) for each in least]


def _taper(shape: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    """Return Hann's window along each of these axes, with a mean square of 1."""
    places = np.ogrid[tuple(slice(length if axis in axes else 1) for axis, length in enumerate(shape))]
    return math.prod(
        (8 / 3) ** 0.5 * np.sin(np.pi * (places[axis] + 0.5) / shape[axis]) ** 2 for axis in axes
    )
