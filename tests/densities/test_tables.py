"""Which lines and columns of a text table are the density."""

import numpy as np
import pytest
from support import ROOT

from sce_torch import InputError
from sce_torch.densities import read
from sce_torch.errors import DensityWarning
from sce_torch.formats.numbers import BOHR

pytestmark = pytest.mark.filterwarnings("error::sce_torch.errors.DensityWarning")
R = np.geomspace(1e-4, 40, 400)
RHO = 2 * np.exp(-2 * R) / np.pi
HARTREE = 2 * (1 - np.exp(-2 * R) * (1 + R)) / R
ROWS = np.arange(1, len(R) + 1)
EXACT = pytest.approx(1.25, rel=1e-5)
PUBLISHED = ROOT.parent / "shared" / "densities" / "public" / "be_qmc.txt"


@pytest.fixture
def saved(tmp_path):
    def saved(*columns, above="", below=""):
        rows = "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in zip(*columns))
        (tmp_path / "f").write_text(above + rows + below)
        return tmp_path / "f"

    return saved


@pytest.mark.parametrize("index", [ROWS, ROWS - 1, 5 * ROWS + 10])
@pytest.mark.parametrize(
    "options", [{}, {"electrons": 2}, {"column": 3}, {"coordinate": 2}, {"table": "radial"}]
)
def test_row_numbers_are_no_coordinate(saved, index, options):
    assert read(saved(index, R, RHO), **options).hartree_energy() == EXACT
    assert read(saved(index, R, RHO, -HARTREE / 2, HARTREE), **options).hartree_energy() == EXACT
    assert read(saved(index, R[::-1], RHO[::-1]), **options).hartree_energy() == EXACT


@pytest.mark.parametrize(
    "above", ["", "# He\n# i r rho\n", "Z = 2\n2 400\n", "n r rho\n", "r rho\n", "400 points\n"]
)
@pytest.mark.parametrize(
    "below", ["", "fit coefficients\n1.5 2.5\n3 terms\n", "\n0.25\n", "400 rows in all\n"]
)
def test_text_around_numbered_rows(saved, above, below):
    assert read(saved(ROWS, R, RHO, above=above, below=below)).hartree_energy() == EXACT


@pytest.mark.parametrize("heading", ["Fit:\n", "# fit\n", "\n"])
def test_numbers_beside_the_table_are_left_out(saved, heading):
    with pytest.warns(DensityWarning, match="left out"):
        assert read(saved(R, RHO, below=heading + "1.5 2.5\n0.3 7\n")).hartree_energy() == EXACT
    with pytest.warns(DensityWarning, match="left out"):
        assert read(saved(ROWS, R, RHO, below=heading + "1 0.5 2.5\n2 0.3 7\n")).hartree_energy() == EXACT
    assert read(saved(R, RHO, below=heading + "1.5 2.5 3.5\n")).hartree_energy() == EXACT


def test_rows_are_never_lost(saved):
    path = saved(ROWS, R, RHO)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:380], "\n# more\n", *lines[380:]]))
    assert read(path).x[-1] == pytest.approx(40)
    for place, row in (380, "oops\n"), (380, "381 0.5\n"), (399, "400 4\n"), (0, "1 nan 2\n"):
        path.write_text("".join([*lines[:place], row, *lines[place + 1 :]]))
        with pytest.raises(InputError, match=f"Line {place + 1} "):
            read(path)


def test_whole_numbers_can_be_a_coordinate(saved):
    x = np.arange(101.0)
    rho = 3 * np.exp(-((x - 50) ** 2) / 50) / np.sqrt(50 * np.pi)
    for columns, column in ((x, rho), None), ((x, rho, x**2), 2), ((x, x**2, rho), 3):
        assert read(saved(*columns), table="line", column=column).centroid == pytest.approx([50])


def test_the_user_names_the_columns(saved):
    path = saved(RHO, RHO / 2, R)
    for options in {"coordinate": 3}, {"coordinate": 3, "column": 3}, {"coordinate": 4}, {"column": 1}:
        with pytest.raises(InputError, match=r"density\.(column|coordinate)="):
            read(path, **options)
    assert read(path, coordinate=3, column=1).hartree_energy() == EXACT
    assert read(saved(RHO, R), coordinate=2).hartree_energy() == EXACT


def test_rescaling_hides_no_misreading(saved):
    for columns, options, advice in [
        ((ROWS, R, RHO), {"coordinate": 1, "column": 3}, "coordinate=2 density.column=3"),
        ((R, HARTREE, RHO), {"column": 2}, "column=3"),
        ((R, 4 * np.pi * R**2 * RHO), {}, "table=shell"),
        ((R * BOHR, RHO), {}, "angstrom"),
    ]:
        with pytest.raises(InputError, match=advice):
            read(saved(*columns), table="radial", electrons=2, **options)
    with pytest.warns(DensityWarning, match="rescaled"):
        assert read(saved(R, RHO / 2), table="radial", electrons=6).electrons == 6


@pytest.mark.skipif(not PUBLISHED.exists(), reason="needs the published table")
@pytest.mark.parametrize("electrons", [None, 4])
def test_a_published_table(electrons):
    _, r, rho, _, hartree = np.loadtxt(PUBLISHED).T
    expected = np.trapezoid(2 * np.pi * r**3 * rho * hartree, np.log(r))
    assert read(PUBLISHED, electrons=electrons).hartree_energy() == pytest.approx(expected, rel=1e-5)
