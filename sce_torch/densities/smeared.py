"""`gaussians` and `points`: densities from the user's weighted centres."""

from typing import Any

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array, as_array, as_float
from sce_torch.densities.base import settled_count
from sce_torch.densities.clouds import Cloud, PlaneCloud
from sce_torch.densities.gaussian_sums import Gaussians, PlaneGaussians
from sce_torch.errors import InputError
from sce_torch.kernels.tree import kd_order


def gaussians(
    centres: Any, widths: Any, charges: Any, *, electrons: float | None = None
) -> Gaussians | Cloud:
    """A sum of isotropic Gaussians, in three dimensions or in a plane.

    Args:
        centres: (G, 3) in bohr, or (G, 2) in a plane.
        widths: (G,) standard deviations in bohr, or one for all. Over 1,000 Gaussians must have one width,
            and are then the same as `points`.
        charges: (G,) electrons in each Gaussian, or one number for all.
        electrons: Rescale to this count. By default the charges must add up to a whole number, within 0.1%.

    Returns:
        The density, with exact Hartree terms.

    Raises:
        InputError: If the shapes differ, a width is not positive, a charge is negative, or the count is not
            whole.
    """
    centres = np.atleast_2d(as_array(centres, "centres"))
    if centres.ndim != 2 or centres.shape[1] not in (2, 3) or not 1 <= len(centres) <= limits.POINTS:
        raise InputError(f"centres must have the shape (1 to {limits.POINTS}, 3 or 2), not {centres.shape}.")
    widths = as_array(widths, "widths").ravel()
    charges = as_array(charges, "charges").ravel()
    for name, values in ("widths", widths), ("charges", charges):
        if len(values) not in (1, len(centres)):
            raise InputError(f"There are {len(centres)} centres but {len(values)} {name}.")
    widths = np.resize(widths, len(centres))
    charges = np.resize(charges, len(centres))
    if widths.min() <= 0:
        raise InputError(f"The widths must be positive, not {widths.min():g}.")
    if charges.min() < 0:
        raise InputError(f"A charge is negative ({charges.min():g}), which makes the density negative.")
    if len(centres) > limits.CENTRES:
        if np.ptp(widths):
            raise InputError(
                f"Over {limits.CENTRES} centres must have one width, but there are {len(centres)}."
            )
        return _cloud(centres, float(widths[0]), charges, electrons)
    count = settled_count(float(charges.sum()), electrons, "it is the sum of the charges")
    kind = Gaussians if centres.shape[1] == 3 else PlaneGaussians
    return kind(centres[charges > 0], widths[charges > 0], charges[charges > 0], count)


def points(positions: Any, width: float, weights: Any = None, *, electrons: float | None = None) -> Cloud:
    """Weighted points in three dimensions or in a plane, each smeared by a Gaussian: a kernel estimate.

    Args:
        positions: (G, 3) in bohr, or (G, 2) in a plane, for up to 100,000 points.
        width: The kernel's standard deviation in bohr.
        weights: (G,), or one for all; by default they are equal. Without `electrons` they count electrons,
            and must add up to a whole number, within 0.1%.
        electrons: The electron count, or the number of marginals. The weights are then only relative.

    Returns:
        The density. Its values and Hartree terms are those of the sum, to about 1e-6.

    Raises:
        InputError: If the shapes differ, the width is not one positive number, a weight is negative, or the
            count is neither stated nor whole.
    """
    positions = as_array(positions, "positions")
    if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not 1 <= len(positions) <= limits.POINTS:
        raise InputError(
            f"positions must have the shape (1 to {limits.POINTS}, 3 or 2), not {positions.shape}."
        )
    widths = np.unique(as_array(width, "width"))
    if len(widths) != 1 or widths[0] <= 0:
        raise InputError("The width must be one positive number, for all the points.")
    if weights is None and electrons is None:
        raise InputError("State electrons=N, or weights that add up to the number of electrons.")
    charges = as_array(1.0 if weights is None else weights, "weights").ravel()
    if len(charges) not in (1, len(positions)):
        raise InputError(f"There are {len(positions)} points but {len(charges)} weights.")
    charges = np.resize(charges, len(positions))
    if charges.min() < 0 or not charges.any():
        raise InputError(
            f"The weights must be positive or zero, and not all zero, but one is {charges.min():g}."
        )
    if electrons is not None:
        charges = charges * (settled_count(as_float(electrons), electrons) / charges.sum())
    return _cloud(positions, float(widths[0]), charges, electrons)


def _cloud(centres: Array, width: float, charges: Array, electrons: float | None) -> Cloud:
    """From checked arrays."""
    count = settled_count(float(charges.sum()), electrons, "it is the sum of the weights")
    held = np.flatnonzero(charges > 0)
    held = held[kd_order(np.ascontiguousarray(centres[held]), 1, 0.5, True)[0]]
    return (Cloud if centres.shape[1] == 3 else PlaneCloud)(centres[held], width, charges[held], count)
