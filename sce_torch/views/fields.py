"""The functions of position that a run defines, in hartree and bohr and in the user's frame."""

from pathlib import Path

import numpy as np

from sce_torch import api
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import read_checkpoint

SCALARS = {
    "density": "the electron density",
    "v": "the Kantorovich potential",
    "v_xc": "the SCE exchange-correlation potential v - v_H",
    "w_inf": "the energy density per electron, in the gauge of the exchange-correlation hole",
    "v_resp": "the response potential",
}
OUTSIDE = 1e-4  # the share of the density beyond each end of a line, or each face of a cube


class Fields:
    """Of a run directory or a checkpoint. Points have the shape (M, dim)."""

    def __init__(self, run: str | Path) -> None:
        self.path = Path(run).expanduser()
        self.checkpoint = read_checkpoint(self.path)
        self.result = api.load(self.path)
        self.density = self.result.density
        self.problem = self.checkpoint.problem
        self.has_hartree = self.result.hartree_energy is not None
        self.scalars = list(SCALARS) if self.has_hartree else ["density", "v", "v_resp"]

    def folder(self, out: str | Path | None, name: str) -> Path:
        """`out`, or else the folder of this name in the run, or beside a lone checkpoint."""
        home = self.path if self.path.is_dir() else self.path.parent
        home = home.parent if home.name == "checkpoints" else home
        folder = home / name if out is None else Path(out).expanduser()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
        return folder

    def comotion(self, points: Array) -> Array:
        """(M, N, dim): the given point, then the others from left to right, or outwards from the centroid.

        An absent electron comes last, at infinity.
        """
        if (x := self.problem.exact_comotion(points)) is None:
            x = self.result.comotion(points).numpy()
        x[self.problem.count.absent(self.problem.inward(x))] = np.inf
        others = x[:, 1:]
        x[:, 1:] = np.take_along_axis(others, self.problem.from_centroid(others).argsort(1)[..., None], 1)
        return x

    def at(self, points: Array, names: list[str]) -> dict[str, Array]:
        """The named scalars."""
        values = {"density": self.density(points)} if names == ["density"] else self.result.fields(points)
        return {name: values[name] for name in names}

    def on_grid(self, points: Array, names: list[str]) -> dict[str, Array]:
        """`at` for many points (..., dim). Those that the symmetry maps onto each other are computed once."""
        problem = self.problem
        flat = points.reshape(-1, problem.dim)
        chart = problem.symmetry.chart(problem.symmetry.fold(problem.inward(flat)))
        # Images agree to six decimals, and grid points differ in them. Adding 0 clears negative zeros.
        rounded = chart.round(6) + 0.0
        _, first, copies = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
        values = self.at(flat[first], names)
        return {name: value[copies].reshape(points.shape[:-1]) for name, value in values.items()}
