"""The molecules of a complex's fragments."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from sce_torch.errors import InputError, shown


def _whole_numbers(values: Any, name: str) -> list[int]:
    try:
        found = list(values)
    except TypeError:
        found = [None]
    if not all(isinstance(value, numbers.Integral) and not isinstance(value, bool) for value in found):
        raise InputError(f"{name} must be a list of whole numbers, not {shown(values)}.")
    return [int(value) for value in found]


def _atoms(mol: Any, fragments: Any) -> list[list[int]]:
    """Every atom must be in one fragment. A ghost atom, such as a bond function, need not."""
    if not isinstance(fragments, Sequence) and not hasattr(fragments, "shape"):
        raise InputError(f"fragments must be lists of atoms, such as [[0], [1, 2]], not {shown(fragments)}.")
    lists = [_whole_numbers(fragment, "Each of the fragments") for fragment in fragments]
    uses = Counter(atom for atoms in lists for atom in atoms)
    if outside := sorted(atom for atom in uses if not 0 <= atom < mol.natm):
        raise InputError(
            f"fragments names atom {outside[0]}, but the atoms are counted from 0 to {mol.natm - 1}."
        )
    if repeated := sorted(atom for atom, count in uses.items() if count > 1):
        raise InputError(f"The fragments overlap: atom {repeated[0]} is named more than once.")
    if missing := [atom for atom in range(mol.natm) if atom not in uses and mol.atom_charge(atom)]:
        raise InputError(f"Atoms are missing from the fragments: {shown(missing)}, counted from 0.")
    if len(lists) < 2 or not all(any(map(mol.atom_charge, atoms)) for atoms in lists):
        raise InputError("An interaction energy needs two fragments or more, each with at least one atom.")
    return lists


def _for_each(values: Any, count: int, name: str) -> list[int]:
    found = _whole_numbers(values, name)
    if len(found) != count:
        raise InputError(f"There are {count} fragments, but {len(found)} {name}.")
    return found


def _spins(mol: Any, electrons: list[int], stated: Any) -> list[int]:
    spins = (
        [count % 2 for count in electrons] if stated is None else _for_each(stated, len(electrons), "spins")
    )
    totals = {0}
    for k, (count, spin) in enumerate(zip(electrons, spins)):
        if abs(spin) > count or (count - spin) % 2:
            raise InputError(
                f"The {count} electrons of fragment {k} cannot have {spin} unpaired: spins holds 2S, and not "
                "the multiplicity."
            )
        totals = {total + sign * spin for total in totals for sign in (1, -1)}
    if mol.spin not in totals:
        raise InputError(
            f"The fragments' spins {spins} cannot add up to the complex's {mol.spin} unpaired electrons: "
            "state spins, or the complex's spin."
        )
    return [abs(spin) for spin in spins]


def _fragment(mol: Any, atoms: list[int], charge: int, spin: int, counterpoise: bool) -> Any:
    """Each atom is labelled by its number, so that it keeps its own basis and pseudopotential."""
    part = mol.copy()
    part.atom = []
    part.basis = {}
    part.ecp = {}
    part.pseudo = None
    for k, (label, place) in enumerate(mol._atom):
        element = mol.atom_pure_symbol(k)
        if k in atoms or counterpoise:
            name = f"{element}{k}" if k in atoms or not mol.atom_charge(k) else f"ghost-{element}{k}"
            part.atom.append((name, place))
            if shells := mol._basis.get(label, mol._basis.get(element)):
                part.basis[name] = shells
            if k in atoms and (core := mol._ecp.get(label, mol._ecp.get(element))):
                part.ecp[name] = core
    part.unit = "bohr"
    part.charge = charge
    part.spin = spin
    part.symmetry = False
    part.magmom = []
    part._nelectron = None
    return part.build(dump_input=False, parse_arg=False)


def fragment_molecules(mol: Any, fragments: Any, counterpoise: bool, charges: Any, spins: Any) -> list[Any]:
    """With `counterpoise`, each has the basis functions of the whole complex."""
    if not isinstance(counterpoise, numbers.Integral | np.bool_):
        raise InputError(f"counterpoise must be True or False, not {shown(counterpoise)}.")
    if mol._pseudo or mol.nucmod or mol.omega:
        raise InputError("The fragments cannot keep the molecule's pseudo, nucmod or omega: leave that out.")
    lists = _atoms(mol, fragments)
    stated = [0] * len(lists) if charges is None else _for_each(charges, len(lists), "charges")
    if sum(stated) != mol.charge:
        raise InputError(
            f"The fragments' charges {stated} do not add up to the complex's {mol.charge}: state charges, "
            "one for each fragment."
        )
    electrons = [int(sum(map(mol.atom_charge, atoms))) - charge for atoms, charge in zip(lists, stated)]
    if min(electrons) < 0:
        raise InputError(f"With the charges {stated}, a fragment would have {min(electrons)} electrons.")
    unpaired = _spins(mol, electrons, spins)
    return [_fragment(mol, *each, counterpoise) for each in zip(lists, stated, unpaired)]
