"""The Hartree potential and energy of any repulsion. Those of Coulomb's are the density's own."""

import math
from functools import lru_cache, partial

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, hartree_field, mean_hartree
from sce_torch.densities.convolution import Kernel
from sce_torch.interactions import Coulomb, Interaction
from sce_torch.interactions.numerics import pair_energy, traits


@lru_cache(maxsize=16)
def _kernel(interaction: Interaction) -> Kernel:
    """Always the same object, by which a density finds the v_H that it has already tabulated."""
    return Kernel(partial(pair_energy, interaction), traits(interaction).core)


def hartree_potential(density: Density, interaction: Interaction, points: Array) -> Array:
    """v_H (M,) at points (M, dim); infinite where the integral diverges."""
    if traits(interaction).core >= density.dim:
        return np.full(len(points), math.inf)
    if isinstance(interaction, Coulomb):
        return density.hartree_potential(points)
    return hartree_field(density, _kernel(interaction))(points)


def hartree_energy(density: Density, interaction: Interaction) -> float:
    """U = (1/2) int int rho w rho; infinite where the integral diverges."""
    if traits(interaction).core >= density.dim:
        return math.inf
    if isinstance(interaction, Coulomb):
        return density.hartree_energy()
    return mean_hartree(density, _kernel(interaction))
