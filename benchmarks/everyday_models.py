"""Twelve everyday problems with seeded data and plausible starts, each centred or at a realistic offset.

The first six were used to choose the solver's rules. The other six were kept out of that work.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

STARTS = 50


class Parameter(NamedTuple):
    true: float  # with the axis centred
    spread: float  # a guess is within this of the truth, or within this factor of it if `by_factor`
    by_factor: bool = False
    offset: float = 0  # what the realistic origin adds to it


def size(true: float, factor: float = 2) -> Parameter:
    """Return an amplitude, width or rate, which a user guesses to within a factor."""
    return Parameter(true, factor, by_factor=True)


def place(true: float, spread: float, offset: float) -> Parameter:
    """Return a position on the axis, which a user reads off a plot."""
    return Parameter(true, spread, offset=offset)


@dataclass(frozen=True)
class Curve:
    name: str
    model: Callable[[Any, Any, Any], Any]  # of `xp`, which is numpy or jax.numpy, the parameters and the axis
    axis: np.ndarray  # centred
    axis_offset: Any
    noise: float
    parameters: tuple[Parameter, ...]

    def draw(self, at_offset: bool, count: int = STARTS) -> tuple[np.ndarray, ...]:
        """Return the axis, and for each fit its data and its start, and the true parameters."""
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        true, spread, by_factor, offset = map(np.array, zip(*self.parameters, strict=True))
        clean = self.model(np, true, self.axis)
        data = clean + self.noise * rng.normal(size=(count, clean.size))
        errors = rng.uniform(-1, 1, (count, true.size))
        starts = np.where(by_factor, true * spread**errors, true + spread * errors)
        moved = at_offset * offset
        return self.axis + at_offset * self.axis_offset, data, starts + moved, true + moved


def _gaussian(xp: Any, x: Any, centre: Any, width: Any) -> Any:
    return xp.exp(-0.5 * ((x - centre) / width) ** 2)


def _logistic(xp: Any, z: Any) -> Any:
    return 0.5 + 0.5 * xp.tanh(0.5 * z)


def peak(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * _gaussian(xp, x, p[1], p[2]) + p[3]


def _edge(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * (0.5 + xp.arctan((x - p[1]) / p[2]) / np.pi) + p[3]


def _growth(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * _logistic(xp, p[2] * (x - p[1]))


def _sinusoid(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * xp.sin(2 * np.pi * (x - p[1]) / p[2]) + p[3]


def _doublet(xp: Any, p: Any, x: Any) -> Any:
    return p[0] / (1 + ((x - p[1]) / p[4]) ** 2) + p[2] / (1 + ((x - p[3]) / p[4]) ** 2) + p[5]


def _flare(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * _logistic(xp, (x - p[1]) / p[2]) * xp.exp(-(x - p[1]) / p[3]) + p[4]


def _dose_response(xp: Any, p: Any, x: Any) -> Any:
    return p[3] + (p[0] - p[3]) * _logistic(xp, np.log(10) * p[2] * (x - p[1]))


def _ringing(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * xp.exp(-(x - p[1]) / p[2]) * xp.cos(2 * np.pi * p[3] * (x - p[1]))


def _spot(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * _gaussian(xp, x[0], p[1], p[3]) * _gaussian(xp, x[1], p[2], p[3]) + p[4]


def _gompertz(xp: Any, p: Any, x: Any) -> Any:
    return p[0] * xp.exp(-xp.exp(-p[2] * (x - p[1])))


def lennard_jones(xp: Any, x: Any) -> Any:
    """Return the energy of atoms with these coordinates, three for each."""
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = xp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * xp.sum(attraction * attraction - attraction)


def cubes(count: int = STARTS, jitter: float = 0.15) -> np.ndarray:
    """Return starts for eight atoms, near the corners of a cube of side 1.1."""
    corners = 1.1 * (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5)
    return corners.ravel() + jitter * np.random.default_rng(0).normal(size=(count, corners.size))


CLUSTER, CLUSTER_OFFSET = "Cluster of 8 atoms, at 100", 100.0
TUNING = (
    Curve(
        "Spectral line, at 656 nm",
        peak,
        np.linspace(-6, 6, 200),
        656.0,
        1.0,
        (size(20), place(0.28, 0.4, 656), size(0.4, 2.5), Parameter(100, 10)),
    ),
    Curve(
        "Transit, on day 59001",
        peak,
        np.linspace(-1, 1, 60),
        59001.0,
        1e-3,
        (size(-0.01), place(0, 0.1, 59001), size(0.1), Parameter(1, 0.1)),
    ),
    Curve(
        "Absorption edge, at 8979 eV",
        _edge,
        np.linspace(-30, 30, 120),
        8979.0,
        0.02,
        (size(1.2), place(1, 6, 8979), size(1.5, 3), Parameter(0.3, 0.3)),
    ),
    Curve(
        "Logistic growth, around 1985",
        _growth,
        np.arange(-35.0, 36),
        1985.0,
        5e4,
        (size(3e6), place(4, 12, 1985), size(0.15, 3)),
    ),
    Curve(
        "Sinusoid, on day 60200",
        _sinusoid,
        np.linspace(-6, 6, 90),
        60200.0,
        4.0,
        (size(55), place(0.3, 0.8, 60200), size(4.23, 1.2), Parameter(-12, 20)),
    ),
)
HELD_OUT = (
    Curve(
        "Doublet, at 589 nm",
        _doublet,
        np.linspace(-2, 2, 200),
        589.3,
        15.0,
        (size(800), place(-0.3, 0.1, 589.3), size(400), place(0.3, 0.1, 589.3), size(0.08), size(50)),
    ),
    Curve(
        "Rise and decay, at 43200 s",
        _flare,
        np.linspace(-40, 200, 160),
        43200.0,
        0.1,
        (size(6), place(2, 8, 43200), size(3), size(40), Parameter(20, 1)),
    ),
    Curve(
        "Dose response, at 10 nM",
        _dose_response,
        np.repeat(np.linspace(-2.5, 2.5, 11), 3),
        -8.0,
        3.0,
        (size(100, 1.5), place(0.2, 1, -8), size(1.3), Parameter(5, 10)),
    ),
    Curve(
        "Damped ringing, at 1200 ms",
        _ringing,
        np.linspace(0, 10, 150),
        1200.0,
        0.05,
        (size(2), place(0.1, 0.3, 1200), size(3), size(0.5, 1.15)),
    ),
    Curve(
        "Spot, at pixel (1500, 2300)",
        _spot,
        np.indices((11, 11)).reshape(2, -1) - 5.0,
        np.array([[1500.0], [2300.0]]),
        12.0,
        (size(400), place(0.3, 1.2, 1500), place(-0.4, 1.2, 2300), size(1.3), size(150, 1.5)),
    ),
    Curve(
        "Gompertz growth, on day 18400",
        _gompertz,
        np.arange(-30.0, 70),
        18400.0,
        1500.0,
        (size(1.8e5), place(3, 12, 18400), size(0.07)),
    ),
)
