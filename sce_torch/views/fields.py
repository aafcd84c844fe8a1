"""The functions of position that a run defines, in hartree and bohr and in the user's frame."""

from pathlib import Path

import numpy as np
import torch

from sce_torch import api
from sce_torch.arrays import Array
from sce_torch.densities.profile import Profile, gauss_panels
from sce_torch.densities.tables import Line
from sce_torch.errors import InputError
from sce_torch.interactions import Interaction
from sce_torch.solver.setup import build_interaction
from sce_torch.storage.checkpoint import read_checkpoint

SCALARS = {
    "density": "the electron density",
    "v": "the Kantorovich potential",
    "v_xc": "the SCE exchange-correlation potential v - v_H",
    "w_inf": "the energy density per electron, in the gauge of the exchange-correlation hole",
}
GRID_RESTARTS = 4  # on a dense grid, where a point borrows what its neighbours have found


def _line_hartree(density: Line, interaction: Interaction, x: Array) -> Array:
    """The integral of w(d) (rho(x + d) + rho(x - d)) over d > 0, so that the cusp of w lies at an end."""
    reach = max(x.max() - density.x[0], density.x[-1] - x.min())
    near = np.geomspace(1e-3 * min(interaction.softening, reach), reach, 120)
    d, lengths = (a.ravel() for a in gauss_panels(np.union1d(near, np.linspace(0, reach, 400)), 4))
    weights = density.electrons * lengths * interaction(torch.from_numpy(d)).numpy()
    parts = np.array_split(x[:, None], 1 + len(x) // 256)
    return np.concatenate([(density.pdf(part + d) + density.pdf(part - d)) @ weights for part in parts])


def _exact_comotion(density: Profile, points: Array) -> Array:
    """In closed form, on a line or for two electrons in a sphere, which face each other across its centre."""
    t = density.coordinate(points)[:, None]
    u = density.cdf(t).clip(1e-13, 1 - 1e-13)
    partners = density.partners(u[:, 0])
    others = density.quantile(np.take_along_axis(partners, np.abs(partners - u).argsort(1)[:, 1:], 1))[
        ..., None
    ]
    if density.dim == 3:
        unit = np.where(t > 0, (points - density.origin) / np.maximum(t, 1e-300), density.axis)
        others = density.origin - others * unit[:, None]
    return np.concatenate([points[:, None], others], 1)


class Fields:
    """Of a run directory or a checkpoint. Points have the shape (M, dim)."""

    def __init__(self, run: str | Path) -> None:
        self.path = Path(run).expanduser()
        self.checkpoint, self.result = read_checkpoint(self.path), api.load(self.path)
        self.density, self.interaction = self.result.density, build_interaction(self.checkpoint.config)
        self.has_hartree = self.result.hartree_energy is not None  # not for Coulomb on a line
        self.scalars = list(SCALARS) if self.has_hartree else ["density", "v"]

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

    def hartree(self, points: Array) -> Array:
        if isinstance(self.density, Line):
            return _line_hartree(self.density, self.interaction, points[:, 0])
        return self.density.hartree_potential(points)

    def comotion(self, points: Array, **search: int) -> Array:
        """(M, N, dim): the given point, then the others from left to right, or outwards from the centroid."""
        if isinstance(self.density, Profile) and (self.density.dim == 1 or self.density.electrons <= 2):
            x = _exact_comotion(self.density, points)
        else:
            x = self.result.comotion(points, **search).numpy()
        others = x[:, 1:]
        key = others[..., 0] if x.shape[2] == 1 else np.linalg.norm(others - self.density.centroid, axis=-1)
        x[:, 1:] = np.take_along_axis(others, key.argsort(1)[..., None], 1)
        return x

    def at(self, points: Array, names: list[str], x: Array | None = None) -> dict[str, Array]:
        """The named scalars. `x` is `comotion(points)`, if it is at hand.

        w_inf(r) = (sum_i w(|r - f_i(r)|) - v_H(r)) / 2, whose integral with rho is W_inf.
        """
        values = {"density": self.density(points), "v": self.result.potential(points).numpy()}
        if {"v_xc", "w_inf"} & set(names):
            hartree = self.hartree(points)
            values["v_xc"] = values["v"] - hartree
        if "w_inf" in names:
            x = self.comotion(points) if x is None else x
            distances = torch.from_numpy(np.linalg.norm(x[:, 1:] - x[:, :1], axis=-1))
            values["w_inf"] = (self.interaction(distances).sum(1).numpy() - hartree) / 2
        return {name: values[name] for name in names}

    def on_grid(self, points: Array, names: list[str]) -> dict[str, Array]:
        """`at` for many points (..., 3). Those that the symmetry maps onto each other are computed once."""
        problem, flat = self.checkpoint.problem, points.reshape(-1, 3)
        chart = problem.symmetry.chart(problem.symmetry.fold(problem.inward(flat)))
        _, first, copies = np.unique(chart.round(6) + 0.0, return_index=True, return_inverse=True, axis=0)
        x = self.comotion(flat[first], restarts=GRID_RESTARTS) if "w_inf" in names else None
        values = self.at(flat[first], names, x)
        return {name: value[copies].reshape(points.shape[:-1]) for name, value in values.items()}
