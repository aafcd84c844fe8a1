"""`sce-torch plot`: the figures that suit a run."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sce_torch.arrays import Array
from sce_torch.views.canvas import panels, save
from sce_torch.views.fields import Fields
from sce_torch.views.regions import Section, section

POINTS = 500
PLANE_SIDE = 70
LABELS = {"density": r"$\rho$", "v": "$v$", "v_xc": r"$v_{xc} = v - v_H$", "w_inf": r"$w_\infty$"}


class Cut(NamedTuple):
    """A run along a section's line."""

    section: Section
    t: Array  # (M,)
    x: Array  # (M, N, dim) the co-motion configurations
    values: dict[str, Array]

    @property
    def label(self) -> str:
        name = self.section.name
        return "s, along the cut (bohr)" if name == "s" else f"{name} (bohr)"


def _density(fields: Fields, cut: Cut) -> Figure:
    figure, (axes,) = panels()
    rho, label = cut.values["density"], r"$\rho$ (electrons / bohr$^3$)"
    if cut.section.name == "r":
        rho, label = 4 * np.pi * cut.t**2 * rho, r"$4 \pi r^2 \rho$ (electrons / bohr)"
    elif cut.section.name == "x":
        label = r"$\rho$ (electrons / bohr)"
    axes.plot(cut.t, rho)
    axes.set(xlabel=cut.label, ylabel=label)
    if cut.section.name == "s" and fields.density.atomic_numbers:  # cores dwarf the bonds
        axes.set_yscale("log")
    return figure


def _potential(fields: Fields, cut: Cut) -> Figure:
    figure, row = panels(1 + fields.has_hartree)
    v, distance = cut.values["v"], np.linalg.norm(cut.x[:, 0] - fields.density.centroid, axis=1) + 1e-12
    row[0].plot(cut.t, v, label=LABELS["v"])
    row[0].plot(cut.t, (fields.density.electrons - 1) / distance, "--", c="grey", label="$(N - 1) / |r|$")
    row[0].set_ylim(0, 1.25 * v.max() or 1)
    if fields.has_hartree:
        for name in "v_xc", "w_inf":
            row[1].plot(cut.t, cut.values[name], label=LABELS[name])
    for axes in row:
        axes.set(xlabel=cut.label, ylabel="hartree")
        axes.legend()
    return figure


def _comotion_profile(fields: Fields, cut: Cut) -> Figure:
    """Dots, since the functions jump. In a sphere: the radii, and the angles to the first electron."""
    sphere, x = cut.section.name == "r", cut.x - cut.section.origin
    figure, row = panels(1 + sphere)
    place = np.linalg.norm(x, axis=-1) if sphere else x[..., 0]
    row[0].plot(cut.t, cut.t, c="grey", lw=1)
    row[0].plot(cut.t, place[:, 1:], ".", ms=2)
    row[0].set(
        xlabel=cut.label, ylabel="$f_i(x)$ (bohr)", ylim=1.1 * (cut.t[[0, -1]] - cut.t.mean()) + cut.t.mean()
    )
    if sphere:
        low, high = np.quantile(place[1:, 1:], 0.01) / 2, cut.t[-1]
        row[0].set(
            ylabel="$|f_i(r)|$ (bohr)", xscale="log", yscale="log", xlim=(low, high), ylim=(low, 1.5 * high)
        )
        cosine = x[:, 1:] @ cut.section.axes[0] / np.maximum(place[:, 1:], 1e-300)
        row[1].plot(cut.t, np.degrees(np.arccos(cosine.clip(-1, 1))), ".", ms=2)
        row[1].set(xlabel=cut.label, ylabel="angle between $f_i(r)$ and $r$ (degrees)", ylim=(0, 185))
        row[1].set(xscale="log", xlim=(low, high))
    return figure


def _comotion_spatial(fields: Fields, cut: Cut) -> Figure:
    """The first electron walks along the cut. The others, in its colour, are placed along and off it."""
    figure, (axes, side) = panels(2)

    def cylindrical(points: Array) -> tuple[Array, Array]:
        offsets, axis = points.reshape(-1, 3) - cut.section.origin, cut.section.axes[0]
        return offsets @ axis, np.linalg.norm(np.cross(offsets, axis), axis=1)

    colour = np.repeat(cut.t, cut.x.shape[1] - 1)
    dots = axes.scatter(*cylindrical(cut.x[:, 1:]), c=colour, s=4, cmap="turbo")
    axes.plot(*cylindrical(fields.density.centres), "k+")
    axes.set(xlabel=cut.label, ylabel="distance from the cut (bohr)", xlim=cut.section.limits[0])
    axes.set_ylim(np.array([-0.03, 1]) * np.abs(cut.section.limits[1]).max())
    figure.colorbar(dots, label="s of the first electron (bohr)")
    side.plot(cut.t, np.sort(np.linalg.norm(cut.x[:, 1:] - cut.x[:, :1], axis=-1)), ".", ms=2)
    side.set(xlabel=cut.label, ylabel="$|f_i(r) - r|$ (bohr)", ylim=(0, np.ptp(cut.t)))
    return figure


def _plane(fields: Fields, plane: Section) -> Figure:
    figure, row = panels(3)
    s, t, points = plane.plane(PLANE_SIDE)
    values = fields.on_grid(points, ["density", "v_xc", "w_inf"])
    rho = values["density"]
    values["density"] = np.log10(np.maximum(rho, 1e-6 * rho.max() + 1e-300))
    for axes, (name, value) in zip(row, values.items()):
        figure.colorbar(axes.contourf(s, t, value, 20))
        axes.set_title(r"$\log_{10} \rho$" if name == "density" else f"{LABELS[name]} (hartree)")
        axes.plot(*plane.axes @ (fields.density.centres - plane.origin).T, "k+", scalex=False, scaley=False)
        axes.set(xlabel="s (bohr)", ylabel="t (bohr)", aspect="equal")
    return figure


def _slack(fields: Fields, cut: Cut) -> Figure:
    figure, (axes,) = panels()
    axes.plot(cut.t, fields.result.slack(cut.x[:, 0]).numpy() - fields.result.g)
    axes.set(xlabel=cut.label, ylabel="slack less g (hartree); 0 for the exact v")
    return figure


def _convergence(history: list[list[float]]) -> Figure:
    figure, (left, right) = panels(2)
    (energy, _, residual), count = np.array(history).T, np.arange(len(history)) + 1
    left.plot(count, energy, ".-")
    left.set(ylabel="total energy (hartree)")
    left.ticklabel_format(axis="y", useOffset=False)
    right.semilogy(count, np.maximum(residual, 1e-16), ".-")
    right.set(ylabel="residual")
    for axes in left, right:
        axes.set(xlabel="iteration")
        axes.locator_params(axis="x", integer=True)
    return figure


def plot_run(run: str | Path, out: str | Path | None = None) -> list[Path]:
    """Draw PNG files into `out`, by default figures/ in the run. Returns the files."""
    fields = Fields(run)
    folder, where = fields.folder(out, "figures"), section(fields.density, 1e-4)
    t, points = where.line(POINTS)
    x, spatial = fields.comotion(points), len(where.axes) == 2
    cut = Cut(where, t, x, fields.at(points, fields.scalars, x))
    figures = {"density": _density(fields, cut), "potential": _potential(fields, cut)}
    if fields.density.electrons > 1:
        figures["comotion"] = (_comotion_spatial if spatial else _comotion_profile)(fields, cut)
        figures["slack"] = _slack(fields, cut)
    if spatial:
        figures["plane"] = _plane(fields, where)
    if fields.checkpoint.scf is not None:
        figures["convergence"] = _convergence(fields.checkpoint.scf["progress"]["history"])
    return [save(figure, folder / f"{name}.png") for name, figure in figures.items()]
