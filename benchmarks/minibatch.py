"""`transforms.dqn` against Adam and SGD with momentum: one grid, one schedule, three seeds, float32."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdqn import transforms

from . import datasets, report

STEPS, BATCH, EVERY, SEEDS = 2000, 32, 50, 3
RATES = 10 ** np.arange(-4, 0.6, 0.5)
DEFAULT_RATE = 2  # the index of 1e-3
OPTIMISERS = {"dqn": transforms.dqn, "Adam": optax.adam, "SGD": functools.partial(optax.sgd, momentum=0.9)}


class Task(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray
    sizes: tuple[int, ...]

    def loss(self, layers: Any, inputs: Array, targets: Array) -> Array:
        outputs = datasets.network(layers, inputs)
        if self.sizes[-1] == 1:
            return jnp.mean((outputs[:, 0] - targets) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()

    def held_out(self, layers: Any, inputs: Array, targets: Array) -> Array:
        """Accuracy, or the mean squared error of a regression."""
        if self.sizes[-1] == 1:
            return self.loss(layers, inputs, targets)
        return jnp.mean(datasets.network(layers, inputs).argmax(axis=1) == targets)


def tasks() -> dict[str, Task]:
    rng = np.random.default_rng(0)
    pixels, digits = datasets.LOADERS["digits"](return_X_y=True)
    whitened = rng.normal(size=(2500, 40))
    observed = whitened @ rng.normal(size=40) + 0.1 * rng.normal(size=2500)
    return {
        "MLP, digits": Task(pixels / 16, digits, (64, 32, 10)),
        "softmax, raw breast cancer": Task(*datasets.LOADERS["breast cancer"](return_X_y=True), (30, 2)),
        "regression, scales 0.01 to 100": Task(whitened * np.logspace(-2, 2, 40), observed, (40, 1)),
    }


def train(task: Task, make: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each rate and averaged over the seeds, the training loss curve and the held-out score."""
    order = np.random.default_rng(0).permutation(len(task.targets))
    fit, test = (
        (jnp.asarray(task.inputs[rows]), jnp.asarray(task.targets[rows]))
        for rows in np.split(order, [len(order) * 4 // 5])
    )

    @jax.jit
    def run(rate: float, layers: Any, batches: Array) -> tuple[Array, Array]:
        optimiser = make(optax.cosine_decay_schedule(rate, STEPS))

        def step(carry: Any, rows: Array) -> tuple[Any, None]:
            layers, state = carry
            updates, state = optimiser.update(
                jax.grad(task.loss)(layers, fit[0][rows], fit[1][rows]), state, layers
            )
            return (optax.apply_updates(layers, updates), state), None

        def stretch(carry: Any, batches: Array) -> tuple[Any, Array]:
            carry, _ = jax.lax.scan(step, carry, batches)
            return carry, task.loss(carry[0], *fit)

        (layers, _), curve = jax.lax.scan(stretch, (layers, optimiser.init(layers)), batches)
        return curve, task.held_out(layers, *test)

    def seeded(rate: float, seed: int) -> tuple[Array, Array]:
        batches = np.random.default_rng(seed).integers(len(fit[1]), size=(STEPS // EVERY, EVERY, BATCH))
        return run(rate, datasets.init_layers(task.sizes, seed), batches)

    runs = [[seeded(rate, seed) for seed in range(SEEDS)] for rate in RATES]
    curves, scores = (np.mean([[each[part] for each in row] for row in runs], axis=1) for part in (0, 1))
    return np.where(np.isfinite(curves), curves, np.inf), scores


def update_seconds(make: Callable[..., Any], sizes: tuple[int, ...]) -> float:
    """Time the optimiser alone, in a compiled loop."""
    optimiser, layers = make(1e-3), datasets.init_layers(sizes)

    def loop(layers: Any) -> Any:
        def step(_: Array, carry: Any) -> Any:
            updates, state = optimiser.update(carry[0], carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, 100, step, (layers, optimiser.init(layers)))

    return report.timed(loop, layers, seconds=1).seconds


def compare(name: str, task: Task, curve_ax: Any, rate_ax: Any) -> Iterator[list[Any]]:
    trained = {label: train(task, make) for label, make in OPTIMISERS.items()}
    goal, evaluations = trained["Adam"][0][:, -1].min(), np.arange(EVERY, STEPS + 1, EVERY)
    for label, (curves, scores) in trained.items():
        best = curves[:, -1].argmin()
        reached = evaluations[curves[best] <= goal]
        curve_ax.semilogy(evaluations, curves[best], label=label)
        rate_ax.loglog(RATES, curves[:, -1], ".-", label=label)
        yield [
            name,
            label,
            f"{RATES[best]:.2g}",
            f"{curves[best, -1]:.4g}",
            reached[0] if reached.size else "never",
            f"{scores[best]:.4g}",
            f"{curves[DEFAULT_RATE, -1]:.3g}",
        ]
    curve_ax.set(title=name, xlabel="gradient evaluations", ylabel="training loss, best rate")
    lowest = min(np.nanmin(curves[:, -1]) for curves, _ in trained.values())
    rate_ax.set(
        title=name, xlabel="peak learning rate", ylabel="final training loss", ylim=(lowest / 3, goal * 1e4)
    )
    curve_ax.legend()
    rate_ax.legend()


def main() -> None:
    report.start(x64=False)
    (curves, curve_axes), (rates, rate_axes) = report.panels(3), report.panels(3)
    header = [
        "Task",
        "Optimiser",
        "Best rate",
        "Final loss",
        "Evaluations to Adam's",
        "Held out",
        "Loss at 1e-3",
    ]
    each = zip(tasks().items(), curve_axes, rate_axes, strict=True)
    report.table("Minibatch training", header, (row for item, *axes in each for row in compare(*item, *axes)))
    for sizes in ((64, 32, 10), (1000, 1000, 10)):
        ratio = update_seconds(transforms.dqn, sizes) / update_seconds(optax.adam, sizes)
        print(f"Time per update against Adam, layers {sizes}: {ratio:.2f}x\n")
    report.save(curves, "minibatch_curves")
    report.save(rates, "minibatch_rates")


if __name__ == "__main__":
    main()
