"""Solve u″ = −π² sin πx with u(0) = u(1) = 0 by a network: `diagonal_lbfgs` in place of `optax.lbfgs`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxdqn

points = jnp.linspace(0, 1, 32)
network = eqx.nn.MLP("scalar", "scalar", 16, 2, activation=jnp.tanh, key=jax.random.key(0))
params, static = eqx.partition(network, eqx.is_array)


def solution(params: Any, x: jax.Array) -> jax.Array:
    return x * (1 - x) * eqx.combine(params, static)(x)


def loss(params: Any) -> jax.Array:
    second = jax.vmap(jax.grad(jax.grad(lambda x: solution(params, x))))(points)
    return jnp.mean((second + jnp.pi**2 * jnp.sin(jnp.pi * points)) ** 2)


optimiser = jaxdqn.transforms.diagonal_lbfgs()


@jax.jit
def step(params: Any, state: Any) -> tuple[Any, Any]:
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


state = optimiser.init(params)
for _ in range(300):
    params, state = step(params, state)

error = jax.vmap(lambda x: solution(params, x))(points) - jnp.sin(jnp.pi * points)
print(f"largest error: {abs(error).max():.1e}")
