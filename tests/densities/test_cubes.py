"""Cubes of periodic cells, and the causes that their refusals and warnings name."""

import itertools

import numpy as np
import pytest

from sce_torch import InputError
from sce_torch.densities import read
from sce_torch.errors import DensityWarning
from sce_torch.formats.cube import write_cube
from sce_torch.formats.numbers import BOHR

pytestmark = pytest.mark.filterwarnings("error::sce_torch.errors.DensityWarning")
BOX = 10 * np.eye(3)
SKEWED = np.array([[11.0, 0, 0], [5, 10, 0], [-2, 3, 10]])
PAIR = np.array([[-0.7, 0.2, 0.1], [0.7, -0.1, 0.5]])
WIDTH = 0.6


@pytest.fixture
def cube(tmp_path):
    def cube(centres, cell, periodic=True, element=1, scale=1.0):
        """One electron in a Gaussian on each centre."""
        shape = np.round(np.linalg.norm(cell, axis=1) / 0.45).astype(int)
        points = np.moveaxis(np.indices(shape), 0, -1) / shape @ cell
        places = centres @ np.linalg.inv(cell) % 1 @ cell if periodic else centres
        shifts = np.array(list(itertools.product([-1, 0, 1] if periodic else [0], repeat=3))) @ cell
        squares = (np.square(points - site).sum(-1) for site in (places[:, None] + shifts).reshape(-1, 3))
        rho = sum(np.exp(-square / (2 * WIDTH**2)) for square in squares) / (2 * np.pi * WIDTH**2) ** 1.5
        axes = cell / shape[:, None] * scale
        write_cube(tmp_path / "f", np.zeros(3), axes, rho, [element] * len(places), places * scale, "rho")
        return tmp_path / "f"

    return cube


def assert_whole(density, centres, cell):
    assert density.second_moment == pytest.approx(centres.var(0).sum() + 3 * WIDTH**2, rel=1e-3)
    cells = (density.centroid - centres.mean(0)) @ np.linalg.inv(cell)
    np.testing.assert_allclose(cells, cells.round(), atol=1e-4)
    np.testing.assert_allclose(density.centres - density.centroid, centres - centres.mean(0), atol=1e-3)


@pytest.mark.parametrize(
    ("centres", "cell"),
    [
        (PAIR, BOX),
        (PAIR, SKEWED),
        (np.add(PAIR, [5, 5, 1.6]), BOX),  # only the tail crosses
        (np.array([[5, 5, -2.0], [5, 5, 2.0]]), np.diag([10.0, 10, 14])),  # the face lies in a valley
        (np.outer(np.arange(8), [1.5, 0.75, 0]), np.diag([12.0, 14, 8])),  # it meets every plane along x
    ],
)
def test_a_molecule_across_its_cell_is_joined(cube, centres, cell):
    with pytest.warns(DensityWarning, match="joined"):
        assert_whole(read(cube(centres, cell)), centres, cell)


def test_whole_molecules_stay_where_they_are(cube):
    apart = np.array([[5, 5, 2.4], [5, 5, 13.15]])  # both tails reach a face, and the middle is emptier
    for centres, cell, periodic in (PAIR + 5, BOX, True), (apart, np.diag([10.0, 10, 16]), False):
        density = read(cube(centres, cell, periodic))
        assert_whole(density, centres, cell)
        assert (density.origin == 0).all()


@pytest.mark.parametrize("sides", [(3, 3, 3), (10, 10, 3), (3, 3, 10)])
@pytest.mark.parametrize("electrons", [None, 2])
def test_crystals_chains_and_slabs_are_refused(cube, sides, electrons):
    with pytest.raises(InputError, match="periodic"):
        read(cube(PAIR + 1.5, np.diag(np.array(sides, float))), electrons=electrons)


def test_causes_are_named(cube):
    with pytest.raises(InputError, match="cuts off"):
        read(cube(np.add(PAIR, [5, 5, 0.3]), BOX, periodic=False))
    with pytest.raises(InputError, match="unit=angstrom"):
        read(cube(PAIR + 5, BOX, scale=BOHR), electrons=2)
    with pytest.warns(DensityWarning, match="valence only"):
        read(path := cube(PAIR + 5, BOX, element=11))
    path.write_text(path.read_text().replace("   11   11.000000", "   11    1.000000"))
    with pytest.warns(DensityWarning, match="pseudopotential"):
        assert read(path).electrons == 2
