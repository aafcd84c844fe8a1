"""Basis sets from PySCF's library, with their pseudopotentials, and whether they can hold a core."""

import os
import re
import warnings
from typing import Any

import numpy as np

from sce_torch.arrays import Mask
from sce_torch.errors import InputError
from sce_torch.formats.basis import Basis
from sce_torch.formats.xyz import atomic_number

_PSEUDOPOTENTIALS = (  # families that PySCF stores apart from their pseudopotentials, and where those are
    (r"(ccecp(?:he|reg|28|36)?).*", r"\1"),
    (r"bfd.*", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"def2m.*", "def2tzvp"),
    (r"qavgvszps", "ecpqvszp"),
)
_VALENCE_NAMES = re.compile(r"(?:aug)?ccp.*zpp.*|ccecp.+")  # never made for all electrons
_LOOKUP_ERRORS = (RuntimeError, LookupError, ValueError, OSError, TypeError)


def lacks_core(basis: Basis) -> Mask:
    """Which atoms (A,) beyond helium have no s functions that span their hydrogenic 1s orbital."""
    _, _, primitives, functions = basis.shells.T
    exponents = np.split(basis.exponents, primitives.cumsum()[:-1])
    coefficients = np.split(basis.coefficients, (primitives * functions).cumsum()[:-1])
    radii = np.geomspace(1e-4, 1e4, 400)  # in units of the 1s orbital's size, 1 / Z
    root = radii**1.5  # of the weights of the trapezoid rule in log r
    core = root * np.exp(-radii)
    shares = np.zeros(len(basis.positions))
    for atom, z in enumerate(np.maximum(basis.atomic_numbers, 1)):
        columns = [
            np.exp(-np.outer((radii / z) ** 2, exponents[k])) @ coefficients[k].reshape(-1, primitives[k]).T
            for k in np.flatnonzero((basis.shells[:, 0] == atom) & (basis.shells[:, 1] == 0))
        ]
        if columns:
            span = root[:, None] * np.hstack(columns)
            span /= np.maximum(np.linalg.norm(span, axis=0), 1e-300)
            shares[atom] = core @ span @ np.linalg.lstsq(span, core, rcond=1e-8)[0] / (core @ core)
    return (basis.atomic_numbers > 2) & (shares < 0.9)  # even STO-3G spans over 0.99 of it


def _pseudopotential(key: str, symbol: str) -> Any:
    from pyscf import gto

    homes = (match.expand(home) for family, home in _PSEUDOPOTENTIALS if (match := re.fullmatch(family, key)))
    home = next(homes, key)
    try:
        return None if os.path.isfile(home) else gto.basis.load_ecp(home, symbol)
    except _LOOKUP_ERRORS:
        return None


def _is_valence(shells: Any, key: str, symbol: str) -> bool:
    from pyscf import gto

    z = atomic_number(symbol)
    atom = gto.Mole(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=z % 2, verbose=0)
    atom.build(dump_input=False, parse_arg=False)
    basis = Basis.from_libcint([z], atom._atm, atom._bas, atom._env, False)
    return bool(lacks_core(basis)[0] or (z > 2 and _VALENCE_NAMES.fullmatch(key)))


def basis_set(name: str, symbols: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each element's shells and pseudopotential, from PySCF's library only: it evaluates other text.

    Raises:
        InputError: If the library lacks the basis set, or the pseudopotential without which it is useless.
    """
    from pyscf import gto

    stem = name[3:] if name.lower().startswith("unc") else name
    if not re.fullmatch(r"[A-Za-z0-9+*(),_ -]{1,60}", name) or os.path.isfile(name) or os.path.isfile(stem):
        raise InputError(f"density.basis must name a basis set, such as cc-pvtz, and no file: {name[:60]!r}.")
    if "gth" in name.lower():
        raise InputError(
            f"The basis set {name!r} is made for periodic calculations; use one such as cc-pvtz."
        )
    key = re.sub("[-_ ]", "", stem.lower())
    shells: dict[str, Any] = {}
    cores: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):  # PySCF advertises a package for each name it lacks
        for symbol in sorted(symbols):
            try:
                shells |= gto.format_basis({symbol: name})
            except _LOOKUP_ERRORS as error:
                raise InputError(f"PySCF has no basis set {name!r} for {symbol}.") from error
            if core := _pseudopotential(key, symbol):
                cores[symbol] = core
            elif _is_valence(shells[symbol], key, symbol):
                raise InputError(
                    f"The basis set {name!r} has no functions for the core of {symbol}, and PySCF has no "
                    "pseudopotential that goes with it; use one such as def2-tzvp."
                )
    return shells, cores
