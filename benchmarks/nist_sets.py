"""Read NIST's nonlinear regression sets (StRD), and judge a fit against their certified values."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


def _gauss(xp: Any, b: Any, x: Any) -> Any:
    peaks = b[2] * xp.exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * xp.exp(-((x - b[6]) ** 2) / b[7] ** 2)
    return b[0] * xp.exp(-b[1] * x) + peaks


def _enso(xp: Any, b: Any, x: Any) -> Any:
    cycles = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    return b[0] + sum(c * xp.cos(2 * np.pi * x / t) + s * xp.sin(2 * np.pi * x / t) for t, c, s in cycles)


def _cubics(xp: Any, b: Any, x: Any) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


# By name, or by a family's name without its number. `xp` is numpy or jax.numpy.
MODELS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda xp, b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos": lambda xp, b, x: sum(b[k] * xp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubics,
}


@dataclass(frozen=True)
class ReferenceSet:
    name: str
    model: Callable[[Any, Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    least_rss: float

    def residuals(self, b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.model(np, b, self.x) - self.y

    def rss(self, b: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(b) ** 2))

    def slack(self, rss: float) -> float:
        """The rise in RSS at a tenth of a standard error."""
        return max(0.01 * rss / (self.y.size - self.certified.size), 1e-18)

    def is_right(self, b: np.ndarray) -> bool:
        """The test on RSS admits answers that differ by a symmetry of the model."""
        near = abs(b - self.certified) <= np.maximum(0.1 * self.deviations, 1e-6 * abs(self.certified))
        return bool(near.all()) or self.rss(b) <= self.least_rss + self.slack(self.least_rss)


def read(path: Path) -> ReferenceSet:
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ += (.*)", text, re.MULTILINE)], float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    return ReferenceSet(
        name=path.stem,
        model=MODELS.get(path.stem) or MODELS[path.stem[:-1]],
        x=np.squeeze(x),
        y=np.log(y) if path.stem == "Nelson" else y,
        starts=table[:2],
        certified=table[2],
        deviations=table[3],
        least_rss=float(text.partition("Residual Sum of Squares:")[2].split()[0]),
    )
