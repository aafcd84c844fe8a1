"""Gaussian basis sets in PySCF's conventions, and the density matrix that every reader returns."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any, Self

import numpy as np
from scipy.sparse import block_diag

from sce_torch import limits
from sce_torch.arrays import Array, Indices, as_array
from sce_torch.errors import InputError, require

MAX_ANGULAR_MOMENTUM = 7
MAX_CONTRACTION = 64  # libcint's bound on the primitives and on the functions of a shell
CARTESIAN_LABELS = (  # up to f, Molden and fchk files agree on the order
    ("1",),
    ("x", "y", "z"),
    ("xx", "yy", "zz", "xy", "xz", "yz"),
    ("xxx", "yyy", "zzz", "xyy", "xxy", "xxz", "xzz", "yzz", "yyz", "xyz"),
)
SINGLY_OCCUPIED = 1.2  # no occupation of one spin is above this, even in a relaxed density


def whole_numbers(values: Any, name: str) -> Indices:
    array = as_array(values, name)
    if (array % 1 != 0).any() or (np.abs(array) >= 2**31).any():
        raise InputError(f"{name} must be whole numbers.")
    return array.astype(np.int64)


def cartesian_powers(momentum: int) -> list[tuple[int, int, int]]:
    """The powers of x, y and z in a Cartesian shell, in PySCF's order."""
    return [(x, momentum - x - z, z) for x in range(momentum, -1, -1) for z in range(momentum - x + 1)]


@dataclass(frozen=True)
class Basis:
    """Contracted Gaussians in PySCF's order and normalisation. Checked here, as C code will index them."""

    atomic_numbers: Indices  # (A,); 0 for a ghost atom
    positions: Array  # (A, 3)
    shells: Indices  # (S, 4): atom, angular momentum, primitives, contracted functions
    exponents: Array  # shell after shell
    coefficients: Array  # shell after shell, each (contracted functions, primitives) flattened
    cartesian: bool

    def __post_init__(self) -> None:
        for name in ("atomic_numbers", "shells"):
            object.__setattr__(self, name, whole_numbers(getattr(self, name), f"The basis's {name}"))
        for name in ("positions", "exponents", "coefficients"):
            object.__setattr__(self, name, as_array(getattr(self, name), f"The array of {name}"))
        object.__setattr__(self, "cartesian", bool(self.cartesian))
        atoms = self.atomic_numbers.size
        if not 1 <= atoms <= limits.CENTRES:
            raise InputError(f"A molecule must have from 1 to {limits.CENTRES} atoms, not {atoms}.")
        if fault := self._fault(atoms):
            raise InputError(f"The basis set is not valid: {fault}.")
        if self.size > limits.BASIS_FUNCTIONS:
            raise InputError(
                f"The basis has {self.size} functions, above the limit of {limits.BASIS_FUNCTIONS}."
            )

    def _fault(self, atoms: int) -> str | None:
        if self.atomic_numbers.ndim != 1 or self.positions.shape != (atoms, 3):
            return "atoms and positions do not match"
        if self.atomic_numbers.min() < 0 or self.atomic_numbers.max() > 118:
            return "an atomic number names no element"
        if self.shells.ndim != 2 or self.shells.shape[1] != 4 or not len(self.shells):
            return "it has no table of shells"
        highest = [atoms - 1, MAX_ANGULAR_MOMENTUM, MAX_CONTRACTION, MAX_CONTRACTION]
        if (self.shells < [0, 0, 1, 1]).any() or (self.shells > highest).any():
            return "a shell's atom, angular momentum or length is out of range"
        _, _, primitives, functions = self.shells.T
        sizes = primitives.sum(), primitives @ functions
        if self.exponents.shape != (sizes[0],) or self.coefficients.shape != (sizes[1],):
            return "the exponents or coefficients do not match the shells"
        if self.exponents.min() < 1e-12 or self.exponents.max() > 1e14:
            return "an exponent is out of range"
        if np.abs(self.positions).max() > 1e7 or np.abs(self.coefficients).max() > 1e40:
            return "a position or a coefficient is too large"
        return None

    @property
    def size(self) -> int:
        _, momentum, _, functions = self.shells.T
        return int(functions @ ((momentum + 1) * (momentum + 2) // 2 if self.cartesian else 2 * momentum + 1))

    @classmethod
    def from_libcint(cls, atomic_numbers: Any, atm: Any, bas: Any, env: Any, cartesian: bool) -> Self:
        """From the `_atm`, `_bas` and `_env` arrays of a PySCF molecule."""
        atm = whole_numbers(atm, "_atm")
        bas = whole_numbers(bas, "_bas")
        env = as_array(env, "_env")
        if atm.shape[1:] != (6,) or bas.shape[1:] != (8,) or env.ndim != 1 or not len(atm) * len(bas):
            raise InputError("The molecule has no atoms or no basis set.")
        if max(len(atm), len(bas), (bas[:, 2] * bas[:, 3]).max()) > limits.BASIS_FUNCTIONS:
            raise InputError(f"The basis is above the limit of {limits.BASIS_FUNCTIONS} functions.")

        def take(start: int, count: int) -> Array:
            if not 0 <= start < start + count <= len(env):
                raise InputError("The basis set is not valid: it points outside its table of numbers.")
            return env[start : start + count]

        return cls(
            atomic_numbers,
            np.array([take(row[1], 3) for row in atm]),
            bas[:, :4],
            np.concatenate([take(row[5], row[2]) for row in bas]),
            np.concatenate([take(row[6], row[2] * row[3]) for row in bas]),
            cartesian,
        )

    def mole(self) -> Any:
        """A PySCF molecule that serves for integrals and values. It is made of numbers, never of text."""
        gto = require("pyscf.gto", "pyscf", "A density from orbitals")
        _, _, primitives, functions = self.shells.T
        parts = [np.zeros(gto.PTR_ENV_START), self.positions.ravel(), self.exponents, self.coefficients]
        starts = np.cumsum([len(part) for part in parts])
        atm = np.zeros((len(self.positions), gto.ATM_SLOTS), np.int32)
        atm[:, gto.CHARGE_OF] = self.atomic_numbers
        atm[:, gto.NUC_MOD_OF] = gto.NUC_POINT
        atm[:, gto.PTR_COORD] = starts[0] + 3 * np.arange(len(atm))
        bas = np.zeros((len(self.shells), gto.BAS_SLOTS), np.int32)
        bas[:, :4] = self.shells
        bas[:, gto.PTR_EXP] = starts[1] + primitives.cumsum() - primitives
        bas[:, gto.PTR_COEFF] = starts[2] + (primitives * functions).cumsum() - primitives * functions
        mol = gto.Mole()
        mol._atm = atm
        mol._bas = bas
        mol._env = np.concatenate(parts)
        mol._built = True
        mol.cart = self.cartesian
        mol.verbose = 0
        return mol


@dataclass(frozen=True)
class Wavefunction:
    """A density matrix, with what its source says that the matrix can be checked against."""

    basis: Basis
    density_matrix: Array  # (n, n), both spins together
    source: str  # which of the file's densities this is
    charges: Array  # (A,) of the nuclei, less the cores that are declared
    expected: float | None = None  # the electron count that the source declares, or its occupations' sum
    declared: bool = True  # False: the source lists orbitals, and does not say that they are all
    spins: frozenset[str] = frozenset()  # "alpha" and "beta", as far as its orbitals are so labelled
    levels: Array | None = None  # the energies of the occupied orbitals
    rounding: float = 0.0  # electrons that the few digits of its occupations may lose or gain
    lattice: Array | None = None  # (1 to 3, 3): the vectors of a periodic cell
    spin_matrix: Array | None = None  # (n, n), alpha less beta, of a mean field that gives it
    remarks: tuple[str, ...] = ()  # choices made in reading it, of which the user must be warned

    @property
    def valence_only(self) -> bool:
        """Whether the source declares a pseudopotential."""
        return bool((self.charges < self.basis.atomic_numbers).any())


def orthonormality_error(orbitals: Array, overlap: Array) -> float:
    """The largest entry of C^H S C - 1, for orbitals (components, n, k) whose components add up."""
    gram = sum(part.conj().T @ overlap @ part for part in orbitals)
    return float(np.nan_to_num(np.abs(gram - np.eye(orbitals.shape[-1])), nan=np.inf).max(initial=0))


@dataclass(frozen=True)
class Shell:
    atom: int
    momentum: int
    labels: tuple[str, ...]  # its functions in the file's order: Cartesian "xy", or pure "c0", "-s3"
    exponents: Array
    coefficients: Array  # of normalised primitives


def odd_factorial(n: int) -> int:
    """(2n - 1)!!"""
    return math.prod(range(2 * n - 1, 0, -2))


def monomial_norm(label: str) -> float:
    """The norm of a Cartesian Gaussian such as "xxy", relative to one with no repeated letter."""
    return math.sqrt(math.prod(odd_factorial(label.count(axis)) for axis in "xyz"))


def pure_labels(momentum: int) -> tuple[str, ...]:
    """A pure shell's functions as Molden and fchk files order them: m = 0, 1, -1, 2, ..."""
    return ("c0", *(f"{part}{m}" for m in range(1, momentum + 1) for part in "cs"))


def cartesian_scales(shells: list[Shell]) -> tuple[Array, ...]:
    """Factors (n,) that normalise each function, if it is scaled as standard, Turbomole, CFOUR or PSI4 do."""
    functions = [(shell.momentum, label) for shell in shells for label in shell.labels]
    own = np.array([monomial_norm(label) for _, label in functions])
    axial = np.sqrt([1 if label[0] in "cs" else odd_factorial(momentum) for momentum, label in functions])
    return np.ones(len(own)), axial, own, own / axial


@cache
def _components(labels: tuple[str, ...], momentum: int, cartesian: bool) -> Array:
    """Each normalised function of a shell in PySCF's functions, as columns."""
    from pyscf import gto

    powers = cartesian_powers(momentum)
    harmonics = np.eye(2 * momentum + 1)
    if momentum == 1:
        harmonics = harmonics[:, [1, 2, 0]]  # m = -1, 0, 1 are y, z, x
    elif momentum > 1 and cartesian:
        harmonics = gto.cart2sph(momentum)
    columns = []
    for signed in labels:
        label = signed.lstrip("-")
        if label[0] in "cs":
            column = harmonics[:, momentum + int(label[1:]) * (1 if label[0] == "c" else -1)]
        else:
            column = np.eye(len(powers))[powers.index((label.count("x"), label.count("y"), label.count("z")))]
            if momentum > 1:  # PySCF leaves the angular part of these unnormalised
                angular = math.sqrt(odd_factorial(momentum + 1) / (4 * math.pi))
                column = column * angular / monomial_norm(label)
        columns.append(column if signed == label else -column)
    return np.array(columns).T


def to_pyscf(atomic_numbers: Any, positions: Array, shells: list[Shell]) -> tuple[Basis, Any]:
    """The basis, and the sparse matrix that takes the file's orbital coefficients to it."""
    gto = require("pyscf.gto", "pyscf", "Reading a wavefunction file")
    cartesian = any(len(shell.labels) > 2 * shell.momentum + 1 for shell in shells)
    # Files write a general contraction as separate shells. Joined again, its integrals cost far less.
    groups = [list(run) for _, run in groupby(shells, lambda s: (s.atom, s.momentum, s.exponents.tobytes()))]
    basis = Basis(
        atomic_numbers,
        positions,
        np.array([(run[0].atom, run[0].momentum, len(run[0].exponents), len(run)) for run in groups]),
        np.concatenate([run[0].exponents for run in groups]),
        np.concatenate([s.coefficients * gto.gto_norm(s.momentum, s.exponents) for s in shells]),
        cartesian,
    )
    return basis, block_diag([_components(s.labels, s.momentum, cartesian) for s in shells], format="csr")
