"""`sce-torch plot`: the figures that suit a run. Without pyplot, no display or global state is touched."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sce_torch.arrays import Array
from sce_torch.geometry.section import CrossSection
from sce_torch.interactions.numerics import pair_energy
from sce_torch.views.fields import OUTSIDE, Fields

PANEL = 4.6, 3.4  # inches
LABELS = {
    "density": r"$\rho$",
    "v": "$v$",
    "v_xc": r"$v_{xc} = v - v_H$",
    "w_inf": r"$w_\infty$",
    "v_resp": r"$v_{resp}$",
}


class Cut(NamedTuple):
    """A run along a section's line."""

    section: CrossSection
    t: Array  # (M,)
    x: Array  # (M, N, dim) the co-motion configurations
    values: dict[str, Array]


def panels(count: int = 1) -> tuple[Figure, Any]:
    """A figure, and its row of axes."""
    figure = Figure((count * PANEL[0], PANEL[1]), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=110)
    return path


def _power(exponent: int) -> str:
    return f"^{exponent}" if exponent > 1 else ""


def _density(fields: Fields, cut: Cut) -> Figure:
    figure, (axes,) = panels()
    rho = cut.values["density"]
    dim = fields.problem.dim
    label = rf"$\rho$ (electrons / $\mathrm{{bohr}}{_power(dim)}$)"
    if cut.section.radial:
        angle = cut.section.solid_angle
        rho = angle * cut.t ** (dim - 1) * rho
        label = rf"${angle / np.pi:g} \pi r{_power(dim - 1)} \rho$ (electrons / bohr)"
    axes.plot(cut.t, rho)
    axes.set(xlabel=cut.section.label, ylabel=label)
    if cut.section.has_plane and fields.density.atomic_numbers:  # cores dwarf the bonds
        axes.set_yscale("log")
    return figure


def _potential(fields: Fields, cut: Cut) -> Figure:
    figure, row = panels(1 + fields.has_hartree)
    v = cut.values["v"]
    distance = np.abs(fields.problem.from_centroid(cut.x[:, 0])) + 1e-12
    row[0].plot(cut.t, v, label=LABELS["v"])
    row[0].plot(cut.t, cut.values["v_resp"], label=LABELS["v_resp"])
    tail = (fields.problem.electrons - 1) * pair_energy(fields.problem.bare_interaction, distance)
    row[0].plot(cut.t, tail, "--", c="grey", label="$(N - 1) w(|r|)$")
    row[0].set_ylim(0, 1.25 * v.max() or 1)  # this cuts off the pole of the tail
    if fields.has_hartree:
        for name in "v_xc", "w_inf":
            row[1].plot(cut.t, cut.values[name], label=LABELS[name])
    for axes in row:
        axes.set(xlabel=cut.section.label, ylabel="hartree")
        axes.legend()
    return figure


def _comotion_profile(fields: Fields, cut: Cut) -> Figure:
    """Dots, since the functions jump. In a sphere: the radii, and the angles to the first electron."""
    sphere = cut.section.radial
    x = cut.x - cut.section.origin
    figure, row = panels(1 + sphere)
    place = np.linalg.norm(x, axis=-1) if sphere else x[..., 0]
    row[0].plot(cut.t, cut.t, c="grey", lw=1)
    row[0].plot(cut.t, place[:, 1:], ".", ms=2)
    limits = 1.1 * (cut.t[[0, -1]] - cut.t.mean()) + cut.t.mean()
    row[0].set(xlabel=cut.section.label, ylabel="$f_i(x)$ (bohr)", ylim=limits)
    if sphere:
        low = np.nanquantile(place[1:, 1:], 0.01) / 2  # a logarithmic axis must leave out the least radii
        high = cut.t[-1]
        for axes in row:
            axes.set(xscale="log", xlim=(low, high))
        row[0].set(ylabel="$|f_i(r)|$ (bohr)", yscale="log", ylim=(low, 1.5 * high))
        cosine = x[:, 1:] @ cut.section.axes[0] / np.maximum(place[:, 1:], 1e-300)
        row[1].plot(cut.t, np.degrees(np.arccos(cosine.clip(-1, 1))), ".", ms=2)
        row[1].set(xlabel=cut.section.label, ylabel="angle between $f_i(r)$ and $r$ (degrees)", ylim=(0, 185))
    return figure


def _comotion_spatial(fields: Fields, cut: Cut) -> Figure:
    """The first electron walks along the cut. The others, in its colour, are placed along and off it."""
    figure, (axes, side) = panels(2)

    def cylindrical(points: Array) -> tuple[Array, Array]:
        offsets = (points - cut.section.origin).reshape(-1, fields.problem.dim)
        axis = cut.section.axes[0]
        along = offsets @ axis
        return along, np.linalg.norm(offsets - np.outer(along, axis), axis=1)

    colour = np.repeat(cut.t, cut.x.shape[1] - 1)
    dots = axes.scatter(*cylindrical(cut.x[:, 1:]), c=colour, s=4, cmap="turbo")
    axes.plot(*cylindrical(fields.density.centres), "k+")
    axes.set(xlabel=cut.section.label, ylabel="distance from the cut (bohr)", xlim=cut.section.limits[0])
    axes.set_ylim(np.array([-0.03, 1]) * np.abs(cut.section.limits[1]).max())
    figure.colorbar(dots, label="s of the first electron (bohr)")
    side.plot(cut.t, np.sort(np.linalg.norm(cut.x[:, 1:] - cut.x[:, :1], axis=-1)), ".", ms=2)
    side.set(xlabel=cut.section.label, ylabel="$|f_i(r) - r|$ (bohr)", ylim=(0, np.ptp(cut.t)))
    return figure


def _plane(fields: Fields, plane: CrossSection, side: int = 120, contours: int = 20) -> Figure:
    names = ["density", *(["v_xc", "w_inf"] if fields.has_hartree else ["v"]), "v_resp"]
    figure, row = panels(len(names))
    s, t, points = plane.plane(side)
    values = fields.on_grid(points, names)
    rho = values["density"]
    floor = 1e-6 * rho.max() + 1e-300  # or the tails would use up the colours
    values["density"] = np.log10(np.maximum(rho, floor))
    for axes, (name, value) in zip(row, values.items()):
        figure.colorbar(axes.contourf(s, t, value, contours))
        axes.set_title(r"$\log_{10} \rho$" if name == "density" else f"{LABELS[name]} (hartree)")
        axes.plot(*plane.axes @ (fields.density.centres - plane.origin).T, "k+", scalex=False, scaley=False)
        axes.set(xlabel="s (bohr)", ylabel="t (bohr)", aspect="equal")
    return figure


def _slack(fields: Fields, cut: Cut) -> Figure:
    figure, (axes,) = panels()
    axes.plot(cut.t, fields.result.slack(cut.x[:, 0]).numpy() - fields.result.g)
    axes.set(xlabel=cut.section.label, ylabel="slack less g (hartree); 0 for the exact v")
    return figure


def _convergence(history: list[list[float]]) -> Figure:
    figure, (left, right) = panels(2)
    energy, _, residual = np.array(history).T
    count = np.arange(len(history)) + 1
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
    folder = fields.folder(out, "figures")
    where = fields.problem.section(OUTSIDE)
    t, points = where.line(500)  # about one for each pixel of a panel
    x = fields.comotion(points)
    x[np.isinf(x)] = np.nan  # an absent electron is not drawn
    cut = Cut(where, t, x, fields.at(points, fields.scalars))
    figures = {"density": _density(fields, cut), "potential": _potential(fields, cut)}
    if fields.density.electrons > 1:
        figures["comotion"] = (_comotion_spatial if where.has_plane else _comotion_profile)(fields, cut)
        figures["slack"] = _slack(fields, cut)
    if where.has_plane:
        figures["plane"] = _plane(fields, where)
    if fields.checkpoint.scf is not None:
        figures["convergence"] = _convergence(fields.checkpoint.scf["progress"]["history"])
    return [save(figure, folder / f"{name}.png") for name, figure in figures.items()]
