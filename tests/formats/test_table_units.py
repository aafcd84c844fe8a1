"""Tables in other units than bohr, and tables that fill a region of a plane."""

import numpy as np
import pytest

from sce_torch import DensityWarning, InputError, densities
from sce_torch.formats.numbers import BOHR

pytestmark = pytest.mark.filterwarnings("error::sce_torch.DensityWarning")
NM = BOHR / 10  # one bohr
R = np.linspace(0, 7, 141)
RHO = 2 * np.exp(-R * R) / np.pi**1.5
X, Y = (grid.ravel() for grid in np.meshgrid(*[np.arange(-24, 25) / 4] * 2, indexing="ij"))
BLOB = np.c_[X, Y, 2 * np.exp(-X * X - Y * Y / 2) / (np.pi * 2**0.5)]


@pytest.fixture
def read(tmp_path):
    def saved(header, rows, **options):
        np.savetxt(tmp_path / "a.dat", rows, header=header)
        return densities.read(tmp_path / "a.dat", **options)

    return saved


@pytest.mark.parametrize(
    ("header", "length", "per"),
    [
        ("r (nm)  rho (1/nm^3)", NM, NM),
        ("r[pm] density[e/pm3]", 1e3 * NM, 1e3 * NM),
        ("r/nm rho", NM, NM),
        ("r_pm rho_au", 1e3 * NM, 1),
        ("r_ang rho", BOHR, BOHR),
        ("r(nm) rho(cm^-3)", NM, 1e-7 * NM),
        ("r(m) rho(1/m^3)", 1e-9 * NM, 1e-9 * NM),
        ("r(\u00b5m) rho", 1e-3 * NM, 1e-3 * NM),
        ("r rho\nnm bohr^-3", NM, 1),
        ("Lengths in nanometres\nr rho", NM, NM),
        ("r in pm, rho in e/bohr^3", 1e3 * NM, 1),
        ("Written at 3:15 PM with PM6\nr rho", 1, 1),
        ("A dot of 20 nm\nr (bohr)  rho", 1, 1),
    ],
)
def test_a_header_gives_the_units(read, header, length, per):
    density = read(header, np.c_[R * length, RHO / per**3])
    assert (density.electrons, density.second_moment) == (2, pytest.approx(1.5, rel=1e-5))


def test_units_that_are_stated_or_in_doubt(read):
    assert read("", np.c_[R * NM, RHO / NM**3], unit="nm").second_moment == pytest.approx(1.5, rel=1e-5)
    for header in "A dot of 20 nm\nr rho", "r/L rho":
        with pytest.warns(DensityWarning, match="density.unit"):
            read(header, np.c_[R, RHO])
    with pytest.raises(InputError, match="factor"):
        read("r(10^-10m) rho", np.c_[R, RHO])
    mixed = read("x(nm) y(pm) rho(1/bohr^2)", BLOB * [NM, 1e3 * NM, 1])
    assert mixed.second_moment == pytest.approx(1.5, rel=5e-5)


@pytest.mark.parametrize("kept", [np.hypot(X, Y) <= 6, np.hypot(X - 0.3, Y) < 5.6, BLOB[:, 2] > 1e-8])
def test_a_region_of_a_plane(read, tmp_path, kept):
    assert read("", BLOB[kept]).second_moment == pytest.approx(1.5, rel=5e-5)
    scans = ("".join(f"{x} {y} {rho}\n" for x, y, rho in BLOB[kept & (at == X)]) for at in np.unique(X))
    (tmp_path / "scans.dat").write_text("\n".join(scans))
    assert densities.read(tmp_path / "scans.dat").second_moment == pytest.approx(1.5, rel=5e-5)
    with pytest.raises(InputError, match="no row for x = 1, y = 0"):
        read("", BLOB[kept & ((X != 1) | (Y != 0))])


def test_a_region_that_cuts_the_density_off(read):
    with pytest.warns(DensityWarning) as caught:
        read("", BLOB[np.hypot(X, Y) <= 3], electrons=2)
    assert "rim" in str(caught[0].message)
    with pytest.raises(InputError, match="no row"):
        read("", BLOB[:-20])
