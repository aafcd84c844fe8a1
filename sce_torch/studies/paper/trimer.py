"""The trimer: the paper's table II and figure 3."""

import numpy as np
from matplotlib.figure import Figure

from sce_torch.densities import models
from sce_torch.densities.base import Density
from sce_torch.result import Result
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem
from sce_torch.solver.state import Stream
from sce_torch.sources import build_density
from sce_torch.studies.paper.runs import Runs, table
from sce_torch.views.plots import PANEL, save

PRINTED = {  # N: V, sigma, R
    2: (0.1973, 1.1073, 0.2260),
    3: (0.4617, 0.9804, 0.5322),
    4: (0.7584, 0.8313, 0.8538),
    5: (1.0711, 0.7741, 0.9062),
    6: (1.3959, 0.7315, 0.9417),
}


def bound_at_printed(runs: Runs, electrons: int) -> float:
    """The audited `lower_paper` at the paper's parameters. No plan is made, which takes far longer."""
    _, sigma, radius = PRINTED[electrons]
    changes = {"density.electrons": electrons, "potential.sigma": sigma, "potential.R": radius}
    config = runs.config("trimer_gaussian", changes)
    solver = Solver(build_problem(build_density(config.density), config), config)
    found = solver.bounding.final(solver.state, Stream.FINAL).audit
    return found.lower_paper / solver.problem.hartree


def _isosurface(figure: Figure, density: Density, level: float = 0.025) -> None:
    """Of rho / N. Every ray from the centroid crosses it once, and is bisected."""
    polar, turn = np.meshgrid(np.linspace(0, np.pi, 60), np.linspace(0, 2 * np.pi, 121))
    rays = np.stack([np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)], -1)
    radius = np.zeros_like(polar)
    for step in 0.5 ** np.arange(-1, 16):
        rho = density(((radius + step)[..., None] * rays).reshape(-1, 3)).reshape(radius.shape)
        radius += step * (rho > level * density.electrons)
    axes = figure.add_subplot(1, 2, 1, projection="3d", computed_zorder=False, elev=50)
    axes.plot_surface(*(radius[..., None] * rays).T, color="gold", rcount=60, ccount=121, antialiased=False)
    axes.text(-0.1, 0.1, 0, "0", ha="right", zorder=5)
    for name, centre in zip("123", density.centres[::-1]):
        axes.plot(*np.outer(centre, [0, 1]), "k.-")
        axes.text(*(1.25 * centre), name, ha="center", va="center", zorder=5)
    axes.set(aspect="equal", zticks=[], title=rf"$\rho / N$ = {level}")


def _figure(runs: Runs, results: list[Result]) -> None:
    figure = Figure((2 * PANEL[0], PANEL[1]), layout="constrained")
    density = results[0].density
    t = np.linspace(-3.5, 3.5, 300)
    _isosurface(figure, density)
    axes = figure.add_subplot(1, 2, 2)
    points = t[:, None] * np.eye(3)[0]
    for result in results:
        charge = models.trimer(result.electrons - 1, result.parameters["sigma"], result.parameters["R"])
        axes.plot(t, charge(points), label=f"m, N = {result.electrons}")
    axes.plot(t, density(points) / density.electrons, "k--", label=r"$\rho / N$")
    axes.set(xlabel="along the line from 0 to 1 (bohr)", ylabel="charge / bohr$^3$")
    axes.legend(fontsize="small")
    save(figure, runs.folder / "paper_trimer.png")


def reproduce(runs: Runs) -> str:
    gaussians = [runs.train("trimer_gaussian", f"_N{n}", {"density.electrons": n}) for n in PRINTED]
    networks = [runs.train("trimer", f"_N{n}", {"density.electrons": n}) for n in PRINTED]
    _figure(runs, gaussians)
    rows = {
        "paper": [f"{value:.4f}" for value, _, _ in PRINTED.values()],
        "its sigma, R": [f"{sigma:.3f}, {radius:.3f}" for _, sigma, radius in PRINTED.values()],
        "`lower_paper` at those": [f"{bound_at_printed(runs, n) / n:.5f}" for n in PRINTED],
        "`lower_paper`, optimised": [f"{r.lower_paper / r.electrons:.5f}" for r in gaussians],
        "our sigma, R": [f"{r.parameters['sigma']:.3f}, {r.parameters['R']:.3f}" for r in gaussians],
        "network, `lower`": [f"{r.lower / r.electrons:.5f}" for r in networks],
        "network, `upper`": [f"{r.upper / r.electrons:.5f}" for r in networks],
        "the error of `upper`": [f"{r.upper_error / r.electrons:.0e}" for r in networks],
    }
    return table("Trimer (table II)", ["V / N", *(f"N = {n}" for n in PRINTED)], rows)
