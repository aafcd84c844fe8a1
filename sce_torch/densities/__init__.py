"""Electron densities: from tables, Gaussians, PySCF objects and files."""

from sce_torch.densities.base import Density
from sce_torch.densities.files.reader import read
from sce_torch.densities.gaussian_sums import Gaussians, PlaneGaussians, gaussians
from sce_torch.densities.models import beryllium, hooke
from sce_torch.densities.orbitals.density import Orbitals
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.densities.plane_grid import PlaneGrid, plane
from sce_torch.densities.spatial import Unreduced, UnreducedDisc
from sce_torch.densities.tables import Circular, Line, Radial, circular, line, radial
from sce_torch.densities.voxels import Voxels

__all__ = [
    "Density",
    "beryllium",
    "circular",
    "from_pyscf",
    "gaussians",
    "hooke",
    "line",
    "plane",
    "radial",
    "read",
]


# Each kind of density, by its name in a checkpoint.
_IN_SPACE = Radial, Gaussians, Unreduced, Orbitals, Voxels
_IN_A_PLANE = Circular, PlaneGaussians, PlaneGrid, UnreducedDisc
DENSITIES: dict[str, type[Density]] = {c.kind: c for c in (*_IN_SPACE, *_IN_A_PLANE, Line)}
