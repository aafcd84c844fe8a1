"""Random densities whose V_ee^SCE is known, and that value. Nothing here uses the solver's numerics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.special import erfcx

from sce_torch import densities, interactions
from sce_torch.arrays import Array

Shape = Callable[[Array], Array]
POINTS = 400_001


class Case(NamedTuple):
    density: densities.Density
    settings: dict[str, Any]
    exact: float


def _share(x: Array, mass: Array) -> Array:
    total = np.maximum.accumulate(cumulative_simpson(mass, x=x, initial=0))
    return total / total[-1]


def _midpoints(marks: Array) -> tuple[Array, Array]:
    """A rule on [0, 1], cut wherever an electron passes a grid point."""
    edges = np.union1d(marks, [0.0, 1.0])
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def two_electron_energy(rho: Shape, end: float) -> float:
    """The electrons face each other, with as much density outside one as inside the other."""
    r = np.linspace(0, end, POINTS)
    share = _share(r, r * r * rho(r))
    u, weights = _midpoints(np.append(share, 1 - share))
    return float(weights @ (1 / (np.interp(u, share, r) + np.interp(1 - u, share, r))))


def line_energy(rho: Shape, low: float, high: float, electrons: int, b: float | None = None) -> float:
    """Neighbours are one electron apart. `b` is the wire's thickness; None is the Coulomb repulsion."""
    x = np.linspace(low, high, POINTS)
    share = _share(x, rho(x))
    u, weights = _midpoints(electrons * share % 1)
    places = np.interp((u + np.arange(electrons)[:, None]) / electrons, share, x)
    gaps = (places[i] - places[j] for i in range(electrons) for j in range(i))
    pairs = (1 / d if b is None else np.pi**0.5 / (2 * b) * erfcx(d / (2 * b)) for d in gaps)
    return float(sum(weights @ w for w in pairs))


def _bumps(centres: Array, widths: Array, heights: Array) -> Shape:
    return lambda x: np.exp(-0.5 * ((x[:, None] - centres) / widths) ** 2) @ heights


def random_sphere(rng: np.random.Generator, electrons: int) -> tuple[densities.Density, Shape, float]:
    """One to three shells, solid or hollow, of any size from 0.01 to 100 bohr; and the shape and its end."""
    count, size = rng.integers(1, 4), 10 ** rng.uniform(-2, 2)
    centres = rng.uniform(0, 6, count) * (rng.random(count) < 0.7)
    widths = 10 ** rng.uniform(-0.7, 0.3, count)
    heights = rng.uniform(0.2, 1, count) / (widths * (centres**2 + widths**2))
    shape, end = _bumps(size * centres, size * widths, heights), size * (centres + 8 * widths).max()
    r = np.linspace(0, end, 6001)
    rho = shape(r) * electrons / np.trapezoid(4 * np.pi * r * r * shape(r), r)
    return densities.radial(r, rho), shape, end


def sphere_case(rng: np.random.Generator, symmetry: bool = True) -> Case:
    density, shape, end = random_sphere(rng, 2)
    return Case(density, {"symmetry": symmetry}, two_electron_energy(shape, end))


def line_case(rng: np.random.Generator, most_electrons: int = 8) -> Case:
    """One to four bumps, often with empty stretches between them, up to a thousand bohr from the origin."""
    count, electrons = rng.integers(1, 5), int(rng.integers(2, most_electrons + 1))
    centres = rng.uniform(-1000, 1000) + rng.uniform(-20, 20, count)
    widths = 10 ** rng.uniform(-0.4, 0.6, count)
    shape = _bumps(centres, widths, rng.uniform(0.2, 1, count) / widths)
    x = np.linspace((centres - 8 * widths).min(), (centres + 8 * widths).max(), 6001)
    b = float(10 ** rng.uniform(-1.5, 0)) if rng.random() < 0.7 else None
    density = densities.line(x, shape(x) * electrons / np.trapezoid(shape(x), x))
    settings = {"interaction": interactions.Wire(b) if b else None, "tolerance": 2e-4}
    return Case(density, settings, line_energy(shape, x[0], x[-1], electrons, b))
