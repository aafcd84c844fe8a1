"""The Hartree potential of any repulsion, by quadrature: on shells, on a grid, or by multipoles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.rules import gauss_panels

Field = Callable[[Array], Array]  # a function of points (M, dim), or of coordinates (M,)
SOLID_ANGLES = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
DEPTH = 1e-21  # where `Kernel.ball` begins, over its reach: well within a range of 1e-12, for any density
PANELS = 224  # of that rule, each a quarter longer than the last
ORDER = 6


class Kernel(NamedTuple):
    """A repulsion w(d) in hartree and bohr, which goes as d^-`core` at d = 0."""

    w: Field
    core: float

    def ball(self, reach: float, dim: int) -> tuple[Array, Array, Array]:
        """A rule for the ball about the singularity: distances, volumes, and w's mean in each volume."""
        first = DEPTH * reach
        d, lengths = (a.ravel() for a in gauss_panels(np.geomspace(first, reach, PANELS), ORDER))
        volumes = SOLID_ANGLES[dim] * np.append(first**dim / dim, lengths * d ** (dim - 1))
        d = np.append(first, d)
        w = self.w(d)
        w[0] *= dim / (dim - self.core)
        return d, volumes, w


COULOMB = Kernel(np.reciprocal, 1.0)
