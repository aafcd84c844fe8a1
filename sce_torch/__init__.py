"""Strictly correlated electrons from the Kantorovich dual, with a lower and an upper bound.

The public names are those in `__all__`, here and in `densities`, `interactions` and `dft`.
They load on first use, so that the command line answers before torch is imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sce_torch.errors import BoundError, DensityWarning, InputError

if TYPE_CHECKING:
    from sce_torch import densities, dft, interactions
    from sce_torch.api import comotion_energy, evaluate, load, solve
    from sce_torch.result import Result
    from sce_torch.table import reference
    from sce_torch.training.module import SCEModule

__all__ = [
    "BoundError",
    "DensityWarning",
    "InputError",
    "Result",
    "SCEModule",
    "comotion_energy",
    "densities",
    "dft",
    "evaluate",
    "interactions",
    "load",
    "reference",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in ("densities", "dft", "interactions"):
        return importlib.import_module(f"sce_torch.{name}")
    if name == "SCEModule":  # only this needs Lightning, which is slow to import
        return importlib.import_module("sce_torch.training.module").SCEModule
    if name == "reference":
        return importlib.import_module("sce_torch.table").reference
    if name in __all__:
        return getattr(importlib.import_module("sce_torch.api"), name)
    raise AttributeError(f"module 'sce_torch' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
