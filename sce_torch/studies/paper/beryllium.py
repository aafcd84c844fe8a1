"""Beryllium: the values in the paper's text, and its figure 1."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from sce_torch import api
from sce_torch.arrays import Array
from sce_torch.ascent.refit import pair_field
from sce_torch.bounds.comotion import arrange
from sce_torch.densities.tables import Radial
from sce_torch.geometry.sphere import SphereProblem
from sce_torch.interactions import Coulomb
from sce_torch.result import Result
from sce_torch.studies.paper.runs import Runs, table
from sce_torch.views.plots import panels, save

PRINTED_PARAMETERS = {"potential.sigma": [0.4507, 1.862], "potential.theta": 0.6872}


def comotion_potential(density: Radial, intervals: int = 1000, starts: int = 8) -> tuple[Array, Array]:
    """Radii and v there: the force of the co-motion partners, integrated inwards from the tail.

    So many `intervals` put the error below the figure's line width. The search for the partners' angles has
    `starts` for each electron.
    """
    problem = SphereProblem(density, Coulomb())
    r = density.edges(intervals)[1:-1]
    radii = problem.comotion_coordinates(problem.coordinate(r))
    x = arrange(problem, radii, np.random.default_rng(0), starts * problem.electrons) * problem.length
    value, force = (part.numpy() for part in pair_field(Coulomb(), problem.tensor(x)))
    rise = cumulative_trapezoid((force * x[:, 0]).sum(1) / r, r, initial=0)
    return r, value[-1] + rise - rise[-1]


def _figure(runs: Runs, density: Radial, results: dict[str, Result]) -> None:
    figure, (axes,) = panels()
    r, exact = comotion_potential(density)
    axes.plot(r, exact, lw=4, c="lightsteelblue", label="co-motion")
    for (name, result), style in zip(results.items(), ("m-", "r--", "r:", "k-")):
        axes.plot(r, result.potential(density.place(r)), style, lw=1, label=name)
    axes.plot(r, (density.electrons - 1) / r, "g-.", lw=1, label="$(N - 1) / r$")
    axes.set(xlabel="r (bohr)", ylabel="v (hartree)", xlim=(0, 4), ylim=(0, 1.15 * exact.max()))
    axes.legend(fontsize="small")
    save(figure, runs.folder / "paper_beryllium.png")


def reproduce(runs: Runs) -> str:
    untrained = PRINTED_PARAMETERS | {"max_cycles": 0}
    gaussians = {
        "one Gaussian": runs.train("be_gaussian1"),
        "two Gaussians": runs.train("be_gaussian2"),
        "two, the paper's parameters": runs.train("be_gaussian2", "_paper", untrained),
    }
    network = runs.train("be")
    density = network.density
    assert isinstance(density, Radial)
    _figure(runs, density, gaussians | {"network": network})
    rows = {"co-motion": ["0.812132", f"{api.comotion_energy(density) / 4:.6f}", "", ""]}
    for (name, result), printed in zip(gaussians.items(), ("0.647", "", "0.7995")):
        parameters = ", ".join(f"{key} {value:.4f}" for key, value in result.parameters.items())
        bound = f"{result.lower_paper / 4:.6f}"
        rows[f"{name}, `lower_paper`"] = [printed, bound, f"{result.g:.5f}", parameters]
    rows["network, `lower`"] = ["", f"{network.lower / 4:.6f}", f"{network.g:.5f}", ""]
    rows["network, `upper`"] = ["", f"{network.upper / 4:.6f}", "", ""]
    return table("Beryllium", ["V / 4", "paper", "sce_torch", "g", "parameters"], rows)
