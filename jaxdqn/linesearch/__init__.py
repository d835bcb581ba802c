"""Step rules, and the reference values that make them non-monotone.

Any rule goes with any line-search method: `AADQN(linesearch=Wolfe(reference=ZhangHager()))`.
"""

from ._armijo import Armijo
from ._bracketing import Goldstein, Wolfe
from ._exact import Exact
from ._reference import GrippoLamparielloLucidi, GuMo, HuHuangLu, Monotone, ZhangHager

__all__ = [
    "Armijo",
    "Exact",
    "Goldstein",
    "GrippoLamparielloLucidi",
    "GuMo",
    "HuHuangLu",
    "Monotone",
    "Wolfe",
    "ZhangHager",
]
