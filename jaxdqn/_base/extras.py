"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, extra: str, needed_by: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{needed_by} needs {package}. Run `pip install {package}`, or `pip install ".[{extra}]"` in a '
            f"clone to get jaxdqn[{extra}]."
        ) from error
