"""Diagonal quasi-Newton minimisers for JAX."""

from . import linesearch, problems
from ._driver.history import History
from ._methods.options import AADQN, BFGS, DQN, DiagonalLBFGS, SuperMemory
from ._minimize import minimize
from ._result import MultistartResult, Result
from ._status import Status
