"""Numbers as programs and people write them."""

import math
import re

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError

BOHR = 0.529177210903  # in angstrom
LENGTHS = {"bohr": 1.0, "angstrom": 1 / BOHR, "nm": 10 / BOHR, "pm": 0.01 / BOHR}  # in bohr

_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:(?:[eEdDqQ]|\*\^)([+-]?[0-9]+))?")
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")  # Fortran drops the E past 1E-99
_FORTRAN = str.maketrans("dD\u2212", "EE-")
_SPACE = re.compile(r"\s")


def number(word: str) -> float | None:
    """The finite value of 1.5, 1.5e-3, 1.5D-03, 1.5*^-3 or 1.5-100; None for anything else."""
    word = word.replace("\u2212", "-")
    match = _NUMBER.fullmatch(word) or _BARE_EXPONENT.fullmatch(word)
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or 0}")
    return value if math.isfinite(value) else None


def _block(text: str, where: str) -> Array:
    try:
        return np.array(text.split(), dtype=np.float64)
    except ValueError:
        text = re.sub(r"(?<=[0-9])([+-][0-9]{3})(?![0-9.])", r"E\1", text.translate(_FORTRAN))
        words = re.sub(r"(?<=[0-9])-", " -", text).split()  # full fields touch: 1.0E-05-2.0E-05
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        word = next((word for word in words if number(word) is None), "")
        hint = "; write decimal points, and spaces between numbers" if "," in word else ""
        raise InputError(f"{where} holds {word[:30]!r} where a number should be{hint}.") from None


def numbers(text: str, where: str) -> Array:
    """All the numbers of a text that a program wrote, read a megabyte at a time."""
    blocks = [np.zeros(0)]
    start = 0
    while start < len(text):
        gap = _SPACE.search(text, start + 2**20)
        end = gap.end() if gap else len(text)
        blocks.append(_block(text[start:end], where))
        start = end
    values = np.concatenate(blocks)
    if not np.isfinite(values).all():
        raise InputError(f"{where} holds a NaN or an infinity.")
    return values
