"""The dot's Kohn-Sham equations and its SCE problem, solved together: the start and the iterations."""

import math
import warnings
from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.config.densities import DotConfig
from sce_torch.config.scf import ScfConfig
from sce_torch.densities.tables import Circular, circular
from sce_torch.errors import InputError
from sce_torch.geometry.sphere import DiscProblem
from sce_torch.interactions import Interaction
from sce_torch.interactions.numerics import pair_energy
from sce_torch.scf.dot.ascent import Ascent, Cuts
from sce_torch.scf.dot.configurations import Pool, Search
from sce_torch.scf.dot.orbitals import Bessel
from sce_torch.scf.dot.splines import Splines
from sce_torch.scf.loop import Iteration, iterations
from sce_torch.solver.clock import Clock

# Lengths and momenta in units of the trap, 1 / sqrt(omega)
RING_MARGIN = 1.25  # no classical cluster is wider than this many times a single ring of all its electrons
TAIL = 4.5  # how far the box reaches past the turning point: the density is 1e-9 of its peak or less there
MOMENTUM = 11.0  # of the basis, beyond that of the highest shell
MOST_FUNCTIONS = 200
KNOTS = 96
CENTRE_KNOTS = 0.25, 0.5  # of the first cell: v has nearly a cusp there
# pinned in an iteration; and the configurations that are kept from earlier ones
NODES = 256
POOL = 4096
EVEN_NODES = 0.3  # the share of the nodes that is spread evenly over the box
STIFFNESS = 2.0  # of an electron among the others, in units of V / (N r^2)
FLOOR = 0.03  # of the electrons, spread over the box: it holds v where there is no density
# the temperature, over the last excess; and at the least, over the width
COOLING = 0.02
COLDEST = 0.02
FIRST_HEAT = 0.01  # of omega
SETTLED = 0.3  # of the tolerance: the excess at which the loop has converged
# of the density's table; below that share of its peak, its tail is noise
TABLE_ROWS = 2001
ROUND_OFF = 1e-12


def ring_radius(electrons: int, omega: float, interaction: Interaction) -> float:
    """That of least energy for point charges in a single ring, in units of the trap."""
    chords = 2 * np.sin(np.pi * np.arange(1, electrons) / electrons) / math.sqrt(omega)
    radii = np.geomspace(1e-2, 1e4, 1000)
    return float(
        radii[(omega * radii**2 + pair_energy(interaction, radii[:, None] * chords).sum(1)).argmin()]
    )


def counts(electrons: float) -> dict[int, float]:
    """The whole counts that make up the ensemble, with their masses. No electron needs no pool."""
    most = math.ceil(electrons)
    masses = {most: 1 - (most - electrons), most - 1: most - electrons}
    return {count: mass for count, mass in masses.items() if count and mass}


class DotEquations:
    """`excess` is how far the energy may still lie above its least, and `vee` the pools' V, in hartree."""

    def __init__(
        self, dot: DotConfig, interaction: Interaction, seed: int, state: dict[str, Any] | None = None
    ) -> None:
        most = math.ceil(dot.electrons)
        unit = 1 / math.sqrt(dot.omega)
        self.masses = counts(dot.electrons)
        self.seed = seed
        self.omega = dot.omega
        ring = ring_radius(most, dot.omega, interaction)
        turning = (4 * most) ** 0.25
        radius = math.hypot(RING_MARGIN * ring, turning) + TAIL
        size = math.ceil(radius * (turning + MOMENTUM) / math.pi)
        if size > MOST_FUNCTIONS:
            raise InputError(
                f"This dot needs about {size} radial functions, above the limit of {MOST_FUNCTIONS}; "
                "raise density.omega or lower density.electrons."
            )
        self.basis = Bessel(size, radius * unit, dot.omega, dot.electrons)
        knots = np.interp(np.linspace(0, 1, KNOTS + 1), [0, 0.9, 1], [0, radius - TAIL / 2, radius]) * unit
        self.splines = Splines(np.union1d(knots, knots[1] * np.array(CENTRE_KNOTS)))
        self.search = Search(interaction, self.splines, math.hypot(ring, 1) * unit)
        self._values, self._slopes = (
            self.splines(np.eye(self.splines.size))(self.basis.r, k) for k in (0, 1)
        )
        self._restore(state or self._first_state(most))

    def _first_state(self, most: int) -> dict[str, Any]:
        v = (most - 1) * pair_energy(self.search.interaction, np.hypot(self.basis.r, self.search.length))
        self.filling, rng, pools = (
            self.basis.fill(v, FIRST_HEAT * self.omega),
            np.random.default_rng([self.seed, 0]),
            [],
        )
        for n in self.masses:
            angles = 2 * np.pi * rng.random((NODES, n))
            pools.append(
                self._radii(rng.random((NODES, n)))[..., None]
                * np.stack([np.cos(angles), np.sin(angles)], -1)
            )
        vee = sum(
            mass * float(np.median(self.search.pool(x).cost)) for mass, x in zip(self.masses.values(), pools)
        )
        first = {"coefficients": np.linalg.lstsq(self._values, v)[0], "temperature": self.filling.temperature}
        return first | {"pools": pools, "iteration": 0, "vee": vee, "excess": vee}

    def _restore(self, state: dict[str, Any]) -> None:
        self.coefficients = state["coefficients"]
        self.iteration = state["iteration"]
        self.vee = state["vee"]
        self.excess = state["excess"]
        self.pools = [Pool(x, self.search.cost(x)) for x in state["pools"]]
        self.filling = self.basis.fill(self._values @ self.coefficients, state["temperature"])
        if not self.iteration:
            self._explore()

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("coefficients", "iteration", "vee", "excess")}
        return own | {"pools": [pool.x for pool in self.pools], "temperature": self.filling.temperature}

    def _radii(self, shares: Array, even: float = 0.0) -> Array:
        basis = self.basis
        mass = (1 - even) * basis.charges(
            self.filling
        ) / basis.electrons + even * basis.weights / basis.radius
        return np.interp(shares, mass.cumsum() - mass / 2, basis.r)

    @property
    def mean_potential(self) -> float:
        """int rho v."""
        return float(self.basis.charges(self.filling) @ self._values @ self.coefficients)

    @property
    def core_energy(self) -> float:
        """Kinetic, and in the trap."""
        return self.filling.energy - self.mean_potential

    def density(self) -> Circular:
        r = np.linspace(0, self.basis.radius, TABLE_ROWS)
        rho = self.basis.density(self.filling, r)
        end = np.flatnonzero(rho > ROUND_OFF * rho.max())[-1] + 1
        return circular(r[:end], rho[:end], electrons=self.basis.electrons)

    def _explore(self) -> float:
        """Add fresh minima to the pools. Returns a lower bound on the least energy, if they are the deepest.

        v may be raised at each radius by the slack there, shared among the electrons.
        """
        basis = self.basis
        search = self.search
        rng = np.random.default_rng([self.seed, self.iteration, 1])
        nodes = self._radii((np.arange(NODES) + rng.random(NODES)) / NODES, EVEN_NODES)
        v = self.splines(self.coefficients)
        least = 0.0
        rooms = []
        for k, (count, mass) in enumerate(self.masses.items()):
            old = self.pools[k]
            found, highest = search.minima(old, self.coefficients, nodes, rng)
            self.pools[k] = old.rows(search.slack(old, self.coefficients).argsort()[:POOL]).joined(found)
            g = search.slack(self.pools[k], self.coefficients).min()
            least += mass * g
            rooms.append(np.interp(basis.r, nodes, highest - v(nodes) - g) / count)
        return basis.fill(v(basis.r) + np.min(rooms, 0), self.filling.temperature).energy + least

    def advance(self, width: float) -> Iteration:
        """One step of v. `width` is the energy that the tolerance allows."""
        basis = self.basis
        self.iteration += 1
        if basis.electrons <= 1:  # no repulsion, and v = 0
            return Iteration(self.core_energy, 0.0, 0.0, True)
        charges = basis.charges(self.filling)
        give = charges + FLOOR * basis.electrons * basis.weights / basis.radius
        give *= (charges @ basis.r**2) / (STIFFNESS * max(self.vee, width))
        penalty = self._slopes.T @ (give[:, None] * self._slopes)
        cuts = [
            Cuts(mass, pool.cost, self.splines.sums(pool.radii))
            for mass, pool in zip(self.masses.values(), self.pools)
        ]
        cold = max(COLDEST * width, COOLING * self.excess)
        hot = max(cold, self.excess / 3)
        temperatures = np.geomspace(hot, cold, 1 + math.ceil(math.log(hot / cold, 4)))
        point = Ascent(basis, self._values, cuts, self.coefficients, penalty).climb(temperatures)
        self.coefficients = point.coefficients
        self.filling = point.filling
        energy = point.filling.energy + point.slack + 2 * point.penalty
        self.vee, self.excess = energy - self.core_energy, abs(energy - self._explore())
        return Iteration(energy, self.vee, self.excess / max(self.vee, width), self.excess < SETTLED * width)

    def width(self, relative: float, absolute: float = 0.0) -> float:
        """The energy that these tolerances allow. It stays positive where V vanishes."""
        return max(relative * max(self.vee, FIRST_HEAT**2 * self.omega), absolute)


def self_consistent(dot: DotConfig, interaction: Interaction) -> DotEquations:
    """The solution at the default tolerance."""
    equations = DotEquations(dot, interaction, 0)
    tolerance = DiscProblem.tuning.tolerance
    *_, last = iterations(
        lambda _: equations.advance(equations.width(tolerance)), ScfConfig().max_iterations, Clock(None)
    )
    if not last.converged:
        message = f"The dot's density did not converge: its residual is {last.residual:.1e}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return equations
