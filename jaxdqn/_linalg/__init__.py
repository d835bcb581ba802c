"""Vectors, control flow, and dense and Krylov linear algebra. The other layers import it from here.

`xp` holds the elementwise operations, and `vec` the sums, norms and products. Everything takes NumPy arrays
as well as JAX's. An eager solve uses that to measure its units and check its answer on the host, with the
same code that `jit` compiles, but with nothing to compile.
"""

from . import elementwise as xp
from . import vector as vec
from .box import Box
from .control import (
    any_lane,
    constant,
    first_of,
    map_rows,
    once,
    repeat,
    repeat_while,
    select,
    select_lazily,
    when,
)
from .dense import LARGEST_DENSE
from .elementwise import Array, Vector
from .krylov import Product
