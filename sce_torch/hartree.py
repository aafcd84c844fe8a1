"""The Hartree potential and energy of any repulsion. Those of Coulomb's are the density's own."""

import math
from functools import partial

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.convolution import Kernel
from sce_torch.interactions import Coulomb, Interaction
from sce_torch.interactions.numerics import pair_energy, traits


def hartree_potential(density: Density, interaction: Interaction, points: Array) -> Array:
    """v_H (M,) at points (M, dim); infinite where the integral diverges."""
    if traits(interaction).core >= density.dim:
        return np.full(len(points), math.inf)
    if isinstance(interaction, Coulomb):
        return density.hartree_potential(points)
    return density._hartree_field(Kernel(partial(pair_energy, interaction), traits(interaction).core))(points)


def hartree_energy(density: Density, interaction: Interaction) -> float:
    """U = (1/2) int int rho w rho; infinite where the integral diverges."""
    if traits(interaction).core >= density.dim:
        return math.inf
    if isinstance(interaction, Coulomb):
        return density.hartree_energy()
    return density._mean_hartree(Kernel(partial(pair_energy, interaction), traits(interaction).core))
