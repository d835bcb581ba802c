"""Fit 2000 noisy decays with bounds and error bars, pick out the doubtful ones, and draw curve_fits.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdqn

COUNT, NOISE = 2000, 0.05
times = jnp.linspace(0, 4, 64)
Parameters = dict[str, jax.Array]


def decay(p: Parameters) -> jax.Array:
    return p["amplitude"] * jnp.exp(-p["rate"] * times) + p["background"]


def chi_square(p: Parameters, observed: jax.Array) -> jax.Array:
    return jnp.sum(((decay(p) - observed) / NOISE) ** 2)


# Simulated measurements. As in real ones, a few have no signal, and one has a gap.
rng = np.random.default_rng(0)
truth = {
    "amplitude": rng.uniform(0.3, 3, COUNT) * (np.arange(COUNT) % 200 != 199),
    "rate": rng.uniform(0.5, 3, COUNT),
    "background": rng.uniform(0, 1, COUNT),
}
observed = jax.vmap(decay)(truth) + NOISE * rng.normal(size=(COUNT, times.size))
observed = observed.at[77, 5].set(jnp.nan)

start = {"amplitude": 1.0, "rate": 1.0, "background": 0.0}
bounds = (0, {"amplitude": None, "rate": 20, "background": None})
res = jaxdqn.minimize_batch(chi_square, start, (observed,), in_axes=(None, 0), bounds=bounds)


def error_bars(p: Parameters, observed: jax.Array):  # noqa: ANN201
    return jaxdqn.uncertainty(chi_square, p, (observed,), scale=2, bounds=bounds)  # 2 suits a chi-square


errors = jax.vmap(error_bars)(res.x, observed)
print(res, errors, sep="\n")

# A usable fit has converged to a strict minimum, and knows its rate to within half.
rate, rate_error = res.x["rate"], errors.stderr["rate"]
good = np.asarray(res.isolated & (res.active["rate"] == 0) & (rate_error < 0.5 * rate))
print(f"doubtful fits: {np.flatnonzero(~good)}")
print(f"coverage of 95% intervals: {np.mean((abs(rate - truth['rate']) < 1.96 * rate_error)[good]):.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
left.plot(times, observed[:4].T, ".", times, jax.vmap(decay)(res.x)[:4].T, "k-")
left.set(xlabel="t", title="Four fits")
for rows, label in [(np.flatnonzero(good)[:60], "60 good fits"), (np.flatnonzero(~good), "doubtful fits")]:
    bars = np.minimum(rate_error[rows], 99)  # an infinite one spans the picture
    middle.errorbar(truth["rate"][rows], rate[rows], bars, fmt=".", linewidth=0.8, label=label)
middle.set(xlabel="true rate", ylabel="fitted rate", ylim=(0, 5), title="Rates, with one standard error")
middle.legend(loc="upper left")
jaxdqn.plot.correlation(jax.tree.map(lambda leaf: leaf[0], errors), ax=right).set(title="The first fit")
figure.savefig("curve_fits.png", dpi=90)
