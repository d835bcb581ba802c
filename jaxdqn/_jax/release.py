"""The releases of JAX whose insides this package may read.

Some of its speed comes from parameters of JAX's operations and attributes of XLA that are not documented, and
that any release may change. Code that reads them asks here first, and has a plain form for other releases.
The plain forms use only what JAX documents: a jaxpr's equations, their names and types, and its lowered text.
"""

import jax

_OLDEST, _NEWEST = (0, 10), (0, 12)


def is_tested() -> bool:
    return _OLDEST <= jax.__version_info__[:2] <= _NEWEST
