"""One of the two workers that test_devices.py starts."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from support import close

import jaxdqn


def main(address, rank):
    jax.distributed.initialize(address, num_processes=2, process_id=rank, coordinator_bind_address=address)
    rows = jax.NamedSharding(jax.make_mesh((4,), ("devices",)), jax.P("devices"))
    for shape, solve in [((8, 3), jaxdqn.minimize_batch), ((1024,), jaxdqn.minimize)]:
        whole = np.random.default_rng(0).normal(size=shape).astype("float32")
        centre = jax.make_array_from_callback(shape, rows, lambda index, whole=whole: whole[index])
        res = solve(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros_like(centre), (centre,))
        assert res.success.all() and len(res.x.addressable_shards) == 2
        for shard in res.x.addressable_shards:
            close(shard.data, whole[shard.index], 1e-4)
    print("solved both")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
