"""Tables of an atom's Hartree-Fock orbitals in Slater functions, as Koga and others publish them."""

import math
import re
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import number

SIGNATURE = r"(?i)ORBITAL\s+ENERGIES\s+AND\s+EXPANSION\s+COEFFICIENTS"
_SHELLS = {"K": {"1S": 2}, "L": {"2S": 2, "2P": 6}, "M": {"3S": 2, "3P": 6, "3D": 10}}
_SHELLS["N"] = {"4S": 2, "4P": 6, "4D": 10, "4F": 14}
_CORES = {"[HE]": "K(2)", "[NE]": "K(2)L(8)", "[AR]": "K(2)L(8)3S(2)3P(6)", "[KR]": "K(2)L(8)M(18)4S(2)4P(6)"}
_CORES["[XE]"] = _CORES["[KR]"] + "4D(10)5S(2)5P(6)"
_CORES["[RN]"] = _CORES["[XE]"] + "4F(14)5D(10)6S(2)6P(6)"
_OCCUPATION = re.compile(r"(\d[SPDF]|[KLMN])\(\s*(\d+)\s*\)")
_LABEL = re.compile(r"\d{1,2}[SPDF]")


class SlaterOrbital(NamedTuple):
    """R(r) = sum_k coefficients_k r^(n_k - 1) exp(-exponents_k r), with the functions' norms folded in."""

    label: str
    occupation: int
    n: Array
    exponents: Array
    coefficients: Array

    @property
    def momentum(self) -> int:
        return "SPDF".index(self.label[-1])

    def radial(self, r: Array) -> tuple[Array, Array]:
        """R and its slope at positive radii."""
        terms = r[:, None] ** (self.n - 1) * np.exp(-self.exponents * r[:, None]) * self.coefficients
        return terms.sum(1), (terms * ((self.n - 1) / r[:, None] - self.exponents)).sum(1)

    def norm(self) -> float:
        power = self.n[:, None] + self.n
        rate = self.exponents[:, None] + self.exponents
        overlap = np.vectorize(math.gamma)(power + 1) / rate ** (power + 1)
        return float(self.coefficients @ overlap @ self.coefficients)


def _occupations(title: str, name: str) -> dict[str, int]:
    for core, shells in _CORES.items():
        title = title.replace(core, shells)
    occupations: dict[str, int] = {}
    for label, count in _OCCUPATION.findall(title):
        shell = _SHELLS.get(label, {label: int(count)})
        if sum(shell.values()) != int(count) or shell.keys() & occupations.keys():
            raise InputError(
                f"The occupation {label}({count}) in {name} is no full shell, or is given twice."
            )
        occupations |= shell
    if not any(occupations.values()):
        raise InputError(f"{name} does not begin with the occupations, such as 1S(2)2S(2)2P(6).")
    return {label: count for label, count in occupations.items() if count}


def parse_slater(text: str, name: str) -> list[SlaterOrbital]:
    """The occupied orbitals."""
    title, *tables = re.split(SIGNATURE, text.upper())
    if len(tables) != 1:
        raise InputError(f"{name} must hold the Slater table of one atom, but holds {len(tables)}.")
    occupations = _occupations(title, name)
    labels = []
    rows: dict[str, list[tuple[int, float, float]]] = {}
    for line in tables[0].splitlines():
        first, *cells = re.sub(r"(?<=\d)-", " -", line).split() or [""]
        if first in tuple("SPDF") and cells and all(map(_LABEL.fullmatch, cells)):
            labels = cells
        elif _LABEL.fullmatch(first):
            values = [value for value in map(number, cells) if value is not None]
            if not (labels and len(values) == len(cells) == len(labels) + 1 and 0 < values[0] < 1e6):
                raise InputError(
                    f"A row of {name} should hold an exponent and {len(labels)} coefficients, "
                    f"not {line.strip()[:60]!r}."
                )
            for label, coefficient in zip(labels, values[1:]):
                rows.setdefault(label, []).append((max(int(first[:-1]), 1), values[0], coefficient))
    orbitals = []
    norm_error = 1e-4  # coefficients have seven digits, so a larger error means that rows are missing
    for label, occupation in occupations.items():
        if label not in rows:
            raise InputError(f"{name} has no coefficients for its orbital {label}; it may be truncated.")
        n, exponents, coefficients = np.array(rows[label]).T
        norms = (2 * exponents) ** (n + 0.5) / np.sqrt([math.gamma(2 * k + 1) for k in n])
        orbitals.append(SlaterOrbital(label, occupation, n, exponents, coefficients * norms))
        if not abs((norm := orbitals[-1].norm()) - 1) < norm_error:
            raise InputError(
                f"The orbital {label} of {name} has the norm {norm:.6g}; a row is missing or wrong."
            )
        if occupation > 4 * orbitals[-1].momentum + 2:
            raise InputError(f"The orbital {label} of {name} cannot hold {occupation} electrons.")
    if unused := rows.keys() - occupations.keys() - set(re.findall(r"(\d[SPDF])\(\s*0\s*\)", title)):
        raise InputError(
            f"{name} lists the orbital {min(unused)}, but its first line gives it no occupation."
        )
    return orbitals
