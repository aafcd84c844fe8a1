"""Molden files. Programs normalise them in different ways; the orbitals' norms tell which."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.basis import Basis, Wavefunction
from sce_torch.formats.numbers import LENGTHS, number, numbers
from sce_torch.formats.shells import Shell, monomial_norm, odd_factorial, to_pyscf
from sce_torch.formats.xyz import atomic_number

NORM_LIMIT = 2e-3  # of an occupied orbital's error; coefficients with few digits reach a tenth of it
_LETTERS = "spdfgh"
_PURE_FLAGS = {"5d": (2, 3), "5d7f": (2, 3), "5d10f": (2,), "7f": (3,), "9g": (4,)}
_CARTESIAN = (
    "1",
    "x y z",
    "xx yy zz xy xz yz",
    "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
    "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz",
)
_ORCA_MONOMIALS = ("1", "x", "xy", "xyz", "xxyz", "xxxxx")  # whose norm ORCA puts in the coefficients


def _labels(momentum: int, pure: bool) -> tuple[str, ...]:
    if momentum < 2 or not (pure or momentum == 5):  # the format has no Cartesian h
        return tuple(_CARTESIAN[momentum].split())
    return ("c0", *(f"{part}{m}" for m in range(1, momentum + 1) for part in "cs"))


def _atoms(section: str, name: str) -> tuple[Array, Array, Array]:
    """Atomic numbers, nuclear charges and positions."""
    heading, *lines = section.split("\n")
    if not (unit := re.search("angs|au|a.u|bohr", heading)):
        raise InputError(f"{name} gives no unit after [Atoms]: write AU or Angs there.")
    rows = []
    for words in filter(None, map(str.split, lines)):
        values = numbers(" ".join(words[2:]), f"[Atoms] in {name}")
        if len(values) != 4:
            raise InputError(f"{name} has a damaged atom: {' '.join(words)[:60]!r}.")
        rows.append([max(atomic_number(words[0]), values[0]) if values[0] else 0, *values])
    table = np.array(rows).reshape(-1, 5)
    return table[:, 0], table[:, 1], table[:, 2:] * LENGTHS["angstrom" if unit[0] == "angs" else "bohr"]


def _shells(section: str, name: str) -> list[Shell]:
    """With pure labels. An sp shell becomes two."""
    rows = filter(None, map(str.split, section.split("\n")[1:]))
    shells, atom = [], -1
    for words in rows:
        if re.fullmatch("[0-9]{1,6}( [0-9]+)?", " ".join(words)):
            atom = int(words[0]) - 1
            continue
        if not re.fullmatch(r"([spdfgh]|sp) [0-9]{1,3}( \S+)*", " ".join(words)):
            raise InputError(f"{name} has a damaged shell, or one above h: {' '.join(words)[:60]!r}.")
        count, width = int(words[1]), 1 + len(words[0])
        table = numbers(" ".join(" ".join(next(rows, [])) for _ in range(count)), f"[GTO] in {name}")
        if not 0 < len(table) == count * width:
            raise InputError(f"{name} has a shell that lacks some of its {count} primitives.")
        scale = (number(words[2]) if len(words) > 2 else 1) or 1
        for column, momentum in enumerate(map(_LETTERS.index, words[0]), 1):
            exponents = table[::width] * scale * scale
            shells.append(Shell(atom, momentum, _labels(momentum, True), exponents, table[column::width]))
    if not shells:
        raise InputError(f"{name} holds no basis set: its [GTO] section is empty.")
    return shells


def _orbitals(section: str, name: str) -> list[tuple[float, Array, Array]]:
    """Each orbital's occupation, and the indices and values of its coefficients; zeros may be left out."""
    orbitals: list[tuple[float, Array, Array]] = []
    blocks = re.split(r"(?m)((?:^[^=\n]*=.*\n(?:[ \t]*\n)*)+)", section + "\n")
    for keys, body in zip(blocks[1::2], blocks[2::2]):
        stated = re.findall(r"occup\s*=\s*(\S+)", keys)
        occupation, pairs = number(stated[0]) if stated else None, numbers(body, f"[MO] in {name}")
        if occupation == 0 and not len(pairs):
            continue
        if occupation is None or not len(pairs) or len(pairs) % 2 or pairs[::2].min() < 1:
            raise InputError(f"{name} is truncated or damaged at orbital {len(orbitals) + 1}.")
        orbitals.append((occupation, pairs[::2], pairs[1::2]))
    if not any(occupation for occupation, _, _ in orbitals):
        raise InputError(f"{name} holds no electrons: it has no occupied orbital.")
    return orbitals


def _normalised(shell: Shell) -> Shell:
    a, c = shell.exponents, shell.coefficients
    overlap = (2 * np.sqrt(a * a[:, None]) / (a + a[:, None])) ** (shell.momentum + 1.5)
    return replace(shell, coefficients=c / np.sqrt(c @ overlap @ c + 1e-300))


def _unfolded(shell: Shell) -> Shell:
    """For coefficients that multiply bare primitives."""
    norms = (2 * shell.exponents / math.pi) ** 0.75 * (4 * shell.exponents) ** (shell.momentum / 2)
    return replace(
        shell, coefficients=shell.coefficients * monomial_norm(_ORCA_MONOMIALS[shell.momentum]) / norms
    )


def _orca(shell: Shell) -> Shell:
    labels = tuple("-" + label if label[1:] in ("3", "4") else label for label in shell.labels)
    return replace(_unfolded(shell), labels=labels)


def _readings(
    elements: Array, positions: Array, shells: list[Shell], orbitals: Array
) -> Iterator[tuple[Basis, Array, Array]]:
    """The basis, the orbitals and the errors of their norms, under each convention in use."""
    functions = [(s.momentum, label) for s in shells for label in s.labels]
    own = np.array([monomial_norm(label) for _, label in functions])
    axial = np.sqrt([1 if label[0] in "cs" else odd_factorial(momentum) for momentum, label in functions])
    scales = np.ones(len(own)), axial, own, own / axial  # Cartesian: standard, Turbomole, CFOUR, old PSI4
    for convention in (lambda s: s, _orca, _normalised, lambda s: _normalised(_unfolded(s))):
        basis, transform = to_pyscf(elements, positions, [convention(shell) for shell in shells])
        overlap = basis.mole().intor_symmetric("int1e_ovlp")
        for scale in scales[: (4 if convention is _normalised else 3) if basis.cartesian else 1]:
            columns = transform @ (orbitals * scale[:, None])
            yield basis, columns, np.nan_to_num(np.abs((overlap @ columns * columns).sum(0) - 1), nan=1.0)


def parse_molden(text: str, name: str) -> Wavefunction:
    parts = re.split(r"(?m)^[ \t]*\[([^\]\n]{1,40})\]", text.lower())
    sections: dict[str, str] = {}
    for tag, body in zip(parts[1::2], parts[2::2]):
        if tag in ("atoms", "gto") and sections.get(tag, body).split() != body.split():
            raise InputError(f"{name} holds several molecules: save the one you want in a file of its own.")
        sections[tag] = sections.get(tag, "") + body if tag == "mo" else body
    if "sto" in sections and "gto" not in sections:
        raise InputError(f"{name} uses Slater orbitals, which cannot be read: write the density as a cube.")
    for tag in ("Atoms", "GTO", "MO"):
        if tag.lower() not in sections:
            raise InputError(f"{name} holds no wavefunction: it has no [{tag}] section.")
    elements, charges, positions = _atoms(sections["atoms"], name)
    shells, rows = _shells(sections["gto"], name), _orbitals(sections["mo"], name)
    # Some programs write pure functions without saying so, but then they write every coefficient.
    if any(not len(index) == index.max() == sum(len(s.labels) for s in shells) for _, index, _ in rows):
        pure = {momentum for tag in sections for momentum in _PURE_FLAGS.get(tag, ())}
        shells = [replace(shell, labels=_labels(shell.momentum, shell.momentum in pure)) for shell in shells]
    size, highest = sum(len(shell.labels) for shell in shells), max(index.max() for _, index, _ in rows)
    if size > limits.BASIS_FUNCTIONS or len(rows) > 2 * limits.BASIS_FUNCTIONS:
        raise InputError(f"{name} is above the limit of {limits.BASIS_FUNCTIONS} basis functions.")
    if highest > size:
        raise InputError(f"{name} has {highest:.0f} coefficients in an orbital, for {size} basis functions.")
    occupations, orbitals = np.array([row[0] for row in rows]), np.zeros((size, len(rows)))
    for column, (_, index, values) in enumerate(rows):
        orbitals[index.astype(int) - 1, column] = values

    with np.errstate(all="ignore"):
        # Virtual orbitals suffer most from rounding, so they only choose among readings that fit.
        best, least = None, math.inf
        for basis, columns, errors in _readings(elements, positions, shells, orbitals):
            if (errors * np.abs(occupations).clip(max=1)).max() < NORM_LIMIT and errors.mean() < least / 2:
                best, least = (basis, columns * occupations @ columns.T), errors.mean()
            if best is not None and errors.max() < 1e-4:
                break
    if best is None:
        raise InputError(
            f"The orbitals in {name} are not normalised in any known convention: it is truncated or "
            "damaged, or its program needs a setting (for NWChem, molden_norm janpa)."
        )
    declared = re.search(r":\s*[1-9]", sections.get("core", "")) or (charges < elements).any()
    return Wavefunction(*best, "orbitals", valence_only=bool(declared))
