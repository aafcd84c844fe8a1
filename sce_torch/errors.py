"""The errors, warnings and log lines that users see."""

import importlib
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Bad input: a file, density, setting or checkpoint that cannot be used as it is.

    The message names the cause, in one sentence where it can. The command line prints it and exits with
    status 2.
    """


class Unsupported(InputError, NotImplementedError):
    """PySCF or autograd offers this, but the answer would leave out a term."""


class BoundError(RuntimeError):
    """The lower bound exceeds the upper by over five times their errors, so one of them is not a bound.

    The audit has missed a minimum, and no result is returned. Run again with another seed, and report the
    density. The command line exits with status 1.
    """


class DensityWarning(UserWarning):
    """The density was accepted, but is not quite what the input said (rescaled, valence only, ...).

    To refuse such input instead, call `warnings.simplefilter("error", sce_torch.DensityWarning)`.
    """


def shown(value: object) -> str:
    """A value for a message: short, even if it is an integer too long for Python to print."""
    try:
        return f"{value!r:.60}"
    except ValueError:
        return "a number of thousands of digits"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            f"in the sce_torch source folder, run pip install '.[{extra}]'."
        ) from error


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """For `warnings.showwarning`: a warning on one line, which a batch reads."""
    print("warning:", *str(message).split(), file=sys.stderr)


@contextmanager
def log_levels(levels: dict[str, int]) -> Iterator[None]:
    """Set the levels of a library's loggers, by name, and put them back afterwards."""
    before = {name: logging.getLogger(name).level for name in levels}
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
    try:
        yield
    finally:
        for name, level in before.items():
            logging.getLogger(name).setLevel(level)
