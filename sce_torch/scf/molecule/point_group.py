"""Averaging matrices over atomic orbitals with a molecule's point group.

Integration grids break the symmetry slightly, and the nearly degenerate orbitals of a stretched bond
magnify that into an ionic state. An averaged Fock matrix cannot do so.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array
from sce_torch.densities.rules import sphere
from sce_torch.densities.symmetry import Symmetry


def _turns(axis: Array, angles: Array) -> Array:
    return Rotation.from_rotvec(angles[:, None] * axis).as_matrix()


def _stages(symmetry: Symmetry, degree: int) -> list[tuple[Array, Array]]:
    """Operations and weights. Their means, one after another, are exact up to this angular momentum."""
    circle = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    even = np.full(degree + 1, 1 / (degree + 1))
    if symmetry.spherical:  # Euler's angles, and the inversion
        cosines, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        spin = _turns(np.eye(3)[2], circle)
        tilt = _turns(np.eye(3)[1], np.arccos(cosines))
        inversion = np.stack([np.eye(3), -np.eye(3)])
        return [(spin, even), (tilt, weights / 2), (spin, even), (inversion, np.full(2, 0.5))]
    stages = [(symmetry.operations, np.full(len(symmetry.operations), 1 / len(symmetry.operations)))]
    if symmetry.axis is not None:
        normal = np.linalg.svd(symmetry.axis[None])[2][1]
        mirror = np.stack([np.eye(3), np.eye(3) - 2 * np.outer(normal, normal)])
        stages += [(_turns(symmetry.axis, circle), even), (mirror, np.full(2, 0.5))]
    return stages


def _angular(mol: Any, shell: int, directions: Array) -> Array:
    """A shell's angular functions, in PySCF's order and up to one common factor."""
    from pyscf import gto

    n = mol.bas_angular(shell)
    powers = np.array([(i, j, n - i - j) for i in range(n, -1, -1) for j in range(n - i, -1, -1)])
    cartesian = (directions[:, None] ** powers).prod(-1)
    return cartesian if mol.cart else cartesian @ gto.cart2sph(n)


def _representation(mol: Any, operation: Array, centre: Array) -> Array | None:
    """U with chi(operation r) = chi(r) U about `centre`; None if atoms with unlike bases change places."""
    directions = sphere(23)[0]  # these fix how a shell turns; the degree is ample for any basis set
    blocks = {}
    for shell in {mol.bas_angular(shell): shell for shell in range(mol.nbas)}.values():
        before, after = (_angular(mol, shell, d) for d in (directions, directions @ operation.T))
        blocks[mol.bas_angular(shell)] = np.linalg.lstsq(before, after)[0]
    nuclei = mol.atom_coords() - centre
    slices = mol.aoslice_by_atom()
    matrix = np.zeros((mol.nao, mol.nao))
    for (first, last, start, stop), image in zip(slices, cdist(nuclei @ operation.T, nuclei).argmin(1)):
        if slices[image, 3] - slices[image, 2] != stop - start:
            return None
        own = [blocks[mol.bas_angular(s)] for s in range(first, last) for _ in range(mol.bas_nctr(s))]
        if own:
            matrix[start:stop, slices[image, 2] : slices[image, 3]] = block_diag(*own)
    return matrix


class PointGroup:
    """Averages over `symmetry` about `centre`, if that leaves each of `invariants` as it is."""

    def __init__(self, mol: Any, symmetry: Symmetry, centre: Array, invariants: list[Array]) -> None:
        degree = 2 * max(mol.bas_angular(shell) for shell in range(mol.nbas))
        self._stages: list[list[tuple[float, Any]]] = [
            [(weight, _representation(mol, operation, centre)) for operation, weight in zip(*stage)]
            for stage in _stages(symmetry, degree)
        ]
        unlike = any(u is None for stage in self._stages for _, u in stage)
        if unlike or any(np.abs(self.average(matrix) - matrix).max() > 1e-6 for matrix in invariants):
            self._stages = []

    def average(self, operator: Array) -> Array:
        """The symmetric part of operators (..., n, n), such as Fock matrices."""
        for stage in self._stages:
            operator = np.sum([weight * u.T @ operator @ u for weight, u in stage], 0)
        return operator
