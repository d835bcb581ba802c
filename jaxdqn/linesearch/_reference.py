"""Reference values: what a step must improve on, if not the current f."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.validation import check_between, check_count


class Window(NamedTuple):
    recent: Array  # newest first

    @classmethod
    def open(cls, value: Array, length: int) -> "Window":
        return cls(jnp.full(length, value))

    def push(self, value: Array) -> "Window":
        return Window(jnp.concatenate([value[None], self.recent[:-1]]))


class Average(NamedTuple):
    mean: Array
    weight: Array


class Smoothed(NamedTuple):
    level: Array


@dataclass(frozen=True)
class Monotone:
    """The current f: every step goes down."""

    monotone: ClassVar[bool] = True

    def start(self, value: Array) -> None:
        return None

    def update(self, state: None, value: Array) -> None:
        return None

    def level(self, state: None, value: Array) -> Array:
        return value


@dataclass(frozen=True, kw_only=True)
class GrippoLamparielloLucidi:
    """The largest of the current f and the `memory` before it (Grippo, Lampariello and Lucidi 1986)."""

    memory: int = 10
    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("memory", self.memory, 0)

    def start(self, value: Array) -> Window:
        return Window.open(value, self.memory + 1)

    def update(self, state: Window, value: Array) -> Window:
        return state.push(value)

    def level(self, state: Window, value: Array) -> Array:
        return jnp.max(state.recent)


@dataclass(frozen=True, kw_only=True)
class ZhangHager:
    """C ← (ηQC + f)/(ηQ + 1) and Q ← ηQ + 1, with η = `decay` (Zhang and Hager 2004)."""

    decay: float = 0.85
    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_between("decay", self.decay, 0, 1, closed="[]")

    def start(self, value: Array) -> Average:
        return Average(value, jnp.ones_like(value))

    def update(self, state: Average, value: Array) -> Average:
        past = self.decay * state.weight
        return Average(value + past / (past + 1) * (state.mean - value), past + 1)

    def level(self, state: Average, value: Array) -> Array:
        return jnp.maximum(state.mean, value)


class WeightedWindow(NamedTuple):
    window: Window
    weights: Array  # each past value's own η, newest first


@dataclass(frozen=True, kw_only=True)
class HuHuangLu:
    """C = (f + η·Σηᵢfᵢ)/(1 + η·Σηᵢ) over the last `memory` values (Hu, Huang and Lu 2010).

    η is `decay`, or 0 whenever the weighted past values lie below the current f.
    """

    memory: int = 5
    decay: float = 0.85
    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_between("decay", self.decay, 0, 1, closed="[]")

    def start(self, value: Array) -> WeightedWindow:
        weights = jnp.zeros(self.memory + 1, value.dtype).at[0].set(self.decay)
        return WeightedWindow(Window.open(value, self.memory + 1), weights)

    def update(self, state: WeightedWindow, value: Array) -> WeightedWindow:
        window, past = state.window.push(value), state.weights[:-1]
        excess = jnp.sum(past * (window.recent[1:] - value))
        newest = jnp.where(excess >= 0, self.decay, jnp.zeros_like(value))
        return WeightedWindow(window, jnp.concatenate([newest[None], past]))

    def level(self, state: WeightedWindow, value: Array) -> Array:
        weights = state.weights[0] * state.weights[1:]
        return value + jnp.sum(weights * (state.window.recent[1:] - value)) / (1 + jnp.sum(weights))


@dataclass(frozen=True, kw_only=True)
class GuMo:
    """D ← ηD + (1 − η)f, with η = `decay` (Gu and Mo 2008)."""

    decay: float = 0.36
    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_between("decay", self.decay, 0, 1, closed="[")

    def start(self, value: Array) -> Smoothed:
        return Smoothed(value)

    def update(self, state: Smoothed, value: Array) -> Smoothed:
        return Smoothed(value + self.decay * (state.level - value))

    def level(self, state: Smoothed, value: Array) -> Array:
        return jnp.maximum(state.level, value)


def check_reference(reference: Any) -> None:
    kinds = (Monotone, GrippoLamparielloLucidi, ZhangHager, HuHuangLu, GuMo)
    if not isinstance(reference, kinds):
        names = ", ".join(f"{kind.__name__}()" for kind in kinds)
        raise TypeError(f"reference must be one of jaxdqn.linesearch's {names}; got {reference!r}")
