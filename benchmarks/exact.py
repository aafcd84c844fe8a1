"""Random densities whose V_ee^SCE is known, and that value. Nothing here uses the solver's numerics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_simpson
from scipy.optimize import linear_sum_assignment
from scipy.special import erfcx

from sce_torch import densities, interactions
from sce_torch.arrays import Array

Shape = Callable[[Array], Array]
POINTS = 400_001


class Case(NamedTuple):
    density: densities.Density
    settings: dict[str, Any]
    exact: float
    error: float = 0.0  # of that, where it is no quadrature


def _share(x: Array, mass: Array) -> Array:
    total = np.maximum.accumulate(cumulative_simpson(mass, x=x, initial=0))
    return total / total[-1]


def _midpoints(marks: Array) -> tuple[Array, Array]:
    """A rule on [0, 1], cut wherever an electron passes a grid point."""
    edges = np.union1d(marks, [0.0, 1.0])
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def two_electron_energy(
    rho: Shape, end: float, w: Shape = np.reciprocal, dim: int = 3, electrons: float = 2
) -> float:
    """The electrons face each other, with as much density outside one as inside the other.

    Of fewer than two electrons, the innermost are alone.
    """
    r = np.linspace(0, end, POINTS)
    below = electrons * _share(r, r ** (dim - 1) * rho(r))
    u, weights = _midpoints(np.append(below, 2 - below).clip(0, 1))
    pairs = w(np.interp(u, below, r) + np.interp(2 - u, below, r))
    return float(weights @ (pairs * (2 - u < electrons)))


def wire(b: float) -> Shape:
    return lambda d: np.pi**0.5 / (2 * b) * erfcx(d / (2 * b))


def line_energy(rho: Shape, low: float, high: float, electrons: float, w: Shape = np.reciprocal) -> float:
    """Neighbours are one electron apart, which is optimal for a convex w."""
    x = np.linspace(low, high, POINTS)
    below = electrons * _share(x, rho(x))
    u, weights = _midpoints(below % 1)
    ranks = u + np.arange(np.ceil(electrons))[:, None]
    places = np.interp(ranks, below, x)
    present = ranks < electrons
    return float(
        sum(weights @ (w(places[i] - places[j]) * present[i]) for i in range(len(places)) for j in range(i))
    )


def assigned_energy(rho: Shape, low: float, high: float, w: Shape, cells: int) -> float:
    """Two electrons on a line, for any w: the exact assignment of cells of equal mass."""
    x = np.linspace(low, high, POINTS)
    places = np.interp((np.arange(cells) + 0.5) / cells, _share(x, rho(x)), x)
    cost = w(np.abs(places[:, None] - places))
    return float(cost[linear_sum_assignment(cost)].mean())


def random_repulsion(rng: np.random.Generator, size: float) -> tuple[interactions.Interaction, Shape]:
    """A convex one, for electrons some `size` apart; and its formula."""
    length = size * 10 ** rng.uniform(-0.3, 0.7)
    s = rng.uniform(0.4, 4)
    choices: list[tuple[interactions.Interaction, Shape]] = [
        (interactions.Exponential(2.0, length), lambda d: 2 * np.exp(-d / length)),
        (interactions.Yukawa(length), lambda d: np.exp(-d / length) / d),
        (interactions.Power(s), lambda d: d**-s),
        (interactions.Custom(lambda d: torch.log1p(length / d)), lambda d: np.log1p(length / d)),
    ]
    return choices[rng.integers(len(choices))]


def _bumps(centres: Array, widths: Array, heights: Array) -> Shape:
    return lambda x: np.exp(-0.5 * ((x[:, None] - centres) / widths) ** 2) @ heights


def random_sphere(
    rng: np.random.Generator, electrons: float, dim: int = 3
) -> tuple[densities.Density, Shape, float]:
    """One to three shells, solid or hollow, of any size from 0.01 to 100 bohr; and the shape and its end."""
    count = rng.integers(1, 4)
    size = 10 ** rng.uniform(-2, 2)
    centres = rng.uniform(0, 6, count) * (rng.random(count) < 0.7)
    widths = 10 ** rng.uniform(-0.7, 0.3, count)
    heights = rng.uniform(0.2, 1, count) / (widths * (centres**2 + widths**2))
    shape = _bumps(size * centres, size * widths, heights)
    end = size * (centres + 8 * widths).max()
    r = np.linspace(0, end, 6001)
    rho = shape(r) * electrons / np.trapezoid(2 * (dim - 1) * np.pi * r ** (dim - 1) * shape(r), r)
    return (densities.radial if dim == 3 else densities.circular)(r, rho, electrons=electrons), shape, end


def sphere_case(
    rng: np.random.Generator, symmetry: bool = True, dim: int = 3, any_w: bool = False, whole: bool = True
) -> Case:
    electrons = 2 if whole else rng.uniform(1.1, 1.95)
    density, shape, end = random_sphere(rng, electrons, dim)
    interaction, w = random_repulsion(rng, 2 * density.second_moment**0.5) if any_w else (None, np.reciprocal)
    settings = {"symmetry": symmetry, "interaction": interaction}
    return Case(density, settings, two_electron_energy(shape, end, w, dim, electrons))


def soft_case(rng: np.random.Generator) -> Case:
    """Two electrons on a line, so close that the soft Coulomb repulsion is concave between them."""
    centres = rng.uniform(-0.4, 0.4, 2)
    widths = rng.uniform(0.2, 0.7, 2)
    shape = _bumps(centres, widths, rng.uniform(0.2, 1, 2) / widths)
    x = np.linspace(-6, 6, 6001)
    density = densities.line(x, 2 * shape(x) / np.trapezoid(shape(x), x))
    coarse, fine = (
        assigned_energy(shape, -6, 6, lambda d: (1 + d * d) ** -0.5, cells) for cells in (1000, 2000)
    )
    return Case(
        density,
        {"interaction": interactions.SoftCoulomb(1.0), "tolerance": 3e-4},
        fine,
        2 * abs(fine - coarse),
    )


def line_case(
    rng: np.random.Generator, most_electrons: int = 8, any_w: bool = False, whole: bool = True
) -> Case:
    """One to four bumps, often with empty stretches between them, up to a thousand bohr from the origin."""
    count = rng.integers(1, 5)
    electrons = int(rng.integers(2, most_electrons + 1))
    centres = rng.uniform(-1000, 1000) + rng.uniform(-20, 20, count)
    widths = 10 ** rng.uniform(-0.4, 0.6, count)
    shape = _bumps(centres, widths, rng.uniform(0.2, 1, count) / widths)
    x = np.linspace((centres - 8 * widths).min(), (centres + 8 * widths).max(), 6001)
    b = float(10 ** rng.uniform(-1.5, 0)) if rng.random() < 0.7 else None
    total = electrons if whole else electrons - rng.uniform(0.05, 0.95)
    density = densities.line(x, shape(x) * total / np.trapezoid(shape(x), x), electrons=total)
    interaction, w = (interactions.Wire(b), wire(b)) if b else (None, np.reciprocal)
    if any_w:
        interaction, w = random_repulsion(rng, 3 * density.second_moment**0.5 / electrons)  # type: ignore[assignment]
    settings = {"interaction": interaction, "tolerance": 3e-4 if any_w else 2e-4}
    return Case(density, settings, line_energy(shape, x[0], x[-1], total, w))
