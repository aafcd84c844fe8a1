"""`sce-torch export`: cube files and CSV tables."""

from pathlib import Path

import numpy as np

from sce_torch.arrays import Array
from sce_torch.config.loading import suggestion
from sce_torch.errors import InputError, shown
from sce_torch.formats.cube import write_cube
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.views.fields import OUTSIDE, SCALARS, Fields

QUANTITIES = (*SCALARS, "comotion")
SMALLEST_SPACING = 1e-4  # a cube's header has six decimals


def _write_csv(path: Path, columns: dict[str, Array]) -> Path:
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.10g", ",", header=",".join(columns), comments="")
    return path


def _rows(fields: Fields, count: int = 600) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """A table's points, the columns that place them, and their weights if they make a quadrature rule.

    The default count is enough to draw from, and as a quadrature rule far finer than the bracket.
    """
    problem = fields.problem
    section = problem.section(OUTSIDE)
    if isinstance(problem, ProfileProblem):
        t, weights = problem.density.rule(count // 2)
        return problem.density.place(t), {section.name: t}, {"weight": problem.count.mean * weights}
    t, points = section.line(count)
    return points, {section.name: t} | dict(zip("xyz", points.T)), {}


def _tables(fields: Fields, names: list[str], folder: Path, plane_side: int = 129) -> list[Path]:
    points, place, weights = _rows(fields)
    x = fields.comotion(points) if "comotion" in names else None
    files = []
    scalars = [name for name in names if name in SCALARS]
    if scalars and fields.problem.dim == 2:  # what a cube is in 3D
        ticks = np.outer(fields.problem.reach(OUTSIDE), np.linspace(-1, 1, plane_side))
        grid = fields.density.centroid + np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, 2)
        columns = dict(zip("xy", grid.T)) | fields.on_grid(grid, scalars)
        files.append(_write_csv(folder / "plane.csv", columns))
    if scalars:
        files.append(_write_csv(folder / "fields.csv", place | fields.at(points, scalars) | weights))
    if x is not None:
        axes = "xyz"[: x.shape[2]]
        endings = [f"_{axis}" for axis in axes] if len(axes) > 1 else [""]
        columns = {f"f{i + 1}{end}": x[:, i, k] for i in range(x.shape[1]) for k, end in enumerate(endings)}
        files.append(_write_csv(folder / "comotion.csv", place | columns))
    return files


def _box(
    centre: Array, reach: Array, spacing: float | None, usual: int = 56**3, most: int = 200**3
) -> tuple[float, Array]:
    """The spacing and points (nx, ny, nz, 3) of a cube, centred so that it shares the density's symmetry.

    The `usual` number of points makes a smooth picture, and the `most` a file of about 100 MB.
    """
    if spacing is None:
        spacing = max(float(f"{2 * (reach.prod() / usual) ** (1 / 3):.2g}"), SMALLEST_SPACING)
    elif not SMALLEST_SPACING <= spacing <= reach.min():
        raise InputError(
            f"--spacing must be from {SMALLEST_SPACING:g} to {reach.min():.3g} bohr here, not {spacing:g}."
        )
    spacing = round(spacing, 6)
    halves = np.ceil(reach / spacing)
    if (count := (2 * halves + 1).prod()) > most:
        raise InputError(
            f"A spacing of {spacing:g} bohr gives {count:.3g} points, above the limit of "
            f"{most:,}; choose a larger --spacing."
        )
    ticks = (spacing * np.arange(-half, half + 1) for half in halves)
    return spacing, centre + np.stack(np.meshgrid(*ticks, indexing="ij"), -1)


def _cubes(fields: Fields, names: list[str], spacing: float, points: Array, folder: Path) -> list[Path]:
    density = fields.density
    files = []
    # Some readers refuse dummy atoms, or an odd count of electrons, so helium marks a model's centres.
    numbers = density.atomic_numbers or (2,) * len(density.centres)
    marks = "" if density.atomic_numbers else "; the atoms only mark the density's centres"
    for name, values in fields.on_grid(points, names).items():
        files.append(folder / f"{name}.cube")
        comment = f"sce_torch {name}: {SCALARS[name]}, in atomic units{marks}"
        write_cube(files[-1], points[0, 0, 0], spacing * np.eye(3), values, numbers, density.centres, comment)
    return files


def export_run(
    run: str | Path,
    out: str | Path | None = None,
    format: str | None = None,
    quantities: list[str] | None = None,
    spacing: float | None = None,
) -> list[Path]:
    """Write the quantities (default: all that the run has) as "cube", "csv" or both. Returns the files."""
    if format not in (None, "cube", "csv"):
        raise InputError(f"The format must be cube or csv, not {shown(format)}.")
    asked = list(dict.fromkeys(word.strip() for words in quantities or () for word in words.split(",")))
    for name in asked:
        if name not in QUANTITIES:
            raise InputError(f"Unknown quantity '{name}'; {suggestion(name, QUANTITIES)}")
    if format == "cube" and "comotion" in asked:
        raise InputError("The co-motion functions are no scalar field; export them with --format csv.")
    fields = Fields(run)
    if missing := [name for name in asked if name in SCALARS and name not in fields.scalars]:
        raise InputError(
            f"{missing[0]} needs v_H, which is infinite for this repulsion in {fields.problem.dim}D."
        )
    reach = fields.problem.reach(OUTSIDE) if fields.problem.dim == 3 else None
    if format == "cube" and reach is None:
        raise InputError(f"A density on a {fields.problem.kind} has no cube; use --format csv.")
    names = asked or [*fields.scalars, "comotion"]
    cubes = [name for name in names if name in SCALARS and format != "csv" and reach is not None]
    if spacing is not None and not cubes:
        raise InputError("--spacing is that of a cube, but only tables would be written.")
    grid = _box(fields.density.centroid, reach, spacing) if cubes and reach is not None else None
    folder = fields.folder(out, "export")
    tables = _tables(fields, names, folder) if format != "cube" else []
    return tables + (_cubes(fields, cubes, *grid, folder) if grid else [])
