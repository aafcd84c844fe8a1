"""Numbers as programs and people write them."""

import math
import re

BOHR = 0.529177210903  # in angstrom
LENGTHS = {"bohr": 1.0, "angstrom": 1 / BOHR}  # in bohr

_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:(?:[eEdDqQ]|\*\^)([+-]?[0-9]+))?")
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")  # Fortran drops the E past 1E-99


def number(word: str) -> float | None:
    """The finite value of 1.5, 1.5e-3, 1.5D-03, 1.5*^-3 or 1.5-100; None for anything else."""
    word = word.replace("\u2212", "-")
    match = _NUMBER.fullmatch(word) or _BARE_EXPONENT.fullmatch(word)
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or 0}")
    return value if math.isfinite(value) else None
