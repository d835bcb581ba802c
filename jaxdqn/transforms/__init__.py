"""The methods as optax transformations.

`aadqn`, `broyden` and `diagonal_lbfgs` replace `optax.lbfgs` in a full-batch loop. `dqn` and `scale_by_dqn`
replace `optax.adam` and `optax.scale_by_adam` in a minibatch loop.
"""

from ._full_batch import aadqn, broyden, diagonal_lbfgs
from ._minibatch import dqn, scale_by_dqn

__all__ = ["aadqn", "broyden", "diagonal_lbfgs", "dqn", "scale_by_dqn"]
