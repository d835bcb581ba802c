"""Small jobs that each combine several features, with their answers in closed form.

Each is a function of eight numbers y. test_combinations.py and on_four_devices.py transform them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdqn
from jaxdqn import Constraint

Y = np.array([0.3, -1.2, 2.1, 0.9, -0.1, 1.6, -2.4, 0.7])
T, ZERO = np.linspace(-1, 1, 8), np.zeros(8)
FREE = np.arange(8) > 0
TOTAL = Constraint(lambda x, _: x.sum(), equals=1)


class Job(NamedTuple):
    solve: Any
    exact: Any
    has_derivative: bool = True


def distance(x, y):
    return 0.5 * jnp.sum((x - y) ** 2)


def shrunk(y):
    return y - jnp.clip(y, -0.5, 0.5)


def on_the_plane(y):
    return y - (y.sum() - 1) / 8


def line_fit(y, **options):
    return jaxdqn.curve_fit(
        lambda t, level, slope: level + slope * t, T, y, {"level": 0.5, "slope": 0.5}, **options
    )


def fitted_line(y):
    return y.mean() + (T * y).sum() / (T @ T) * T


def constrained_with_bounds_and_a_mask(y, method="auto"):
    """The first entry is masked at 0, and the bounds hold the third at 1 and the seventh at −2."""
    bounds = -2, np.where(np.arange(8) == 2, 1, np.inf)
    res = jaxdqn.minimize(distance, ZERO, (y,), bounds=bounds, mask=FREE, constraints=TOTAL, method=method)
    return res.x + res.multipliers


def exactly_constrained(y):
    inside, held = ~np.isin(np.arange(8), [0, 2, 6]), np.array([0, 0, 1, 0, 0, 0, -2, 0])
    multiplier = (2 - (inside * y).sum()) / 5
    return jnp.where(inside, y + multiplier, held) + multiplier


def interval_of_the_mean(y):
    ends = jaxdqn.intervals(distance, y.mean(), (y,))
    return ends.lower + 2 * ends.upper


def interval_of_a_bounded_fit(y):
    ends = line_fit(y, sigma=np.ones(8), absolute_sigma=True, bounds={"level": (0, None)}).intervals()
    return ends.lower["level"] + ends.upper["slope"]


def error_on_the_plane(y):
    errors = jaxdqn.uncertainty(distance, on_the_plane(y), (y,), constraints=TOTAL)
    return errors.propagate(lambda x: x[:2].sum() ** 2)[1]


JOBS = {
    "least squares, bounds and a mask": Job(
        lambda y: jaxdqn.least_squares(jnp.subtract, ZERO, (y,), bounds=(-1, 1), mask=FREE).x,
        lambda y: FREE * jnp.clip(y, -1, 1),
    ),
    "a fit with a fixed value": Job(lambda y: line_fit(y, fixed=["slope"]).params["level"], jnp.mean),
    "a fit's prediction": Job(lambda y: line_fit(y).predict(T)[0], fitted_line),
    "a fit's intervals and a bound": Job(
        interval_of_a_bounded_fit, lambda y: ((T * y).sum() + (T @ T) ** 0.5) / (T @ T), False
    ),
    "intervals": Job(interval_of_the_mean, lambda y: 3 * y.mean() + 8**-0.5, False),
    "constraints, bounds and a mask": Job(constrained_with_bounds_and_a_mask, exactly_constrained),
    "the same by the large method": Job(
        lambda y: constrained_with_bounds_and_a_mask(y, "diagonal-lbfgs"), exactly_constrained
    ),
    "constraints and multistart": Job(
        lambda y: jaxdqn.multistart(distance, np.eye(8)[:2], (y,), constraints=TOTAL).x, on_the_plane
    ),
    "constraints and propagate": Job(
        error_on_the_plane, lambda y: 2 * abs(on_the_plane(y)[:2].sum()) * 1.5**0.5, False
    ),
    "l1, bounds and a mask": Job(
        lambda y: jaxdqn.minimize(distance, ZERO, (y,), l1=0.5, bounds=(-1, 1), mask=FREE).x,
        lambda y: FREE * jnp.clip(shrunk(y), -1, 1),
    ),
    "l1 and multistart": Job(lambda y: jaxdqn.multistart(distance, np.eye(8)[:2], (y,), l1=0.5).x, shrunk),
}
ROWS = Y + 0.02 * np.random.default_rng(0).normal(size=(4, 8))  # near enough to Y to have its active sets
