"""The sections of a Molden file, each as it is written."""

import re
from dataclasses import dataclass

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.basis import CARTESIAN_LABELS, Shell, pure_labels
from sce_torch.formats.cell import lattice_vectors
from sce_torch.formats.numbers import LENGTHS, number, numbers
from sce_torch.formats.xyz import atomic_number

_LETTERS = "spdfgh"
_G_LABELS = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"
_GHOST = re.compile(r"^(bq|gh|x(?![a-z])|@)|[-_](bq|ghost)|:$")
_BOHR = re.compile(r"au|a\.u|bohr")


@dataclass(frozen=True)
class Orbital:
    occupation: float
    spin: str  # "alpha" or "beta"
    energy: float  # 0 where none is given
    indices: Array  # of its coefficients, from 1; zeros may be left out
    values: Array


def last_calculation(text: str, name: str) -> tuple[dict[str, str], bool]:
    """The sections that go with the last orbitals, by tag, and whether there are orbitals of another system.

    Orbitals belong to the last geometry and basis set before them, or else to the first after them.
    """
    parts = re.split(r"(?m)^[ \t]*\[([^\]\n]{1,40})\]", text.lower())
    listed = [(tag.strip(), body) for tag, body in zip(parts[1::2], parts[2::2])]
    sections = dict(reversed(listed))
    if "sto" in sections and "gto" not in sections:
        raise InputError(f"{name} uses Slater orbitals, which cannot be read: write the density as a cube.")
    for tag in ("Atoms", "GTO", "MO"):
        if tag.lower() not in sections:
            raise InputError(f"{name} holds no wavefunction: it has no [{tag}] section.")
    last = max(k for k, (tag, _) in enumerate(listed) if tag == "mo")
    orbitals: list[str] = []
    several = False
    for tag, body in listed[: last + 1]:
        if tag == "mo":
            orbitals.append(body)
        elif tag in ("atoms", "gto") and orbitals and body.split() != sections[tag].split():
            orbitals = []
            several = True
        sections[tag] = body
    return sections | {"mo": "\n".join(orbitals)}, several


def shell_labels(momentum: int, pure: bool) -> tuple[str, ...]:
    if momentum < 2 or not (pure or momentum == 5):  # the format has no Cartesian h
        return (*CARTESIAN_LABELS, tuple(_G_LABELS.split()))[momentum]
    return pure_labels(momentum)


def read_atoms(section: str, name: str) -> tuple[Array, Array, Array]:
    """Atomic numbers, nuclear charges and positions."""
    heading, *lines = section.split("\n")
    if not ("ang" in heading or _BOHR.search(heading)):
        raise InputError(f"{name} gives no unit after [Atoms]: write AU or Angs there.")
    rows = []
    for words in filter(None, map(str.split, lines)):
        values = numbers(" ".join(words[2:]), f"[Atoms] in {name}")
        if len(values) != 4:
            raise InputError(f"{name} has a damaged atom: {' '.join(words)[:60]!r}.")
        charge = 0 if _GHOST.search(words[0]) else values[0]
        rows.append([max(atomic_number(words[0]), charge) if charge else 0, charge, *values[1:]])
    table = np.array(rows).reshape(-1, 5)
    return table[:, 0], table[:, 1], table[:, 2:] * LENGTHS["angstrom" if "ang" in heading else "bohr"]


def valence_charges(sections: dict[str, str], elements: Array, charges: Array) -> Array:
    """The nuclear charges less the cores that [Core], [Pseudo] or [Nval] declare, by atom or by element."""
    valence = elements.copy()
    for tag in ("core", "pseudo", "nval"):
        for line in sections.get(tag, "").split("\n"):
            words = line.replace(":", " ").split()
            if len(words) not in (2, 3) or (value := number(words[-1])) is None:
                continue
            if (index := number(words[-2])) is None:
                atoms = elements == atomic_number(words[-2])
            else:
                atoms = np.arange(len(elements)) + 1 == index
            valence[atoms] = elements[atoms] - value if tag == "core" else value
    return np.minimum(charges, np.maximum(valence, 0))


def read_cell(section: str, name: str) -> Array | None:
    """Three vectors, or three lengths and three angles; in angstrom unless the heading says otherwise."""
    heading, _, body = section.partition("\n")
    values = np.array([value for word in body.split() if (value := number(word)) is not None])
    if len(values) == 6 and (values > 0).all():
        a, b, c = values[:3]
        alpha, beta, gamma = np.cos(np.radians(values[3:]))
        cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
        if np.linalg.det(cosines) > 1e-9:
            values = (np.linalg.cholesky(cosines) * np.array([[a], [b], [c]])).ravel()
    return lattice_vectors(values * LENGTHS["bohr" if _BOHR.search(heading) else "angstrom"], name)


def read_shells(section: str, name: str) -> list[Shell]:
    """With pure labels. An sp shell becomes two."""
    rows = filter(None, map(str.split, section.split("\n")[1:]))
    shells = []
    atom = -1
    for words in rows:
        if re.fullmatch("[0-9]{1,6}( [0-9]+)?", " ".join(words)):
            atom = int(words[0]) - 1
            continue
        if not re.fullmatch(r"([spdfgh]|sp) [0-9]{1,3}( \S+)*", " ".join(words)):
            raise InputError(f"{name} has a damaged shell, or one above h: {' '.join(words)[:60]!r}.")
        count = int(words[1])
        width = 1 + len(words[0])
        table = numbers(" ".join(" ".join(next(rows, [])) for _ in range(count)), f"[GTO] in {name}")
        if not 0 < len(table) == count * width:
            raise InputError(f"{name} has a shell that lacks some of its {count} primitives.")
        scale = (number(words[2]) if len(words) > 2 else 1) or 1
        exponents = table[::width] * scale * scale
        for column, momentum in enumerate(map(_LETTERS.index, words[0]), 1):
            labels = shell_labels(momentum, True)
            shells.append(Shell(atom, momentum, labels, exponents, table[column::width]))
    if not shells:
        raise InputError(f"{name} holds no basis set: its [GTO] section is empty.")
    return shells


def read_orbitals(section: str, name: str) -> list[Orbital]:
    orbitals: list[Orbital] = []
    blocks = re.split(r"(?m)((?:^[^=\n]*=.*\n(?:[ \t]*\n)*)+)", section + "\n")
    for heading, body in zip(blocks[1::2], blocks[2::2]):
        keys = dict(re.findall(r"(occup|spin|ene)[a-z]*[ \t]*=[ \t]*(\S+)", heading))
        occupation = number(keys.get("occup", ""))
        pairs = numbers(body, f"[MO] in {name}")
        if occupation == 0 and not len(pairs):
            continue
        if occupation is None or not len(pairs) or len(pairs) % 2 or pairs[::2].min() < 1:
            raise InputError(f"{name} is truncated or damaged at orbital {len(orbitals) + 1}.")
        spin = "beta" if keys.get("spin", "").startswith("b") else "alpha"
        orbitals.append(Orbital(occupation, spin, number(keys.get("ene", "")) or 0, pairs[::2], pairs[1::2]))
    if not any(orbital.occupation for orbital in orbitals):
        raise InputError(f"{name} holds no electrons: it has no occupied orbital.")
    return orbitals
