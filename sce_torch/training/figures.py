"""The pictures that TensorBoard shows during a run."""

import numpy as np
from matplotlib.figure import Figure

from sce_torch.geometry.base import Problem
from sce_torch.interactions.numerics import pair_energy
from sce_torch.potentials.base import Potential
from sce_torch.solver.loop import Check

SIZE = (5.5, 3.6)  # inches: about one of TensorBoard's cards
OUTSIDE = 1e-4  # the share of the density beyond each end of the line along which v is drawn
POINTS = 600  # on that line
HEADROOM = 1.2  # the axis ends this far above v, and so cuts off the pole of its tail
SLACK_FLOOR = 1e-3  # of the median, since the least slack is g itself and the axis is logarithmic


def potential_figure(problem: Problem, potential: Potential) -> Figure:
    """v beside its tail, along the geometry's section."""
    section = problem.section(OUTSIDE)
    t, points = section.line(POINTS)
    v = potential(problem.tensor(problem.inward(points))).cpu().numpy() / problem.hartree
    tail = (problem.electrons - 1) * pair_energy(
        problem.bare_interaction, np.abs(problem.from_centroid(points)) + 1e-12
    )
    figure = Figure(SIZE)
    axes = figure.add_axes((0.14, 0.15, 0.82, 0.8))
    axes.plot(t, v, label="v")
    axes.plot(t, tail, "--", label="(N - 1) w(|r|)")
    axes.set(xlabel=section.label, ylabel="hartree", ylim=(0, HEADROOM * v.max() + 1e-9))
    axes.legend()
    return figure


def slack_figure(problem: Problem, check: Check) -> Figure:
    """The slack at the audit's nodes. It is flat for the best potential."""
    found = check.audit
    assert found is not None
    nodes = found.x[:, 0]
    inside = found.weights > 0
    place = problem.from_centroid(problem.outward(nodes[inside]))
    excess = (found.slack - found.g)[inside] / problem.hartree
    figure = Figure(SIZE)
    axes = figure.add_axes((0.16, 0.15, 0.8, 0.8))
    axes.semilogy(place, np.maximum(excess, SLACK_FLOOR * np.median(excess) + 1e-16), ".", markersize=2)
    axes.set(xlabel="distance from the centroid (bohr)", ylabel="s(r) - g (hartree)")
    return figure
