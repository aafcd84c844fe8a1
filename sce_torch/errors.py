"""The errors and warnings that users see."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause, in one sentence where it can."""


class BoundError(RuntimeError):
    """The lower bound exceeds the upper beyond their errors, so one of them is not a bound."""


class DensityWarning(UserWarning):
    """The density was accepted, but is not quite what the input said (rescaled, valence only, ...)."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            f"in the sce_torch source folder, run pip install '.[{extra}]'."
        ) from error
