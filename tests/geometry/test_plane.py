"""Densities in a plane, their files and their bounds."""

import numpy as np
import pytest
from support import assert_plan_is_behind_upper

import sce_torch
from sce_torch import InputError, densities
from sce_torch.densities.symmetry import find_symmetry
from sce_torch.hartree import hartree_energy
from sce_torch.interactions import Power, Yukawa

R = np.linspace(0, 7, 701)
X = np.linspace(-6, 8, 71)
Y = np.linspace(-7, 6, 53)
EXACT = 0.5676034  # of 2 exp(-r^2) / pi
BLOBS = densities.gaussians([[0, 0], [2, -0.7]], [0.9, 0.7], [1.8, 1.2])
GRID = np.stack(np.meshgrid(X, Y, indexing="ij"), -1).reshape(-1, 2)
ROWS = np.c_[GRID, BLOBS(GRID)]


def disc(electrons):
    return densities.circular(R, electrons * np.exp(-R * R) / np.pi)


@pytest.mark.parametrize(
    "density",
    [lambda: disc(2), lambda: densities.gaussians([[3, -1]], 0.5**0.5, 2)],
    ids=["table", "gaussian"],
)
def test_two_electrons_in_a_disc(density):
    result = sce_torch.solve(density())
    assert result.density.kind == "circular" and result.gap < 1e-4 and result.lieb_oxford is None
    assert result.lower - 1e-7 <= EXACT <= result.upper + 1e-7
    assert result.hartree_energy == pytest.approx((2 * np.pi) ** 0.5, rel=1e-6)


def test_a_disc_agrees_with_itself_as_any_plane():
    fast = sce_torch.solve(disc(4))
    plain = sce_torch.solve(disc(4), symmetry=False, tolerance=2e-3)
    assert fast.gap < 1e-4 and plain.gap < 2e-3 and fast.lower <= sce_torch.comotion_energy(disc(4))
    assert (
        plain.lower - 3 * plain.lower_error <= fast.upper
        and fast.lower <= plain.upper + 3 * plain.upper_error
    )
    assert_plan_is_behind_upper(fast)
    assert_plan_is_behind_upper(plain)


def test_a_grid_is_the_density_that_it_samples():
    grid = densities.plane(X[::-1], Y, ROWS[:, 2].reshape(len(X), -1)[::-1])
    points = np.array([[0.3, 0.1], [2.2, -1], [40, 3]])
    assert grid.electrons == 3 and grid(points) == pytest.approx(BLOBS(points), abs=1e-4)
    assert grid.centroid == pytest.approx(BLOBS.centroid, abs=1e-4)
    assert grid.hartree_potential(points) == pytest.approx(BLOBS.hartree_potential(points), rel=1e-4)
    assert grid.hartree_energy() == pytest.approx(BLOBS.hartree_energy(), rel=3e-5)
    for w in Yukawa(0.5), Power(1.7):
        assert hartree_energy(grid, w) == pytest.approx(hartree_energy(BLOBS, w), rel=1e-4)


def test_u_of_a_uniform_square():
    t = np.linspace(0, 1, 9)
    exact = 2 * (4 * np.arcsinh(1) + 4 * (1 - 2**0.5) / 3)
    assert densities.plane(t, t, np.full((9, 9), 2.0)).hartree_energy() == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("charges", "order"), [([1, 1, 1, 1], 8), ([1.5, 0.5, 1.5, 0.5], 4), ([0.4, 0.8, 1.2, 1.6], 1)]
)
def test_the_point_group_of_a_square(charges, order):
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) @ [[0.8, 0.6], [-0.6, 0.8]] + 5
    assert len(find_symmetry(densities.gaussians(corners, 0.5, charges)).operations) == order


@pytest.mark.parametrize("style", ["plain", "csv", "gnuplot", "shuffled", "angstrom", "numbered"])
def test_tables_of_a_plane_as_people_save_them(tmp_path, style):
    file = tmp_path / "a.txt"
    bohr = 0.529177210903
    match style:
        case "plain":
            np.savetxt(file, ROWS)
        case "csv":
            np.savetxt(file, ROWS[:, [2, 1, 0]], "%.8g", ",", header="rho,y,x", comments="")
        case "gnuplot":
            blocks = (
                "\n".join(f"{x:.3f} {y:.3f} {rho:.8e}" for x, y, rho in block)
                for block in np.split(ROWS, len(X))
            )
            file.write_text("# x y density\n" + "\n\n".join(blocks))
        case "shuffled":
            np.savetxt(file, np.random.default_rng(0).permutation(ROWS))
        case "angstrom":
            np.savetxt(file, ROWS * [bohr, bohr, bohr**-2], header="x (angstrom)  y (angstrom)  rho")
        case "numbered":
            np.savetxt(file, np.c_[np.arange(len(ROWS)), ROWS])
    density = densities.read(file)
    assert (density.kind, density.electrons) == ("plane", 3) and density.centroid == pytest.approx(
        BLOBS.centroid, abs=1e-4
    )


def test_bad_planes_are_refused_with_their_cause(tmp_path):
    rho = ROWS[:, 2].reshape(len(X), -1)
    for arguments, cause in [
        ((X, Y, rho.T), "transpose"),
        ((X, Y, -rho), "negative"),
        ((X, Y, 1.1 * rho), "not a whole"),
        ((X * 0, Y, rho), "twice"),
    ]:
        with pytest.raises(InputError, match=cause):
            densities.plane(*arguments)
    np.savetxt(tmp_path / "a.txt", np.delete(ROWS, 500, 0))
    with pytest.raises(InputError, match="no row for x"):
        densities.read(tmp_path / "a.txt")


def test_a_table_is_circular_only_if_the_user_says_so(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[R, 2 * np.exp(-R * R) / np.pi])
    with pytest.raises(InputError, match="circular"):
        densities.read(tmp_path / "a.txt")
    assert densities.read(tmp_path / "a.txt", table="circular").electrons == 2


def test_a_run_in_a_plane_from_start_to_figures(cli):
    np.savetxt("a.txt", ROWS)
    record = cli("train", "a.txt", "--out", "run", "--json")[1]
    other = sce_torch.solve(BLOBS, max_cycles=0)
    assert (
        record["gap"] < 1e-3
        and record["lower"] <= other.upper + 1e-3
        and other.lower <= record["upper"] + 1e-3
    )
    assert "plane.png" in cli("plot", "run")[1] and cli("export", "run")[0] == 0
    table = np.genfromtxt("run/export/plane.csv", delimiter=",", names=True)
    area = np.prod([np.diff(np.unique(table[axis])).mean() for axis in "xy"])
    assert area * table["density"] @ table["w_inf"] == pytest.approx(record["w_inf"], rel=2e-3)
