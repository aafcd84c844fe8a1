"""What the solver needs of a repulsion beyond w and w'."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.interactions.base import Interaction, Scaled
from sce_torch.kernels.forms import GONE, LARGEST, Table, cubic_table

# The knots of the compiled table of w. They reach to `GONE`, since no formula could continue every w: a long
# screening sets in at any distance.
TABLE_KNOTS = np.unique(
    np.r_[
        np.geomspace(5e-9, 1e7, 361),
        np.geomspace(1.01e-3, 1.01e3, 2400),  # where electrons meet, the table is exact to about 1e-9
        np.geomspace(1e7, 0.999 * GONE, 101),
    ]
)


class Traits(NamedTuple):
    coulombic: bool  # w tends to 1 / d, and is near it at the distance between electrons
    core: float  # the power p for which w goes as d^-p at d = 0: U is finite in more than p dimensions
    convex: bool


def traits(interaction: Interaction) -> Traits:
    return Traits(interaction._plain, interaction._core, interaction._convex)


def check_dimension(interaction: Interaction, dim: int) -> None:
    """Raise `InputError` if this repulsion has no meaning in `dim` dimensions."""
    interaction._check_dimension(dim)


def pair_energy(interaction: Interaction, distance: Array | float) -> Array:
    """w, in NumPy."""
    return interaction(torch.as_tensor(distance, dtype=torch.float64)).numpy()


def pair_stiffness(interaction: Interaction, distance: Tensor) -> Tensor:
    """A positive stand-in for w'', in the solver's frame. It scales steps and weighs forces."""
    usual = 2 * (distance + interaction.softening).clamp_min(1e-9) ** -3
    if interaction._plain:
        return usual
    distance = distance.clamp_min(1e-9)
    return usual.maximum(interaction.derivative(distance).square() / (interaction(distance) + 1e-300))


def framed(interaction: Interaction, length: float, energy: float) -> Interaction:
    """`energy` times w(`length` d)."""
    return interaction.scaled(length) if interaction._plain else Scaled(interaction, length, energy)


def outlasts_coulomb(interaction: Interaction, distance: float) -> bool:
    """Whether d w(d) grows anywhere beyond this distance, by more than the 1% of a softened 1 / d."""
    d = TABLE_KNOTS[distance <= TABLE_KNOTS]
    charge = d * pair_energy(interaction, d)
    return not interaction._plain and bool(charge.max() > 1.01 * charge[0])


def never_rising(x: Array, y: Array, slope: Array) -> Array:
    """Slopes with which cubics through falling values never rise (Hyman's filter).

    Where w falls steeply they would dip below it, into a well that traps the search.
    """
    secant = np.diff(y) / np.diff(x)
    steepest = 3 * np.maximum(np.append(secant, -np.inf), np.append(-np.inf, secant))
    return np.clip(slope, steepest, 0)


@lru_cache(maxsize=16)
def compiled_pair(interaction: Interaction) -> Table:
    """w for the compiled kernels."""
    d = np.union1d(TABLE_KNOTS, interaction._breakpoints().clip(TABLE_KNOTS[0], TABLE_KNOTS[-1]))
    d = d[np.diff(d, prepend=0) > 1e-7 * d]
    value = pair_energy(interaction, d).clip(max=LARGEST)
    slope = interaction.derivative(torch.from_numpy(d)).numpy()
    return cubic_table(d, value, never_rising(d, value, slope), 0.0, False)
