"""The model densities that have a name."""

import itertools
import math

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import eval_genlaguerre, exprel, gammainccinv, gammaln

from sce_torch import limits
from sce_torch.arrays import Array, as_float
from sce_torch.densities.rules import gauss_points
from sce_torch.densities.smeared import gaussians
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.tables import Radial, radial
from sce_torch.errors import InputError, shown


def trimer(electrons: float, width: float, radius: float) -> Spatial:
    """The paper's three equal Gaussians at a distance `radius` from the origin."""
    angle = 2 * math.pi * np.arange(3) / 3
    centres = radius * np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1)
    return gaussians(centres, width, electrons / 3, electrons=electrons)


def _radii(end: float, rows: int = 6001, stretch: float = 12) -> Array:
    """Of a formula's table: steps of 0.2% over five decades of r."""
    return np.sinh(np.linspace(0, stretch, rows)) * (end / math.sinh(stretch))


def beryllium(electrons: float = 4) -> Radial:
    """The paper's beryllium: the minimal configuration-interaction density of Friesecke and Goddard.

    Args:
        electrons: Rescale its shape to this count.

    Returns:
        A spherical density about the origin, tabulated to 30 bohr.

    Raises:
        InputError: If `electrons` is not a number from 0.001 to 200.
    """
    # These four minimise that model's energy.
    z1 = 3.7052
    z2 = 2.3669
    z3 = 1.9944
    c = -0.3597
    r = _radii(30.0)
    core = z1**3 / math.pi * np.exp(-2 * z1 * r)
    norm = 3 * z2**5 / (8 * math.pi * (4 * z1**2 - 2 * z1 * z2 + z2**2))
    s = norm * (1 - (2 * z1 + z2) * r / 6) ** 2 * np.exp(-z2 * r)
    p = z3**5 / (96 * math.pi) * r**2 * np.exp(-z3 * r)
    return radial(r, 2 * core + 2 * (s + c * c * p) / (1 + c * c), electrons=electrons)


def exponential(electrons: float, power: float, rate: float) -> Radial:
    """rho proportional to r^power exp(-rate r)."""
    t = _radii(gammainccinv(power + 3, 1e-18))  # the electrons beyond are below round-off
    shape = np.exp(power * np.log(np.maximum(t, 1e-300)) - t - gammaln(power + 3))
    return radial(t / rate, electrons * rate**3 / (4 * math.pi) * shape, electrons=electrons)


def bohr(electrons: float) -> Radial:
    """Hydrogen's orbitals, filled in the order of n and then l. An open subshell is filled evenly."""
    shells = next(n for n in itertools.count(1) if n * (n + 1) * (2 * n + 1) / 3 >= electrons)
    r = _radii(shells * (22 + 4 * shells))  # the electrons beyond are below round-off
    rho = np.zeros_like(r)
    left = electrons
    for n in range(1, shells + 1):
        for momentum in range(n):
            held = min(left, 2 * (2 * momentum + 1))
            left -= held
            x = 2 * r / n
            norm = 4 / n**4 * math.factorial(n - momentum - 1) / math.factorial(n + momentum)
            polynomial = x**momentum * eval_genlaguerre(n - momentum - 1, 2 * momentum + 1, x)
            rho += held * norm * np.exp(-x) * polynomial**2 / (4 * math.pi)
    return radial(r, rho, electrons=electrons)


def hooke(omega: float = 0.5, *, electrons: float = 2) -> Radial:
    """Hooke's atom: the exact ground state of two electrons in the trap omega^2 r^2 / 2.

    Args:
        omega: The trap's frequency in hartree, from 0.001 to 1000. At 1/2 and 1/10 the state has Taut's
            closed form.
        electrons: Rescale its shape to this count.

    Returns:
        A spherical density about the origin.

    Raises:
        InputError: If `omega` or `electrons` is out of range.
    """
    low, high = limits.HOOKE_FREQUENCIES
    if not low <= as_float(omega) <= high:
        raise InputError(f"omega must be a number from {low:g} to {high:g}, not {shown(omega)}.")
    # The distance s of the electrons obeys -u'' + (s^2 / 4 + g / s) u = e u, in units of the trap.
    coupling = omega**-0.5
    end = (2 * coupling) ** (1 / 3) + 12.0  # far beyond the electrons' classical distance
    functions = 64  # the energy is then exact
    s, lengths = gauss_points(np.linspace(0, end, functions), 8)
    # Polynomials that vanish at both ends follow the cusp of u exactly.
    series = np.eye(functions + 2, functions) - np.eye(functions + 2, functions, -2)
    values = legendre.legval(2 * s / end - 1, series) * np.sqrt(lengths)
    slopes = legendre.legval(2 * s / end - 1, legendre.legder(series, scl=2 / end)) * np.sqrt(lengths)
    hamiltonian = slopes @ slopes.T + values * (s * s / 4 + coupling / s) @ values.T
    chance = (eigh(hamiltonian, values @ values.T)[1][:, 0] @ values) ** 2
    # The centre of mass is a Gaussian, whose mean over the direction of s has a closed form.
    r = np.linspace(0, end / 2, 6001)[:, None]
    shell = np.exp(-2 * (r - s / 2) ** 2) * exprel(-4 * r * s)
    rho = 2 * (2 * omega / math.pi) ** 1.5 * shell @ chance
    return radial(r[:, 0] * coupling, rho, electrons=electrons)
