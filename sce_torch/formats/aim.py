"""AIM wavefunctions, wfn and wfx: occupied orbitals over a list of Cartesian primitives.

Programs disagree on the order of the primitives and on which sections to write, so only what
defines the density is read, in any order.
"""

import math
import re
from dataclasses import replace

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.basis import Basis, Wavefunction, cartesian_powers, whole_numbers
from sce_torch.formats.cell import joined, lattice_vectors
from sce_torch.formats.numbers import number, numbers
from sce_torch.formats.xyz import atomic_number

_NAMES = """1 x y z xx yy zz xy xz yz xxx yyy zzz xxy xxz yyz xyy xzz yzz xyz
xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"""
_TYPES = [(name.count("x"), name.count("y"), name.count("z")) for name in _NAMES.split()]
_TYPES += sorted(cartesian_powers(5))
_LIBCINT_FACTORS = {0: math.sqrt(1 / (4 * math.pi)), 1: math.sqrt(3 / (4 * math.pi))}


def _assemble(
    name: str, atoms: Array, primitives: tuple[Array, Array, Array], occupations: Array, coefficients: Array
) -> Wavefunction:
    """`atoms` holds rows of atomic number, charge, x, y, z; `primitives` is centres, types and exponents."""
    centres, types = (
        whole_numbers(p, f"The primitives' centres and types in {name}") for p in primitives[:2]
    )
    exponents = primitives[2]
    count = len(centres)
    if count > limits.BASIS_FUNCTIONS or len(occupations) > 2 * limits.BASIS_FUNCTIONS:
        raise InputError(f"{name} is above the limit of {limits.BASIS_FUNCTIONS} primitives or orbitals.")
    if not 0 < count == len(types) == len(exponents) or not 0 < len(coefficients) == count * len(occupations):
        raise InputError(f"{name} is truncated or damaged: its primitives and orbitals differ in number.")
    if types.min() < 1 or types.max() > len(_TYPES) or exponents.min() < 1e-12 or exponents.max() > 1e14:
        raise InputError(f"{name} has a primitive of unknown type (above h), or an exponent out of range.")
    if max(np.abs(coefficients).max(), np.abs(occupations).max()) > 1e30:
        raise InputError(f"{name} has a coefficient or an occupation that is far too large.")
    starts: dict[tuple[int, int, float], int] = {}
    slots = []
    norms = []
    size = 0
    for centre, kind, exponent in zip(centres, types, exponents):
        momentum = sum(_TYPES[kind - 1])
        powers = cartesian_powers(momentum)
        shell = (centre - 1, momentum, exponent)
        if shell not in starts:
            starts[shell] = size
            size += len(powers)
        slots.append(starts[shell] + powers.index(_TYPES[kind - 1]))
        norms.append(exponent ** (momentum / 2 + 0.75))  # keeps the matrix well scaled
    basis = Basis(
        whole_numbers(np.where(atoms[:, 1] == 0, 0, atoms[:, 0]), f"The atomic numbers in {name}"),
        atoms[:, 2:],
        np.array([(atom, momentum, 1, 1) for atom, momentum, _ in starts]),
        np.array([exponent for _, _, exponent in starts]),
        np.array([a ** (m / 2 + 0.75) / _LIBCINT_FACTORS.get(m, 1) for _, m, a in starts]),
        cartesian=True,
    )
    orbitals = np.zeros((size, len(occupations)))
    np.add.at(orbitals, slots, (coefficients.reshape(-1, count) / norms).T)
    matrix = orbitals * occupations @ orbitals.T
    return Wavefunction(basis, matrix, "orbitals", atoms[:, 1], float(occupations.sum()), declared=False)


def _element(label: str) -> int:
    letters = re.sub("[^A-Za-z].*", "", label.strip())
    return atomic_number(letters[:2]) or atomic_number(letters[:1])


def parse_wfx(text: str, name: str) -> Wavefunction:
    """The core densities (EDF) that accompany a pseudopotential are left out: they are not orbitals."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    parts = re.split(r"<([^<>\n]{1,100})>", re.sub(r"(?i)<MO Number>[^<]*</MO Number>", "", text))
    sections = {tag.lower().replace(" ", ""): body for tag, body in zip(parts[1::2], parts[2::2])}

    def section(tag: str) -> Array:
        key = tag.lower().replace(" ", "")
        if key not in sections or f"/{key}" not in sections:
            raise InputError(f"{name} is truncated or damaged: it has no whole section <{tag}>.")
        return numbers(sections[key], f"<{tag}> in {name}")

    positions = section("Nuclear Cartesian Coordinates")
    charges = section("Nuclear Charges")
    elements = np.array([_element(label) for label in sections.get("nuclearnames", "").split()], dtype=float)
    if "atomicnumbers" in sections:  # with a pseudopotential, some programs write the reduced charge here
        stated = section("Atomic Numbers")
        elements = np.maximum(elements, stated) if len(elements) == len(stated) else stated
    if not 0 < len(positions) == 3 * len(charges) == 3 * len(elements):
        raise InputError(f"{name} is damaged: its nuclear names, charges and coordinates differ in number.")
    lattice = None
    if sections.get("translationvectors", "").strip():
        lattice = lattice_vectors(section("Translation Vectors"), name)
    positions, remarks = joined(positions.reshape(-1, 3), lattice, name)
    wavefunction = _assemble(
        name,
        np.column_stack([elements, charges, positions]),
        (section("Primitive Centers"), section("Primitive Types"), section("Primitive Exponents")),
        section("Molecular Orbital Occupation Numbers"),
        section("Molecular Orbital Primitive Coefficients"),
    )
    count = number(sections.get("numberofelectrons", "").strip())
    declared = count is not None and abs(count - (wavefunction.expected or 0)) < 0.5
    return replace(wavefunction, declared=declared, lattice=lattice, remarks=remarks)


def parse_wfn(text: str, name: str) -> Wavefunction:
    def lines(start: str) -> list[str]:
        return re.findall(rf"(?m)^ *{start}(.*)", text)

    def integers(start: str) -> Array:
        """Fields of three characters, which touch from 100 on."""
        words = [word for line in lines(start) for word in line.split()]
        fields = (
            word[max(k - 3, 0) : k]
            for word in words
            for k in range((len(word) - 1) % 3 + 1, len(word) + 1, 3)
        )
        return numbers(" ".join(fields), name)

    text, end, _ = text.partition("END DATA")
    counts = re.search(r"(\d{1,9}) +MOL ORBITALS +\d+ +PRIMITIVES +(\d{1,9}) +NUCLEI", text)
    if not end or not counts:
        raise InputError(f"{name} is truncated, or no wfn file: it lacks its line of counts or END DATA.")
    atoms = []
    for label, place, charge in re.findall(r"(?m)^(.{1,20})\(CENTRE *\d+\)(.{1,99})CHARGE *=(.*)", text):
        place = re.sub(r"(\.\d{8})(?=\d{3}\.)", r"\1 ", place)  # columns touch from 100 bohr on
        atoms.append([_element(label), *numbers(f"{charge} {place}", f"An atom of {name}")])
    orbitals = re.split(r"(?m)^ *MO.{1,60}OCC NO *= *([-+.\dDE]+).*", text)
    if (len(orbitals) // 2, len(atoms)) != (int(counts[1]), int(counts[2])) or {*map(len, atoms)} != {5}:
        raise InputError(f"{name} is damaged: it does not hold the orbitals and nuclei that it announces.")
    exponents = numbers(" ".join(lines("EXPONENTS")), name)
    return _assemble(
        name,
        np.array(atoms),
        (integers("CENTRE ASSIGNMENTS"), integers("TYPE ASSIGNMENTS"), exponents),
        numbers(" ".join(orbitals[1::2]), name),
        numbers(" ".join(orbitals[2::2]), name),
    )
