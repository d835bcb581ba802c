"""Solve u″ = −(Kπ)² sin Kπx, u(0) = u(1) = 0, by a network: `broyden` beside `optax.lbfgs`, in pinn.png."""

import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdqn

K = 4
points = jnp.linspace(0, 1, 512)
network = eqx.nn.MLP("scalar", "scalar", 20, 2, activation=jnp.tanh, key=jax.random.key(0))
start, static = eqx.partition(network, eqx.is_array)


def solution(params: Any, x: jax.Array) -> jax.Array:
    return x * (1 - x) * eqx.combine(params, static)(x)


def loss(params: Any) -> jax.Array:
    second = jax.vmap(jax.grad(jax.grad(lambda x: solution(params, x))))(points)
    return jnp.mean((second + (K * jnp.pi) ** 2 * jnp.sin(K * jnp.pi * points)) ** 2)


def train(
    optimiser: optax.GradientTransformationExtraArgs, steps: int
) -> tuple[Any, list[float], list[float]]:
    """Return the parameters, and the time and the loss after each step."""

    def step(params: Any, state: Any) -> tuple[Any, Any]:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params, state, times, losses = start, jax.tree.map(jnp.copy, optimiser.init(start)), [], []
    compiled = jax.jit(step, donate_argnums=1)  # the state is then updated in place
    for _ in range(steps):
        params, state = compiled(params, state)
        losses.append(float(optax.tree.get(state, "value")))
        times.append(time.perf_counter())
    return params, [each - times[1] for each in times[1:]], losses[1:]


figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name, optimiser in {
    "optax.lbfgs": optax.lbfgs(),
    "jaxdqn.transforms.broyden": jaxdqn.transforms.broyden(),
}.items():
    params, times, losses = train(optimiser, 1500)
    error = jax.vmap(solution, (None, 0))(params, points) - jnp.sin(K * jnp.pi * points)
    print(f"{name}: loss {losses[-1]:.1e}, largest error: {abs(error).max():.1e}")
    ax.semilogy(times, losses, label=name)
ax.set(xlabel="seconds, after compiling", ylabel="loss")
ax.legend()
figure.savefig("pinn.png", dpi=90)
