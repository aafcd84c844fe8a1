import numpy as np
import pytest

from sce_torch import InputError
from sce_torch.formats.cube import parse_cube, write_cube
from sce_torch.formats.numbers import BOHR, numbers
from sce_torch.formats.table import parse_sheet
from sce_torch.formats.text import read_text
from sce_torch.formats.xyz import parse_geometry, read_frames


def parse_table(text, name):
    sheet = parse_sheet(text, name)
    (pair,) = sheet.pairs(None, None)
    return sheet.table(*pair)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"])
def test_text_is_decoded(tmp_path, encoding, end):
    (tmp_path / "f").write_bytes(f"r (Å){end}1.0 2.0{end}".encode(encoding))
    assert read_text(tmp_path / "f") == "r (Å)\n1.0 2.0\n"


def test_what_is_not_text_is_refused(tmp_path):
    (tmp_path / "f").write_bytes(bytes(range(256)))
    for name, limit, cause in [
        ("f", 999, "binary"),
        ("f", 9, "too large"),
        ("g", 9, "exist"),
        ("", 9, "folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, limit)


def test_fortran_numbers():
    assert numbers("1.5D-03 2.0-100 1.0E-05-2.0E-05", "f").tolist() == [1.5e-3, 2e-100, 1e-5, -2e-5]


@pytest.mark.parametrize(
    "text",
    [
        "Neon, 10 electrons\n\nr,rho\n0.5,2.5\n1.0,1.5\n",
        "r;rho\n0,5;2,5\n1,0;1,5\n;\n",
        "0,5\t2,5\n1,0\t1,5",
        "# r rho\n 5.0D-01 2.5\n 1.0 1.5 # last\nend\n",
        '"r","rho"\n"0,5","2,5"\n"1,0","1,5"\n',
        "i, r, rho, v\n1, 0.5, 2.5, 9.5\n2, 1.0, 1.5, 9.5\n",
        ",r,rho,v\n0,0.5,2.5,9\n1,1.0,1.5,9\n",
    ],
)
def test_table_spellings(text):
    table = parse_table(text, "f")
    assert (table.coordinate.tolist(), table.values.tolist()) == ([0.5, 1.0], [2.5, 1.5])


@pytest.mark.parametrize("row", ["nan,1", "1,nan", ",1", "1,", "#DIV/0!,1"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_faulty_row_is_named(row, place):
    rows = ["2,3", "3,4", "4,5", "5,6"]
    with pytest.raises(InputError, match=f"Line {place + 2} "):
        parse_table("\n".join(["r,rho", *rows[:place], row, *rows[place:]]), "f")


def test_geometries(tmp_path):
    (tmp_path / "f").write_text("2\n\nli 0 0 0\n1 0 0 1.5D0\n")
    for geometry in read_frames(tmp_path / "f")[0], parse_geometry("Li 0 0 0; H1 0, 0, 1.5", "angstrom"):
        assert geometry.atomic_numbers == (3, 1)
        assert geometry.positions[1, 2] == pytest.approx(1.5 / BOHR)
    with pytest.raises(InputError, match="three numbers"):
        parse_geometry("H 0 0 1+1", "bohr")


def test_a_written_cube_reads_back(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 5, 7))
    axes = np.tril(np.ones((3, 3)))
    write_cube(tmp_path / "f", np.full(3, -1234.5), axes, values, [8], np.ones((1, 3)), "two\nlines")
    cube = parse_cube(read_text(tmp_path / "f"), "f")
    np.testing.assert_allclose(cube.values, values, rtol=1e-5)
    assert (cube.axes == axes).all() and (cube.origin == -1234.5).all() and cube.atomic_numbers == (8,)
