"""The molecule that a config describes: out of its cell, in a plausible unit, with its charge and spin."""

import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.config.densities import CHARGE_FILE, PyscfConfig, input_files
from sce_torch.densities.base import warn
from sce_torch.errors import InputError, require
from sce_torch.formats.cell import joined, translations
from sce_torch.formats.numbers import BOHR, LENGTHS
from sce_torch.formats.text import read_text
from sce_torch.formats.xyz import Geometry, parse_geometry, read_frames
from sce_torch.formats.xyz_comment import Stated, hint

_UNBOUND = {2, 10, 18, 36, 54, 86, 4, 12, 20, 38, 56, 30, 48, 80}  # closed shells, far apart in clusters


class Choice(NamedTuple):
    value: int
    origin: str  # such as "from the comment line"
    notable: bool = False  # not what the config alone would give, or against the file


def _beside(path: Path) -> list[Stated]:
    text = read_text(path, limits.CONFIG_BYTES).strip().replace("\u2212", "-")
    if not text:
        return []
    if not (match := re.match(r"[+-]?[0-9]{1,9}(?:\.0*)?(?=\s*$|[ \t]*[\n#!])", text)):
        raise InputError(f"{path} must hold one whole number, not {text[:30]!r}.")
    return [Stated("charge" if path.name == CHARGE_FILE else "unpaired", Fraction(match[0]), path.name)]


def _told(stated: Stated) -> str:
    return f"{stated.key} {float(stated.value):g} in {stated.source}"


def _unpaired(stated: Stated, electrons: int) -> int | None:
    """None if the electrons cannot have that spin. Only one meaning of "spin" has their parity."""
    value = stated.value
    meanings = {
        "multiplicity": [value - 1],
        "unpaired": [value],
        "total spin": [2 * value],
        "spin": [value, value - 1] if value.denominator == 1 else [2 * value],
    }
    fitting = [
        count for count in meanings[stated.key] if 0 <= count <= electrons and count % 2 == electrons % 2
    ]
    return int(fitting[0]) if fitting else None


def _credible(stated: list[Stated], protons: int, name: str) -> list[Stated]:
    """Without the numbers of a title that no such molecule can have."""
    charges = [s.value for s in sorted(stated, key=lambda s: not s.certain) if s.key == "charge"]
    electrons = protons - (charges[0] if charges else 0)
    possible = electrons >= 1 and electrons.denominator == 1
    doubted = [s for s in stated if not s.certain]
    if possible and all(s.key == "charge" or _unpaired(s, int(electrons)) is not None for s in doubted):
        return stated
    if doubted:
        warn(f"{name} cannot have {' and '.join(map(_told, doubted))}, so that is taken as a title.")
    return [s for s in stated if s.certain]


def _charge(config: PyscfConfig, stated: list[Stated], name: str) -> Choice:
    if config.charge is not None:
        other = next((s for s in stated if s.value != config.charge), None)
        against = f", which overrules {_told(other)}" if other else ""
        return Choice(config.charge, f"from the config{against}", bool(other))
    if not stated:
        return Choice(0, "by default")
    if len({s.value for s in stated}) > 1 or stated[0].value.denominator != 1:
        raise InputError(
            f"{name} has {' and '.join(map(_told, stated))}, which is not one whole number: "
            "state density.charge."
        )
    return Choice(int(stated[0].value), f"from {stated[0].source}", bool(stated[0].value))


def _spin(config: PyscfConfig, stated: list[Stated], electrons: int, recharged: bool, name: str) -> Choice:
    """`recharged` says that the config has another charge than the file, whose spin may then not fit."""
    fewest = electrons % 2
    counts = [_unpaired(s, electrons) for s in stated]
    if config.spin is not None:
        other = next((s for s, count in zip(stated, counts) if count != config.spin), None)
        against = f", which overrules {_told(other)}" if other else ""
        return Choice(config.spin, f"from the config{against}", bool(other))
    if not stated or electrons < 1:
        return Choice(fewest, "by default")
    if recharged and (None in counts or stated[0].key == "spin"):
        return Choice(fewest, f"by default, as {_told(stated[0])} belongs to another charge", True)
    if counts[0] is None or len(set(counts)) > 1:
        raise InputError(
            f"{name} cannot have {' and '.join(map(_told, stated))} with its {electrons} electrons: "
            "state density.charge and density.spin, the number of unpaired electrons."
        )
    ambiguous = stated[0].key == "spin" and stated[0].value != 0
    return Choice(counts[0], f"from {_told(stated[0])}", counts[0] != fewest or ambiguous)


def _charge_and_spin(config: PyscfConfig, geometry: Geometry, name: str) -> tuple[Choice, Choice]:
    """The charge and the number of unpaired electrons, each with its origin."""
    protons = sum(geometry.atomic_numbers)
    stated = list(geometry.stated)
    for path in input_files(config)[1:]:
        stated += _beside(path)
    stated = _credible(stated, protons, name)
    charges = [s for s in stated if s.key == "charge"]
    spins = [s for s in stated if s.key != "charge"]
    charge = _charge(config, charges, name)
    own = charges[0].value if charges else 0
    # A spin without a charge may well be meant for the config's.
    recharged = charge.value != own and (bool(charges) or all(s.key != "spin" for s in spins))
    spin = _spin(config, spins, protons - charge.value, recharged, name)
    for key, known in ("charge", charges), ("spin", spins):
        if not known and getattr(config, key) is None and (word := hint(geometry.comment, key)):
            warn(f"The comment of {name} says {word!r}, but no {key} is read from it: state density.{key}.")
    return charge, spin


class Molecule(NamedTuple):
    atomic_numbers: tuple[int, ...]
    positions: Array  # (A, 3) in bohr
    charge: int
    spin: int | None  # unpaired electrons; None for the fewest
    note: str  # what was taken from where


def _radii(kind: str, numbers: tuple[int, ...]) -> Array:
    """The sums (A, A) of the COVALENT or VDW radii, in bohr."""
    table = getattr(require("pyscf.data.radii", "pyscf", "A density of kind pyscf"), kind)
    radii = table[np.minimum(numbers, len(table) - 1)]
    return radii[:, None] + radii


def _out_of_cell(geometry: Geometry, name: str) -> Array:
    """The positions of the one molecule in a periodic cell."""
    if (lattice := geometry.lattice) is None:
        return geometry.positions
    positions, remarks = joined(geometry.positions, lattice, name)
    clearance = 1.0 / BOHR  # beyond the van der Waals radii; solid helium, the loosest, has 0.8 angstrom
    contact = _radii("VDW", geometry.atomic_numbers) + clearance
    apart = positions[:, None] - positions
    cells = np.round(apart @ np.linalg.pinv(lattice)) @ lattice
    for shift in translations(lattice, 2):
        distance = np.linalg.norm(apart - cells + shift, axis=-1)
        touching = (distance < contact) & (np.linalg.norm(shift - cells, axis=-1) > 1e-6)
        if touching.any():
            raise InputError(
                f"{name} is periodic, with atoms {distance[touching].min() * BOHR:.3g} angstrom from those "
                "of the next cell: a crystal, a slab or a chain has no finite density. To take its atoms "
                'as one molecule, write pbc="F F F" on the comment line.'
            )
    for remark in remarks:
        warn(remark)
    return positions


def _likelier_unit(geometry: Geometry, positions: Array) -> str | None:
    """The unit in which the bonds are ordinary, if they are not in the one that they were read in."""
    numbers = geometry.atomic_numbers
    if len(numbers) < 2:
        return None
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(distance, np.inf)
    ratios = (distance / _radii("COVALENT", numbers)).min(1)
    binds = np.array([z not in _UNBOUND for z in numbers])
    if set(numbers) == {1}:  # hydrogen is studied at every distance, so only H2's own bond tells a unit
        low, high = 0.69 / BOHR, 0.78 / BOHR
        typical = np.median(distance.min(1))
        too_short = typical < low
    else:  # over the sum of the covalent radii, N2 has 0.77 and F2 1.24; the other unit is a factor 1.89 away
        low, high = 0.7, 1.3
        typical = np.median(ratios)
        too_short = typical < 0.68
    too_long = ratios.min() > 1.4 and binds.any()
    if not (too_long or too_short):
        return None
    fitting = [unit for unit in LENGTHS if low < typical * LENGTHS[unit] / LENGTHS[geometry.unit] < high]
    return next((unit for unit in fitting if unit != geometry.unit), None)


def read_molecule(config: PyscfConfig) -> Molecule:
    """A `DensityWarning` tells of whatever the config alone would not have given.

    Raises:
        InputError: If the geometry is damaged or periodic, or its charge and spin cannot be.
    """
    if config.xyz is None:
        name = "The geometry"
        frames = [parse_geometry(config.geometry or "", config.unit or "bohr")]
    else:
        name = config.xyz
        frames = read_frames(Path(config.xyz).expanduser(), config.unit)
    if config.frame is None and len(frames) > 1:
        raise InputError(
            f"{name} holds several geometries: state density.frame from 1 to {len(frames)}, or give the file "
            "to batch, which solves them all."
        )
    if (config.frame or 1) > len(frames):
        raise InputError(f"{name} has no frame {config.frame}, as it holds {len(frames)}.")
    geometry = frames[(config.frame or 1) - 1]
    for remark in geometry.remarks:
        warn(remark)
    positions = _out_of_cell(geometry, name)
    # A curve may well stretch a bond to its length in the other unit.
    others = (_likelier_unit(frame, frame.positions) for frame in frames if frame is not geometry)
    if (unit := _likelier_unit(geometry, positions)) and all(others):
        warn(
            f"{name} is read in {geometry.unit}, but its bonds have their usual lengths in {unit}: "
            f"if that is its unit, state density.unit={unit}."
        )
    charge, spin = _charge_and_spin(config, geometry, name)
    origin = "from the config" if config.unit else "from the file" if geometry.stated_unit else "by default"
    origin = origin if config.xyz else "density.unit"
    overruled = geometry.stated_unit not in (None, geometry.unit)
    if overruled:
        origin += f", which overrules the file's {geometry.stated_unit}"
    note = (
        f"{name} has charge {charge.value} ({charge.origin}), {spin.value} unpaired electrons "
        f"({spin.origin}), and lengths in {geometry.unit} ({origin})."
    )
    if charge.notable or spin.notable or overruled or (not config.unit and geometry.unit != "angstrom"):
        warn(note)
    chosen = not spin.origin.startswith("by default")
    return Molecule(geometry.atomic_numbers, positions, charge.value, spin.value if chosen else None, note)
