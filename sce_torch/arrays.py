"""Array types, and the conversion of what users pass in."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sce_torch.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_float(value: Any) -> float:
    """A real number as a float, infinite if it is too large; NaN, which is in no range, for anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def as_array(values: Any, name: str) -> Array:
    """A finite float64 copy of a list, an array or a tensor on any device."""
    if hasattr(values, "detach"):
        try:
            values = (values if values.is_complex() else values.double()).detach().cpu().numpy()
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"{name} must be a dense tensor with values of its own, not one under torch.func ({error})."
            ) from error
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a NaN or an infinity.")
    return array
