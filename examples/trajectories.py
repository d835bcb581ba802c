"""Steer a mass from each of many starts to a goal with the least effort, round an obstacle."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdqn

STEPS, CENTRE, RADIUS, GOAL = 12, np.array([0.5, 0.02]), 0.2, np.array([1.0, 0.0])
starts = np.c_[np.zeros(64), np.linspace(-0.6, 0.6, 64)]


def motion(thrusts: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the position and the velocity after each step of constant thrust, over one unit of time."""
    velocities = jnp.cumsum(thrusts, axis=0) / STEPS
    return start + jnp.cumsum(velocities - 0.5 * thrusts / STEPS, axis=0) / STEPS, velocities


def arrival(thrusts: jax.Array, start: jax.Array) -> dict[str, jax.Array]:
    positions, velocities = motion(thrusts, start)
    return {"position": positions[-1], "velocity": velocities[-1]}


def squared_distances(thrusts: jax.Array, start: jax.Array) -> jax.Array:
    return jnp.sum((motion(thrusts, start)[0] - CENTRE) ** 2, axis=1)


res = jaxdqn.minimize_batch(
    lambda thrusts, _: jnp.sum(thrusts**2) / STEPS,
    np.zeros((STEPS, 2)),
    (starts,),
    in_axes=(None, 0),
    bounds=(-8, 8),
    constraints=[
        jaxdqn.Constraint(arrival, equals={"position": GOAL, "velocity": 0}),
        jaxdqn.Constraint(squared_distances, lower=RADIUS**2),
    ],
)
print(res)
paths = np.concatenate([starts[:, None], jax.vmap(motion)(res.x, starts)[0]], axis=1)
print(f"nearest approach, in radii: {np.linalg.norm(paths - CENTRE, axis=2).min() / RADIUS:.4f}")

figure, ax = plt.subplots(figsize=(6, 5), layout="constrained")
for path, is_deflected in zip(paths, (res.multipliers[1] > 0).any(axis=1), strict=True):
    ax.plot(*path.T, ".-", color="C1" if is_deflected else "C0", linewidth=0.7, markersize=2)
ax.add_patch(plt.Circle(CENTRE, RADIUS, color="0.8"))
ax.set(aspect="equal", title="Paths in orange have a multiplier on the obstacle")
figure.savefig("trajectories.png", dpi=90)
