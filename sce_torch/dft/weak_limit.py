"""The weak limit of a finished PySCF mean field: exact exchange, and correlation to second order."""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.interpolation import WeakLimit


class Channel(NamedTuple):
    """The orbitals of one spin."""

    occupied: Array  # (n, I)
    virtual: Array  # (n, A)
    gaps: Array  # (I, A)


def _channels(field: Any) -> list[Channel]:
    """One for restricted orbitals, else one for each spin."""
    orbitals, levels, occupations = map(np.asarray, (field.mo_coeff, field.mo_energy, field.mo_occ))
    if restricted := orbitals.ndim == 2:
        orbitals = orbitals[None]
        levels = levels[None]
        occupations = occupations[None] / 2
    if np.iscomplexobj(orbitals) or not np.isin(occupations, (0, 1)).all():
        kind = "a closed shell (for an open one, use UHF or UKS)" if restricted else "whole occupations"
        raise InputError(f"The second-order energy needs real orbitals and {kind}.")
    channels = [
        Channel(c[:, n == 1], c[:, n == 0], e[n == 0] - e[n == 1, None])
        for c, e, n in zip(orbitals, levels, occupations)
    ]
    if any((channel.gaps <= 0).any() for channel in channels):
        raise InputError("An empty orbital lies no higher than a full one: the second-order energy diverges.")
    return channels


def _pair_sums(mol: Any, first: Channel, second: Channel) -> tuple[float, float]:
    """The sums of (ia|jb)^2 / gap and, within one channel, of (ia|jb) (ib|ja) / gap."""
    from pyscf import ao2mo

    if not (first.gaps.size and second.gaps.size):
        return 0.0, 0.0
    orbitals = first.occupied, first.virtual, second.occupied, second.virtual
    gaps = np.add.outer(first.gaps, second.gaps)
    integrals = ao2mo.general(mol, orbitals, compact=False).reshape(gaps.shape)
    amplitudes = integrals / gaps
    crossed = np.vdot(amplitudes, integrals.swapaxes(1, 3)) if first is second else 0.0
    return float(np.vdot(amplitudes, integrals)), float(crossed)


def _second_order(mol: Any, channels: list[Channel]) -> float:
    sums = [_pair_sums(mol, channel, channel) for channel in channels]
    same_spin = sum(direct - crossed for direct, crossed in sums) / len(channels)
    opposite_spin = sums[0][0] if len(channels) == 1 else _pair_sums(mol, *channels)[0]
    return -max(same_spin, 0.0) - opposite_spin


def weak_limit(mean_field: Any) -> WeakLimit:
    from pyscf import scf

    mol = mean_field.mol
    channels = _channels(mean_field)
    matrices = np.stack([spin.occupied @ spin.occupied.T for spin in (channels[0], channels[-1])])
    coulomb, fock = scf.hf.get_jk(mol, matrices)
    exchange = -0.5 * float(np.vdot(fock, matrices))
    one_electron = mean_field.get_hcore() + coulomb.sum(0) / 2
    direct = float(np.vdot(one_electron, matrices.sum(0)) + mean_field.energy_nuc())
    return WeakLimit(direct + exchange, exchange, _second_order(mol, channels))
