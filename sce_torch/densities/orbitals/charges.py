"""A molecule's charge and spin: from the config, else from what its file and those beside it state."""

import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from sce_torch import limits
from sce_torch.config.densities import CHARGE_FILE, PyscfConfig, input_files
from sce_torch.densities.base import warn
from sce_torch.errors import InputError
from sce_torch.formats.text import read_text
from sce_torch.formats.xyz import Geometry
from sce_torch.formats.xyz_comment import Stated, hint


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


def charge_and_spin(config: PyscfConfig, geometry: Geometry, name: str) -> tuple[Choice, Choice]:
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
