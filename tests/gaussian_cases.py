"""A Gaussian on a line, a disc or a sphere, with V and U by formulas that the solver does not use."""

import math

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtri
from support import bell

from sce_torch import densities
from sce_torch.interactions.numerics import pair_energy


def graded_rule(first, last, panels):
    t, weights = np.polynomial.legendre.leggauss(8)
    edges = np.geomspace(first, last, panels)[:, None]
    half = np.diff(edges, axis=0) / 2
    return (edges[:-1] + half * (1 + t)).ravel(), (half * weights).ravel()


def gaussian(dim, electrons, width=1.0):
    if dim == 1:
        return bell(electrons, width)
    r = np.linspace(0, 10, 2001)
    rho = electrons * np.exp(-r * r / 2) / (2 * np.pi * width**2) ** (dim / 2)
    return (densities.circular if dim == 2 else densities.radial)(width * r, rho, electrons=electrons)


def comotion_cost(dim, n, w, width=1.0):
    """V if w is convex, on a line or for up to two electrons; otherwise an upper bound."""
    t, weights = graded_rule(1e-14, 0.5, 200)
    t = np.append(t, 1 - t)
    weights = np.tile(weights, 2)
    if dim == 1:
        masses = n - np.arange(1, math.ceil(n))
        distances = [-ndtri(mass * (1 - t) / n) - ndtri(mass * t / n) for mass in masses]
        return sum(mass * weights @ pair_energy(w, width * d) for mass, d in zip(masses, distances))
    outer = np.sqrt(2 * gammainccinv(dim / 2, (n - 1) * t / n))
    inner = np.sqrt(2 * gammaincinv(dim / 2, (2 - n + (n - 1) * t) / n))
    return (n - 1) * weights @ pair_energy(w, width * (outer + inner))


def concentric_hartree(dim, w, widths, charges):
    """U of Gaussians about one centre: the distance between two of them follows a chi distribution."""
    d, weights = graded_rule(1e-60, 12, 1000)
    chance = weights * d ** (dim - 1) * np.exp(-d * d / 2) / (2 ** (dim / 2 - 1) * math.gamma(dim / 2))
    parts = list(zip(widths, charges))
    return sum(p * q * chance @ pair_energy(w, math.hypot(a, b) * d) for a, p in parts for b, q in parts) / 2
