"""A pickle names each class by its module, so the modules of earlier releases must still be found."""

import sys
import types

from .._base import status
from .._drivers import history, result

_EARLIER_MODULES = {
    "jaxdqn._driver": types.ModuleType("jaxdqn._driver"),
    "jaxdqn._driver.history": history,
    "jaxdqn._result": result,
    "jaxdqn._status": status,
    "jaxdqn._solve": types.ModuleType("jaxdqn._solve"),
    "jaxdqn._solve.history": history,
    "jaxdqn._solve.result": result,
}


def register_earlier_modules() -> None:
    sys.modules.update(_EARLIER_MODULES)
