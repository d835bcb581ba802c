"""Features combined with each other and with the transformations of JAX work, or are clearly refused."""

import jax
import jax.numpy as jnp
import pytest
from jobs import JOBS, ROWS, TOTAL, ZERO, Y, distance, line_fit
from support import close

import jaxdqn

TRANSFORMS = {
    "eager": lambda job: job(jnp.asarray(Y)),
    "vmap": lambda job: jax.vmap(job)(ROWS),
    "jit of vmap": lambda job: jax.jit(jax.vmap(job))(ROWS),
}


@pytest.mark.slow(unless="eager")
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_its_closed_form(name, transform, float32):
    close(TRANSFORMS[transform](JOBS[name].solve), TRANSFORMS[transform](JOBS[name].exact), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_a_job_has_the_right_derivative_or_none(name, float32):
    def gradients(job):
        return jax.vmap(jax.grad(lambda y: jnp.sum(job(y) ** 2)))(ROWS)

    if JOBS[name].has_derivative:
        close(gradients(JOBS[name].solve), gradients(JOBS[name].exact), 2e-3)
    else:
        with pytest.raises(TypeError, match="no derivative"):
            gradients(JOBS[name].solve)


FRONT_ENDS = {
    "least_squares": lambda **options: jaxdqn.least_squares(jnp.subtract, ZERO, (Y,), **options),
    "curve_fit": lambda **options: line_fit(Y, **options),
    "intervals": lambda **options: jaxdqn.intervals(distance, Y, (Y,), **options),
    "minimize_scalar": lambda **options: jaxdqn.minimize_scalar(distance, 0.0, (Y,), **options),
}


@pytest.mark.parametrize("options", [{"l1": 0.5}, {"constraints": TOTAL}], ids=["l1", "constraints"])
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_front_end_refuses_by_name_what_it_cannot_do(name, options):
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{next(iter(options))}"):
        FRONT_ENDS[name](**options)
