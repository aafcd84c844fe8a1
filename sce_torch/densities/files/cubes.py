"""What a cube means. It states neither its unit nor its periodicity; its electrons and nuclei decide."""

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import RESCALE_LIMIT, STATE_COUNT, VALENCE_ONLY, is_whole, settled_count, warn
from sce_torch.densities.files.periodic import Periodicity, profiles
from sce_torch.densities.voxels import Voxels, check_grid
from sce_torch.errors import InputError
from sce_torch.formats.cube import Cube
from sce_torch.formats.numbers import LENGTHS

ROUGHNESS_LIMIT = 1e-3  # a sum and an integral that differ by more leave the count in doubt
CORE_DENSITY = 3  # e/bohr^3; only the cusp of an atom beyond helium is denser
_ANGSTROM = LENGTHS["angstrom"]


def _non_negative(values: Array, name: str) -> Array:
    if np.abs(values).max() > 1e60:
        raise InputError(f"{name} holds numbers far too large for a density.")
    positive = np.maximum(values, 0)
    noise_limit = 1e-3  # negative values that hold this share of the electrons are noise, and become zero
    silent = 1e-6  # less needs no warning, as the file's own rounding is as large
    if values.min() < 0:
        share = 1 - positive.sum() / np.abs(values).sum()
        if share > noise_limit:
            raise InputError(
                f"{name} has negative values ({share:.1%} of its weight), so it is not a total density: "
                "it may be a spin density, an orbital, a difference or a potential."
            )
        if share > silent:
            warn(f"Negative values in {name} ({share:.1e} of its weight) are set to zero.")
    return positive


def _cube_units(
    cube: Cube, count: float, unit: str | None, electrons: float | None, name: str
) -> tuple[float, float]:
    """The factors that take lengths and values to atomic units; `count` is the sum as written."""
    larger = count * _ANGSTROM**3
    if unit is None and not cube.negative_counts and electrons and is_whole(larger, electrons):
        raise InputError(
            f"{name} holds {count:.6g} electrons with lengths in bohr, but {larger:.6g} in angstrom: "
            "state density.unit=angstrom, or density.unit=bohr to rescale it."
        )
    if unit == "bohr" or (unit is None and not cube.negative_counts):
        return 1.0, 1.0
    # Either the lengths alone are in angstrom, or lengths and values share one unit.
    alone = (_ANGSTROM, 1.0)
    shared = (_ANGSTROM, _ANGSTROM**-3) if unit else (1.0, 1.0)
    target = electrons or sum(cube.atomic_numbers)
    shared_fits = is_whole(count, electrons)
    alone_fits = is_whole(larger, electrons) and not 0 < 2 * target + 2 < larger
    if shared_fits and alone_fits and not target:
        raise InputError(
            f"{name} holds {count:.6g} electrons if its lengths are in bohr and {larger:.6g} if in "
            "angstrom: state density.electrons=N."
        )
    # If both fit or neither does, the count that is nearer to the target in ratio decides.
    if alone_fits if shared_fits != alone_fits else count * larger < target**2:
        return alone
    if unit is None and cube.negative_counts == 3 and shared_fits:
        warn(
            f"{name} has negative voxel counts, but is read in bohr, which gives a whole electron count. "
            "If its values too are per cubic angstrom, state density.unit=angstrom."
        )
    return shared


def _lost_share(values: Array, axes: Array) -> float:
    """An estimate of the share of the electrons outside the box."""
    tail_length = 0.5  # bohr, in which a tail falls by e
    return tail_length * sum(profile[0] + profile[-1] for profile in profiles(values, axes))


def _likely_cause(density: Voxels) -> str:
    found = density.electrons_found
    cut = _lost_share(density.values, density.axes) > RESCALE_LIMIT / 3
    if is_whole(found * _ANGSTROM**3, None, 1e-4) and not cut and found < sum(density.atomic_numbers) / 4:
        return "its lengths may be in angstrom: if so, state density.unit=angstrom"
    causes = []
    peak = density.values.max()
    fullest_voxel = 0.01  # electrons; a cusp that puts more in one voxel shifts the count
    cusp = peak > CORE_DENSITY and peak * abs(np.linalg.det(density.axes)) > fullest_voxel
    if cusp or (density.roughness > ROUGHNESS_LIMIT and not cut):
        causes.append("the grid is too coarse for the cores; a wavefunction file avoids this")
    if cut:
        wraps = Periodicity().wraps(density.values, density.axes)
        periodic = ", or the system is periodic" if wraps else ""
        causes.append(f"the box is too small, and cuts off the density{periodic}")
    guess = "the grid may be too coarse for the cores, the length unit wrong, or the values no total density"
    return "; also, ".join(causes) or guess


def _voxels(cube: Cube, values: Array, length: float, name: str) -> Voxels:
    """The grid in bohr; that of a periodic cell is cut anew, so that its molecule is in one piece."""
    origin = cube.origin * length
    axes = cube.axes * length
    positions = cube.positions * length
    check_grid(origin, axes, values)
    touching = 2e-4  # of the electrons per bohr between images: from there on the fourth digit suffers
    if Periodicity().wraps(values, axes):
        if molecule := Periodicity().one_molecule(origin, axes, values, positions):
            corner, values, atoms, share = molecule
            if (corner != origin).any():
                warn(f"The density in {name} lies across a face of its periodic cell, and is joined.")
                origin = corner
                positions = atoms
            if share > touching:
                warn(f"The molecule in {name} touches its periodic images; a larger cell would avoid this.")
        elif is_whole(values.sum() * abs(np.linalg.det(axes)), None):  # so nothing is cut off
            raise InputError(
                f"The density in {name} is periodic, and no empty space parts it from the next cell: a "
                "crystal or a chain has no finite density, and a molecule needs a larger cell."
            )
    return Voxels(origin, axes, values, cube.atomic_numbers, positions)


def _compare_with_nuclei(cube: Cube, count: float, name: str) -> None:
    z = np.array(cube.atomic_numbers)
    charges = cube.charges
    if not (charges >= 1).any() or (charges % 1).any():  # left at zero, or used for partial charges
        charges = z
    net = round(charges.sum()) - round(count)
    if ((charges > 0) & (charges < z)).any():
        warn(VALENCE_ONLY)
    if count == 1 and net > 1:
        warn(f"{name} holds one electron: it may be a spin density, a squared orbital or valence only.")
    elif len(z) and abs(net) >= 2:
        hint = ": if it is no ion, the density is valence only, or of one spin" if net > 0 else ""
        warn(f"{name} holds {count} electrons, which gives a net charge of {net:+d}{hint}.")


def cube_density(cube: Cube, name: str, electrons: float | None, unit: str | None) -> Voxels:
    """The checked density of a cube, with the user's count and unit, if any."""
    values = _non_negative(cube.values, name)
    length, scale = _cube_units(cube, values.sum() * abs(np.linalg.det(cube.axes)), unit, electrons, name)
    values *= scale
    density = _voxels(cube, values, length, name)
    found = density.electrons_found
    rough = density.roughness > ROUGHNESS_LIMIT
    neutral = (sum(cube.atomic_numbers), round(cube.charges.sum()))
    # Unresolved cores make the sum a matter of luck, so a whole one proves nothing.
    lucky = rough and values.max() > CORE_DENSITY and is_whole(found, None) and round(found) not in neutral
    if lucky and electrons is None:
        raise InputError(
            f"The density integrates to {found:.6g} electrons, on a grid too coarse for the cores to tell "
            f"their number; to use it, {STATE_COUNT}."
        )
    cause = _likely_cause(density)
    density.electrons = settled_count(found, electrons, cause)
    if not is_whole(found, electrons) and _lost_share(density.values, density.axes) > RESCALE_LIMIT:
        warn(f"The count of {name} is off, and rescaling does not repair the cause: {cause}.")
    if rough:
        warn(
            f"The grid of {name} does not resolve the density: its sum and its interpolant differ by "
            f"{density.roughness:.1%}. The bounds hold for the interpolant."
        )
    _compare_with_nuclei(cube, density.electrons, name)
    return density
