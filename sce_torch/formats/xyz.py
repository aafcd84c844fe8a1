"""Geometries: XYZ files, plain or extended, and strings such as "O 0 0 0; H 0 0.76 0.59"."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.cell import lattice_vectors
from sce_torch.formats.numbers import LENGTHS, number
from sce_torch.formats.text import read_text
from sce_torch.formats.xyz_comment import (
    Columns,
    Stated,
    comment_entry,
    declared_columns,
    geometry_lines,
    hint,
    is_pair,
    length_unit,
    statements,
)

LONGEST_COMMENT = 10_000  # characters that are searched

_TABLE = """X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se
Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs
Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"""
ELEMENTS = tuple(_TABLE.split())
_NUMBERS = {symbol: z for z, symbol in enumerate(ELEMENTS) if z} | {"D": 1, "T": 1}
_GHOST = re.compile(r"(?i)\s*(?:@|ghost|gh[(\s_:-]|(?:bq|xx?|da)(?![a-z])|[a-z]{1,2}[0-9]*(?:-bq|\s*:))")
_Z_MATRIX = re.compile(r"\s*[A-Za-z]\w*[\s,]+(?:1|[A-Za-z]\w*)[\s,]+[\w.+-]+\s*")  # its second atom
_COUNT = re.compile(r"(?i)\s*([0-9]{1,9})[\s,;]*(atoms?|bohr|au|ang|angstroms?)?\s*(?:[#!].*)?")
_VECTOR = re.compile(r"(?i)\s*(?:tv|vec(?:tor)?[1-3]|lattice_vector)\s")  # Gaussian, ASE, Open Babel, aims

PlacedLine = tuple[str, str]  # where it stands, and its text
_ITEM = re.compile(r"[^\s,\[\]]+")
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


@dataclass(frozen=True)
class Geometry:
    atomic_numbers: tuple[int, ...]
    positions: Array  # (A, 3) in bohr
    unit: str  # that they were read in
    stated_unit: str | None = None  # that the text names
    stated: tuple[Stated, ...] = ()  # of the charge and the spin
    lattice: Array | None = None  # (k, 3) in bohr, along the periodic directions
    comment: str = ""
    remarks: tuple[str, ...] = ()


def atomic_number(label: str) -> int:
    """Of "O", "o", "O1" or "8"; 0 where the label names no element."""
    if re.fullmatch("[0-9]{1,3}", label):
        return int(label) if int(label) < len(ELEMENTS) else 0
    match = re.fullmatch("([A-Za-z]{1,2})(?:[_@-]?[0-9]+)?", label)
    return _NUMBERS.get(match[1].title(), 0) if match else 0


def _words(line: str) -> list[str]:
    line = line.partition("#")[0].replace(";", " ").replace('"', " ")
    words = line.split()
    if len(words) < 4 or any(word.endswith(",") or word.startswith(",") for word in words):
        return line.replace(",", " ").split()
    return words


def _value(word: str) -> float | None:
    value = number(word.replace(",", "."))
    return value if value is not None and abs(value) < 1e6 else None


def _position(words: list[str], first: int = 1) -> list[float] | None:
    values = [value for word in words[first : first + 3] if (value := _value(word)) is not None]
    return values if len(values) == 3 else None


def _is_atom(line: str) -> bool:
    words = _words(line)
    return bool(_position(words) and (atomic_number(words[0]) or _GHOST.match(line)))


def _refuse_other_notations(lines: list[PlacedLine]) -> None:
    if len(lines) > 1 and len(_words(lines[0][1])) == 1 and _Z_MATRIX.fullmatch(lines[1][1]):
        raise InputError(f"{lines[1][0]} is a row of a Z-matrix, which is not read: give x, y and z.")
    for where, line in lines:
        if (_GHOST.match(line) and _position(_words(line)[-3:], 0)) or "VIRTUAL" in line:
            raise InputError(
                f"{where} is a ghost or dummy atom, which a config cannot hold: leave it out, or run "
                "PySCF yourself and call densities.from_pyscf."
            )


def _undeclared_columns(rows: list[list[str]], source: str) -> Columns:
    """x follows the element, unless a column of nuclear charges stands between, as in GAMESS."""
    if not rows or not all(_position(row, 2) and _value(row[1]) is not None for row in rows):
        return Columns()
    z = np.array([atomic_number(row[0]) for row in rows])
    second = np.array([_value(row[1]) for row in rows])
    if (second == z).all():
        return Columns(x=2)
    whole = all(re.fullmatch(r"[+-]?[0-9]+", row[1]) for row in rows)
    counting = [str(k + 1) for k in range(len(rows))]
    numbered = len(rows) > 1 and counting in ([row[0] for row in rows], [row[1] for row in rows])
    flags = whole and all(re.search("[.,]", word) for row in rows for word in row[2:5])
    masses = np.where(z == 1, abs(second - 1.008) < 1e-3, (1.9 * z < second) & (second < 2.7 * z)).all()
    if flags or masses or (whole and numbered):
        raise InputError(
            f"{source} seems to have a column of indices, flags or masses before x: remove it, or declare "
            "the columns on the comment line, as in Properties=species:S:1:id:I:1:pos:R:3."
        )
    return Columns()


def _atom(line: PlacedLine, columns: Columns, alone: bool) -> tuple[int, list[float]]:
    where, text = line
    words = _words(text)
    if alone and len(words) == 1 and (z := atomic_number(words[0])):
        return z, [0.0, 0.0, 0.0]
    position = _position(words, columns.x)
    if position is None or len(words) <= columns.element or columns.width not in (None, len(words)):
        declared = columns.width not in (None, 4)
        form = f"the {columns.width} columns of Properties" if declared else "an element and three numbers"
        raise InputError(f"{where} must be {form}, not {text.strip()[:60]!r}.")
    if not (z := atomic_number(words[columns.element])):
        raise InputError(f"{where} names no element: {words[columns.element][:20]!r}.")
    return z, position


def _geometry(lines: list[PlacedLine], columns: Columns, unit: str, source: str) -> Geometry:
    atoms = [_atom(line, columns, len(lines) == 1) for line in lines]
    if not 1 <= len(atoms) <= limits.CENTRES:
        raise InputError(f"{source} must hold from 1 to {limits.CENTRES} atoms, not {len(atoms)}.")
    positions = np.array([position for _, position in atoms]) * LENGTHS[unit]
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1) + np.eye(len(atoms))
    if distance.min() < 1e-3:
        first, second = np.argwhere(distance < 1e-3)[0] + 1
        raise InputError(f"{source} puts atoms {first} and {second} in the same place.")
    return Geometry(tuple(z for z, _ in atoms), positions, unit)


def parse_geometry(text: str, unit: str) -> Geometry:
    """Atoms separated by semicolons or new lines, perhaps after a charge and a multiplicity ("0 1")."""
    rows = geometry_lines(text)
    stated = statements(rows.pop(0), "the geometry's first line") if rows and is_pair(rows[0]) else []
    lines = [(f"Atom {k} of the geometry", row) for k, row in enumerate(rows, 1)]
    _refuse_other_notations(lines)
    for row in rows:
        if row.strip() == "--" or is_pair(row):
            raise InputError(
                "The geometry has fragments, or a charge and multiplicity among its atoms: list the atoms "
                "alone, and state density.charge and density.spin."
            )
        if length_unit(row):
            raise InputError(f"The geometry has a line {row.strip()[:60]!r}: state density.unit instead.")
    if len(rows) > 2 and rows[0].strip() in (str(len(rows) - 1), str(len(rows) - 2)):
        raise InputError("The geometry begins with a count, as an XYZ file does: name that as density.xyz.")
    return replace(_geometry(lines, Columns(width=4), unit, "The geometry"), stated=tuple(stated))


def _below_the_atoms(lines: list[PlacedLine], count: int, path: Path) -> list[Stated]:
    """Such lines may hold anything, as QM9's frequencies and names, but no more atoms."""
    more = [k for k, (_, text) in enumerate(lines) if _is_atom(text)]
    if more and any(_COUNT.fullmatch(text) for _, text in lines[: more[0]]):
        raise InputError(f"{path} holds several geometries, and one lacks its count or some of its atoms.")
    # A row of bonds, "1 2 1.0 3", may look like hydrogen.
    if any(k == 0 or not lines[k][1].split()[0].isdigit() for k in more):
        raise InputError(f"{path} announces {count} atoms, but {count + len(more)} follow its comment line.")
    words = _words(lines[0][1]) if lines else []
    if len(words) > 2 and atomic_number(words[0]) and _value(words[1]) is not None:
        raise InputError(f"{path} announces {count} atoms, but {lines[0][1].strip()[:60]!r} follows them.")
    stated = []
    for where, text in lines:
        if re.match(r"(?i)\s*\$(periodic|lattice|cell)", text):
            raise InputError(f"{where} declares a periodic cell: give it as Lattice= on the comment line.")
        text = text.replace("$spin", "$uhf")[:LONGEST_COMMENT]  # xtb's counts unpaired electrons
        stated += statements(text, "a line below the atoms", bare=len(lines) == 1 and is_pair(text))
    return stated


def _summed(lines: list[PlacedLine], columns: Columns) -> list[Stated]:
    """ASE keeps the charge and the spin of a calculation as shares of each atom."""
    stated = []
    for key, name, column in columns.totals:
        total = sum(_value(_words(text)[column]) or 0 for _, text in lines)
        if round(total) and abs(total - round(total)) < 0.01:
            value = round(total) if key == "charge" else abs(round(total))
            stated.append(Stated(key, Fraction(value), f"the column {name}"))
    return stated


def _lattice(comment: str, listed: list[float], length: float, name: str) -> Array | None:
    """The periodic vectors (k, 3) in bohr, of `Lattice` or else those `listed` below the atoms.

    `length` is the file's unit in bohr.
    """
    values = np.array(listed)
    if (entry := comment_entry(comment, "lattice")) is not None:
        values = np.array([number(word) for word in _ITEM.findall(entry)], dtype=float)
        values = np.diag(values).ravel() if len(values) == 3 else values
        if len(values) != 9:
            raise InputError(f"The Lattice of {name} must be the nine numbers of a periodic cell, in quotes.")
    if len(values) == 9 and (entry := comment_entry(comment, "pbc")) is not None:
        flags = [_FLAGS.get(word.lower()) for word in _ITEM.findall(entry)]
        if None in flags or len(flags) not in (1, 3):
            raise InputError(f'The pbc of {name} must be three flags, such as "T T F".')
        values = (values.reshape(3, 3) * np.array(flags)[:, None]).ravel()
    return lattice_vectors(values * length, name)


def _frame(texts: list[str], offset: int, path: Path, unit: str | None, usual_unit: str) -> Geometry:
    """From the lines of a file that begin at `offset`. Count and comment may be left out."""
    rows = {k: text for k, text in enumerate(texts) if text.strip(" \t\xa0,;") and text.lstrip()[0] != "#"}
    first = min(rows, default=0)
    header = _COUNT.fullmatch(rows.get(first, ""))
    comment = " ".join(text for text in texts[:first] if text.strip())
    if header:
        del rows[first]
        # With one atom too few, what stands in the comment's place is the first of them.
        if not (_is_atom(rows.get(first + 1, "")) and sum(map(_is_atom, rows.values())) == int(header[1])):
            comment = " ".join([*texts[first + 1 : first + 2], comment]).strip()
            rows.pop(first + 1, None)
    comment = comment[:LONGEST_COMMENT]
    stated = statements(comment, "the comment line")
    lines = [(f"Line {offset + k + 1} of {path}", text) for k, text in rows.items()]
    if lines and is_pair(lines[0][1]):
        stated += statements(lines.pop(0)[1], "the line above the atoms")
    vectors = [_position(_words(text)) or [np.nan] for _, text in lines if _VECTOR.match(text)]
    count = int(header[1]) if header else len(lines)
    count -= len(vectors) if len(lines) == count else 0  # Gaussian counts them as atoms
    lines = [line for line in lines if not _VECTOR.match(line[1])]
    atoms = lines[:count]
    _refuse_other_notations(atoms)
    if len(atoms) < count:
        raise InputError(f"{path} announces {count} atoms, but {len(atoms)} follow its comment line.")
    declared = declared_columns(comment, str(path))
    columns = declared or _undeclared_columns([_words(text) for _, text in atoms], str(path))
    stated_unit = length_unit(comment) or (length_unit(f"unit={header[2]}") if header else None)
    unit = unit or stated_unit or usual_unit
    geometry = _geometry(atoms, columns, unit, str(path))
    stated += _below_the_atoms(lines[count:], count, path) + _summed(atoms, columns)
    lattice = _lattice(comment, [x for row in vectors for x in row], LENGTHS[unit], str(path))
    remarks = []
    if not declared and columns.x == 2:
        remarks.append(f"The second column of {path} is taken as the nuclear charge, and the third as x.")
    knows_cell = any(comment_entry(comment, key) is not None for key in ("lattice", "pbc"))
    if lattice is None and not knows_cell and (word := hint(comment, "cell")):
        remarks.append(f"The comment of {path} says {word!r}, but no cell is read: the atoms stand alone.")
    return replace(
        geometry,
        stated_unit=stated_unit,
        stated=tuple(stated),
        lattice=lattice,
        comment=comment,
        remarks=tuple(remarks),
    )


def _frame_starts(texts: list[str]) -> list[int]:
    """The first line of each geometry: one with a count, which atoms follow."""
    starts = []
    k = 0
    while k < len(texts):
        header = _COUNT.fullmatch(texts[k])
        if header and any(_is_atom(text) or _position(_words(text)[-3:], 0) for text in texts[k + 1 : k + 3]):
            starts.append(k)
            k += int(header[1])
        k += 1
    if starts and any(map(_is_atom, texts[: starts[0]])):  # atoms without a count come first
        return [0]
    return [0, *starts[1:]]


def read_frames(path: Path, unit: str | None = None) -> list[Geometry]:
    """The geometries of one molecule, in `unit`, else in the file's, else in angstrom.

    A frame that names no unit, or no charge or spin, has those of the first.
    """
    texts = read_text(path, limits.XYZ_BYTES).split("\n")
    frames: list[Geometry] = []
    for start, end in pairwise([*_frame_starts(texts), len(texts)]):
        frame = _frame(texts[start:end], start, path, unit, frames[0].unit if frames else "angstrom")
        first = frames[0] if frames else frame
        if frame.atomic_numbers != first.atomic_numbers:
            raise InputError(
                f"{path} holds several geometries, but frame {len(frames) + 1} has different atoms from the "
                "first, or has them in another order: save each molecule in a file of its own."
            )
        stated_unit = frame.stated_unit or first.stated_unit
        frames.append(replace(frame, stated=frame.stated or first.stated, stated_unit=stated_unit))
    return frames
