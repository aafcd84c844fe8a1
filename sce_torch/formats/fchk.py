"""Formatted checkpoint files, as Gaussian, Q-Chem, PSI4 and Multiwfn write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.errors import InputError
from sce_torch.formats.basis import (
    CARTESIAN_LABELS,
    MAX_ANGULAR_MOMENTUM,
    Basis,
    Shell,
    Wavefunction,
    cartesian_powers,
    cartesian_scales,
    orthonormality_error,
    pure_labels,
    to_pyscf,
    whole_numbers,
)
from sce_torch.formats.cell import joined, lattice_vectors
from sce_torch.formats.numbers import numbers

_HEADER = re.compile(
    r"(?m)^[ \t]?([A-Za-z][^\n]{0,60}?)[ \t]+([IRCLH])[ \t]+(?:N=[ \t]*(\d{1,12})|([-+.\d]\S*|[TF]))[ \t]*$"
)

_ORBITALS = "Alpha MO coefficients"
_NO_STATE = re.compile(r"^scf$|rho\W*1|spin|diff|trans")  # Rho(1) comes unasked with every TD job
_RANKS = {"2nd order": -4, "psi(1)": -4, "mp2": -3, "mp3": -2, "mp4": -1, "cc": 1, "ci": 2}  # any other: 0


class Records:
    """Entries by label, in any case. Each step repeats labels; the last `anchor` marks the step to read."""

    def __init__(self, text: str, name: str, anchor: str) -> None:
        self.name = name
        self._text = text
        self._headers = list(_HEADER.finditer(text))
        self._labels = [" ".join(header[1].lower().split()) for header in self._headers]
        anchors = self._places(anchor)
        self._anchor = anchors[-1] if anchors else len(self._labels)
        # The labels of this step. Whatever follows the orbitals of an earlier step belongs to those.
        self.current = self._labels[self._anchor if len(anchors) > 1 else 0 :]
        self.job = "".join(text[:1000].split("\n")[1:2]).upper()  # its type, method and basis set

    def _places(self, label: str) -> list[int]:
        return [k for k, known in enumerate(self._labels) if known == label.lower()]

    def __contains__(self, label: str) -> bool:
        return label.lower() in self._labels

    def _values(self, place: int) -> Array:
        header = self._headers[place]
        following = self._headers[place + 1 : place + 2]
        where = f"'{header[1]}' in {self.name}"
        if header[3] is None:
            return numbers(header[4], where)
        body = self._text[header.end() : following[0].start() if following else None]
        values = numbers(re.split(r"\n[A-Za-z]", body, maxsplit=1)[0], where)
        if len(values) != int(header[3]):
            raise InputError(f"{where} is truncated or damaged: {len(values)} of {header[3]} numbers follow.")
        return values

    def _required(self, label: str) -> list[int]:
        if not (places := self._places(label)):
            raise InputError(f"{self.name} is truncated or holds no wavefunction: it lacks '{label}'.")
        return places

    def nearest(self, label: str) -> Iterator[Array]:
        """The label's entries: those before the anchor, backwards, and then those after it."""
        places = sorted(self._required(label), key=lambda k: (k > self._anchor, abs(k - self._anchor)))
        return map(self._values, places)

    def before(self, label: str) -> Array:
        """The last entry before the anchor, or else the first after it."""
        return next(self.nearest(label))

    def last(self, label: str) -> Array:
        return self._values(self._required(label)[-1])

    def remark(self) -> str:
        """A warning if the file ends within an entry, else ""."""
        try:
            if self._headers[-1][2] in "IR":
                self._values(len(self._headers) - 1)
        except InputError:
            return f"{self.name} is truncated: a correlated density at its end would be lost."
        return ""


@dataclass(frozen=True)
class _OrbitalSet:
    """Of one spin, of both alike, or spinors."""

    coefficients: Array  # (components, n, orbitals): real and imaginary, alpha and beta parts
    energies: Array
    occupations: Array  # the lowest are filled

    def matrix(self, occupations: Array) -> Array:
        return np.sum([part * occupations @ part.T for part in self.coefficients], 0)


def _labels(kind: int) -> tuple[str, ...]:
    if kind < 0:
        return pure_labels(-kind)
    if kind < len(CARTESIAN_LABELS):
        return CARTESIAN_LABELS[kind]
    return tuple("x" * x + "y" * y + "z" * z for x, y, z in reversed(cartesian_powers(kind)))


def _shells(records: Records) -> list[Shell]:
    def integers(label: str) -> Indices:
        return whole_numbers(records.before(label), f"'{label}' in {records.name}")

    kinds = integers("Shell types")
    lengths = integers("Number of primitives per shell")
    atoms = integers("Shell to atom map") - 1
    exponents = records.before("Primitive exponents")
    first = records.before("Contraction coefficients")
    second = records.before("P(S=P) Contraction coefficients") if -1 in kinds else first
    if not (
        0 < len(kinds) == len(lengths) == len(atoms)
        and lengths.sum() == len(exponents) == len(first) == len(second)
        and lengths.min() > 0
        and np.abs(kinds).max() <= MAX_ANGULAR_MOMENTUM
    ):
        raise InputError(f"{records.name} is damaged: the entries of its basis set do not match.")
    shells = []
    for kind, atom, end, length in zip(kinds.tolist(), atoms.tolist(), lengths.cumsum(), lengths):
        rows = slice(end - length, end)
        for part, column in ((0, first), (1, second)) if kind == -1 else ((kind, first),):  # -1 is sp
            shells.append(Shell(atom, abs(part), _labels(part), exponents[rows], column[rows]))
    return shells


def _orbitals(records: Records, size: int, alpha: int, beta: int) -> list[_OrbitalSet]:
    unrestricted = "Beta MO coefficients" in records or "Beta Orbital Energies" in records
    sets = []
    for spin, electrons in (("Alpha", alpha), ("Beta", beta))[: (_ORBITALS in records) + unrestricted]:
        values = records.last(f"{spin} MO coefficients")
        label = f"{spin} Orbital Energies"
        energies = records.last(label) if label in records else np.zeros(len(values) // size)
        count = len(energies)
        if not count or len(values) not in (count * size, 2 * count * size, 4 * count * size):
            raise InputError(f"{records.name} is damaged: its orbitals do not belong to its basis set.")
        coefficients = values.reshape(count, size, -1).T
        rank = np.arange(count)
        if len(coefficients) == 4 or (len(coefficients) == 2 and count > size):
            return [_OrbitalSet(coefficients, energies, (rank < alpha + beta).astype(float))]
        filled = 1.0 * (rank < electrons) + (0 if unrestricted else rank < beta)
        sets.append(_OrbitalSet(coefficients, energies, filled))
    return sets


def _fitting_basis(
    records: Records, elements: Array, shells: list[Shell], sets: list[_OrbitalSet], lattice: Array | None
) -> tuple[Basis, Array, Array, tuple[str, ...]]:
    """The basis, the transform to it, the overlap of the file's functions, and remarks.

    An optimisation may store many geometries. The orbitals' own is the one that makes them orthonormal.
    """
    best = None
    least = np.inf
    orthonormal = 1e-5  # eight digits give 1e-7; one step of an optimisation gives more than this
    for coordinates in records.nearest("Current cartesian coordinates"):
        if len(coordinates) != 3 * len(elements):
            continue
        positions, remarks = joined(coordinates.reshape(-1, 3), lattice, records.name)
        basis, transform = to_pyscf(elements, positions, shells)
        overlap = transform.T @ basis.mole().intor_symmetric("int1e_ovlp") @ transform
        for scale in cartesian_scales(shells)[: 4 if basis.cartesian else 1]:
            scaled = overlap * scale * scale[:, None]
            errors = (orthonormality_error(s.coefficients[..., s.occupations > 0], scaled) for s in sets)
            error = max(errors, default=0)
            if best is None or error < least / 2:  # else the earlier, likelier reading stays
                best = (basis, transform.multiply(scale).tocsr(), scaled, remarks)
                least = error
            if least < orthonormal:
                return best
    if best is None:
        raise InputError(f"{records.name} is damaged: its atoms and coordinates differ in number.")
    doubt = (
        f"The orbitals in {records.name} are not orthonormal (off by {least:.1g}): they may belong to "
        "another geometry or convention."
    )
    not_orthonormal = 5e-3  # beyond what rounding explains, even with few digits
    return (*best[:3], (*best[3], doubt)) if least > not_orthonormal else best


def _stored(records: Records, method: str, size: int) -> Array | None:
    """The total density of a method, if it is one triangle of numbers."""
    label = f"Total {method} Density"
    if label not in records or len(values := records.last(label)) != size * (size + 1) // 2:
        return None
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = values
    return matrix + np.tril(matrix, -1).T


def _reference_density(
    records: Records, sets: list[_OrbitalSet], overlap: Array, electrons: int
) -> tuple[Array, str]:
    """The filled orbitals' density, unless the file shows that they are not simply filled from the bottom.

    Natural orbitals come with occupations in place of energies, or with their density under the SCF label.
    """
    stored = _stored(records, "SCF", len(overlap))
    overshoot = 0.5  # a relaxed density's occupations leave [0, 2] by less than this
    count_limit = 1e-3  # electrons by which a stored density, or a list of occupations, may be off
    for listed in sets, sets[:1]:
        values = np.concatenate([[0], *(s.energies for s in listed)])
        counted = abs(values.sum() - electrons) < count_limit * electrons
        if counted and np.abs(values - 1).max() < 1 + overshoot:
            return np.sum([s.matrix(s.energies) for s in listed], 0), "natural orbitals"
    filled = np.sum([s.matrix(s.occupations) for s in sets], 0)
    same = 1e-4  # occupations that differ by less are those of one SCF, at two of its iterations
    if stored is not None and abs(np.vdot(stored, overlap) - electrons) < count_limit:
        levels, vectors = np.linalg.eigh(overlap)
        root = vectors * np.sqrt(np.maximum(levels, 0))
        possible = np.abs(np.linalg.eigvalsh(root.T @ stored @ root) - 1).max() < 1 + overshoot
        if possible and np.linalg.norm(root.T @ (stored - filled) @ root) > same:
            return stored, "stored density matrix"
    if not sets:
        raise InputError(f"{records.name} is truncated or holds no wavefunction: it lacks '{_ORBITALS}'.")
    return filled, "orbitals"


def _density(
    records: Records, sets: list[_OrbitalSet], overlap: Array, electrons: int
) -> tuple[Array, str, str]:
    """The best density of the file, its source, and a remark or ""."""
    name = records.name
    methods = [m[1] for label in records.current if (m := re.fullmatch("total (.+) density", label))]
    for method in sorted(methods, key=lambda method: _RANKS.get(method, 0))[::-1]:
        if _NO_STATE.search(method):
            continue
        if (matrix := _stored(records, method, len(overlap))) is None:
            raise InputError(f"The {method.upper()} density in {name} does not belong to its basis set.")
        if matrix.any():
            excited = method == "ci" and re.search(r"\bTD|CIS(?![A-Z])", records.job)
            remark = f"The density taken from {name} is that of the excited state." if excited else ""
            return matrix, f"{method.upper()} density matrix", remark
    matrix, source = _reference_density(records, sets, overlap, electrons)
    unmet = source == "orbitals" and re.search(r"MP[2-5]|CC[SD]|CIS?D|CAS", records.job)
    remark = f"{name} stores no correlated density, so its SCF density is used." if unmet else ""
    return matrix, source, remark


def _wavefunction(records: Records, lattice: Array | None) -> Wavefunction:
    elements = records.before("Atomic numbers")
    charges = records.before("Nuclear charges") if "Nuclear charges" in records else elements
    counts = np.concatenate([records.before(f"Number of {spin} electrons") for spin in ("alpha", "beta")])
    if len(charges) != len(elements) or len(counts) != 2 or counts.min() < 0 or not counts.any():
        raise InputError(f"{records.name} is damaged: its nuclear charges or electron counts are impossible.")
    alpha, beta = whole_numbers(counts, f"The electron counts in {records.name}").tolist()
    shells = _shells(records)
    sets = _orbitals(records, sum(len(shell.labels) for shell in shells), alpha, beta)
    elements = np.where(charges == 0, 0, elements)
    basis, transform, overlap, remarks = _fitting_basis(records, elements, shells, sets, lattice)
    matrix, source, remark = _density(records, sets, overlap, alpha + beta)
    remarks += tuple(filter(None, [remark, records.remark()]))
    matrix = transform @ (transform @ matrix).T
    return Wavefunction(basis, matrix, source, charges, alpha + beta, lattice=lattice, remarks=remarks)


def parse_fchk(text: str, name: str) -> Wavefunction:
    """The correlated density, under whichever method's name, and else that of the last orbitals."""
    records = Records(text, name, _ORBITALS)
    lattice = None
    if "Translation vectors" in records:
        lattice = lattice_vectors(records.before("Translation vectors"), name)
    try:
        with np.errstate(all="ignore"):
            return _wavefunction(records, lattice)
    except np.linalg.LinAlgError as error:
        raise InputError(f"{name} is damaged: its numbers are out of range.") from error
    except InputError as error:
        if lattice is None:
            raise
        raise InputError(f"{name} holds a periodic system that is not one molecule. {error}") from error
