"""Electron densities: from tables, Gaussians, points, PySCF objects and files."""

from sce_torch.densities.base import Density
from sce_torch.densities.clouds import Cloud, PlaneCloud
from sce_torch.densities.files.reader import read
from sce_torch.densities.gaussian_sums import Gaussians, PlaneGaussians
from sce_torch.densities.models import beryllium, hooke
from sce_torch.densities.orbitals.density import Orbitals
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.densities.plane_grid import PlaneGrid, plane
from sce_torch.densities.smeared import gaussians, points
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
    "points",
    "radial",
    "read",
]


# Each kind of density, by its name in a checkpoint.
_IN_SPACE = Radial, Gaussians, Cloud, Unreduced, Orbitals, Voxels
_IN_A_PLANE = Circular, PlaneGaussians, PlaneCloud, PlaneGrid, UnreducedDisc
DENSITIES: dict[str, type[Density]] = {c.kind: c for c in (*_IN_SPACE, *_IN_A_PLANE, Line)}
