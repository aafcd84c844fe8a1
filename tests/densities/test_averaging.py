import pytest

from sce_torch.config.densities import PyscfConfig
from sce_torch.densities.averaging import is_spherical, spherical_average
from sce_torch.densities.orbitals.molecule import pyscf_density

pytest.importorskip("pyscf")


@pytest.mark.parametrize(
    ("element", "spin", "spherical"),
    [pytest.param("Ar", 0, True, marks=pytest.mark.slow), ("N", 3, True), ("B", 1, False)],
)
def test_atoms(element, spin, spherical):
    density = pyscf_density(
        PyscfConfig(kind="pyscf", geometry=f"{element} 1 2 3", basis="cc-pvdz", spin=spin)
    )
    average = spherical_average(density)
    assert is_spherical(density) == spherical
    assert average.origin == pytest.approx([1, 2, 3])
    assert average.atomic_numbers == density.atomic_numbers
    assert average.second_moment == pytest.approx(density.second_moment, rel=1e-7)
    assert (average.hartree_energy() == pytest.approx(density.hartree_energy(), rel=1e-8)) == spherical
