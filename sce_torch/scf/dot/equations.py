"""The dot's Kohn-Sham equations and its SCE problem, solved together: the start and the iterations.

The least energy is the largest, over v, of the sum of the Kohn-Sham levels plus the least slack
c - sum v. Both terms are concave. An iteration maximises their sum over a pool of configurations, with both
minima softened by a temperature, so that levels may cross and kinds of configuration may mix.
The solver's own ascent cannot do this: it holds the density fixed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from sce_torch.arrays import Array
from sce_torch.ascent.newton import Newton
from sce_torch.config.densities import DotConfig
from sce_torch.densities.tables import Circular, circular
from sce_torch.errors import InputError
from sce_torch.geometry.sphere import DiscProblem
from sce_torch.interactions import Interaction, repulsion
from sce_torch.interactions.numerics import pair_energy
from sce_torch.scf.dot.configurations import BoxSpline, Sector
from sce_torch.scf.dot.orbitals import Bessel, Levels
from sce_torch.scf.loop import Iteration, converge


@dataclass(frozen=True)
class Box:
    """The orbitals' basis and v's knots. Lengths and momenta are in units of the trap, 1 / sqrt(omega).

    Attributes:
        ring_margin: No classical cluster is wider than this many times a single ring of all its electrons.
        tail: How far the box reaches past the turning point: the density is 1e-9 of its peak or less there.
        momentum: Of the basis, beyond that of the highest shell.
        most_functions: A dot that needs more is refused.
        cells: Of v's spline. A checkpoint holds its coefficients, so the knots must stay as they are.
    """

    ring_margin: float = 1.25
    tail: float = 4.5
    momentum: float = 11.0
    most_functions: int = 200
    cells: int = 96

    def around(self, dot: DotConfig, ring: float) -> tuple[Bessel, Array]:
        """The basis, and the knots in bohr, for a dot with this `ring_radius`."""
        unit = 1 / math.sqrt(dot.omega)
        turning = (4 * math.ceil(dot.electrons)) ** 0.25
        radius = math.hypot(self.ring_margin * ring, turning) + self.tail
        size = math.ceil(radius * (turning + self.momentum) / math.pi)
        if size > self.most_functions:
            raise InputError(
                f"This dot needs about {size} radial functions, above the limit of {self.most_functions}; "
                "raise density.omega or lower density.electrons."
            )
        knots = np.interp(np.linspace(0, 1, self.cells + 1), [0, 0.9, 1], [0, radius - self.tail / 2, radius])
        knots = np.union1d(knots, knots[1] * np.array([0.25, 0.5]))  # v has nearly a cusp at the centre
        return Bessel(size, radius * unit, dot.omega, dot.electrons), knots * unit


@dataclass(frozen=True)
class DotTuning:
    """The pool of configurations, and the steps of v.

    Attributes:
        nodes: Radii at which an iteration pins an electron: a few to each knot.
        even_nodes: Their share that is spread evenly over the box, where a well in v could open unseen.
        starts: At each node.
        kept: The configurations of least slack that stay from earlier iterations.
        stiffness: Of an electron among the others, in units of V / (N r^2). It sets the cost of a step.
        floor: A share of the electrons that is spread over the box: it holds v where there is no density.
        first_heat: The first temperature, over omega.
        cooling: Later ones, over the last excess.
        coldest: ... and their least, over the width that the tolerance allows.
        settled: The excess at which the loop has converged, over that width.
    """

    nodes: int = 256
    even_nodes: float = 0.3
    starts: int = 6
    kept: int = 4096
    stiffness: float = 2.0
    floor: float = 0.03
    first_heat: float = 0.01
    cooling: float = 0.02
    coldest: float = 0.02
    settled: float = 0.3


def ring_radius(electrons: int, omega: float, interaction: Interaction) -> float:
    """That of least energy for point charges in a single ring, in units of the trap."""
    chords = 2 * np.sin(np.pi * np.arange(1, electrons) / electrons) / math.sqrt(omega)
    radii = np.geomspace(1e-2, 1e4, 1000)
    energies = omega * radii**2 + pair_energy(interaction, radii[:, None] * chords).sum(1)
    return float(radii[energies.argmin()])


def counts(electrons: float) -> dict[int, float]:
    """The whole counts that make up the ensemble, with their masses. No electron needs no pool."""
    most = math.ceil(electrons)
    masses = {most: 1 - (most - electrons), most - 1: most - electrons}
    return {count: mass for count, mass in masses.items() if count and mass}


class DotEquations:
    """`excess` is how far the energy may still lie above its least, and `vee` the pools' V, in hartree."""

    tuning = DotTuning()
    newton = Newton(steps=40)

    def __init__(
        self, dot: DotConfig, interaction: Interaction, seed: int, state: dict[str, Any] | None = None
    ) -> None:
        most = math.ceil(dot.electrons)
        self.seed = seed
        self.omega = dot.omega
        ring = ring_radius(most, dot.omega, interaction)
        self.basis, knots = Box().around(dot, ring)
        self.v = BoxSpline.on(knots, np.zeros(len(knots) + 1))
        points = torch.from_numpy(np.outer(self.basis.r, [0, 1]))
        self._values = self.v.features(points).numpy()
        self._slopes = self.v.feature_gradients(points)[:, 1].numpy()

        spacing = math.hypot(ring, 1) / math.sqrt(dot.omega)
        guess = (most - 1) * pair_energy(interaction, np.hypot(self.basis.r, spacing))
        self._set(np.linalg.lstsq(self._values, guess)[0], self.tuning.first_heat * dot.omega)
        self.sectors = [self._first_sector(*count, interaction) for count in counts(dot.electrons).items()]
        if state is None:
            self.iteration = 0
            self.vee = self.excess = sum(
                sector.mass * float(repulsion(interaction, torch.from_numpy(sector.x)).median())
                for sector in self.sectors
            )
            self._explore()
            return
        self.iteration = state["iteration"]
        self.vee = state["vee"]
        self.excess = state["excess"]
        self._set(state["coefficients"], state["temperature"])
        for sector, x in zip(self.sectors, state["pools"]):
            sector.x = x

    def _first_sector(self, count: int, mass: float, interaction: Interaction) -> Sector:
        problem = DiscProblem(self.density(count), interaction)
        rng = np.random.default_rng([self.seed, 0])
        points = problem.outward(problem.draw(self.tuning.nodes * count, rng))
        return Sector(problem, mass, points.reshape(-1, count, 2))

    def _set(self, coefficients: Array, temperature: float) -> None:
        self.coefficients = coefficients
        self.v.head.copy_(torch.tensor(coefficients))
        self.filling = self.basis.fill(self._values @ coefficients, temperature)

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("coefficients", "iteration", "vee", "excess")}
        return own | {"pools": [sector.x for sector in self.sectors], "temperature": self.filling.temperature}

    @property
    def mean_potential(self) -> float:
        """int rho v."""
        return float(self.basis.charges(self.filling) @ self._values @ self.coefficients)

    @property
    def core_energy(self) -> float:
        """Kinetic, and in the trap."""
        return self.filling.energy - self.mean_potential

    def density(self, electrons: float | None = None) -> Circular:
        """As a table, which may be scaled to another count."""
        electrons = electrons or self.basis.electrons
        r = np.linspace(0, self.basis.radius, 2001)
        rho = self.basis.density(self.filling, r) * (electrons / self.basis.electrons)
        end = np.flatnonzero(rho > 1e-12 * rho.max())[-1] + 1  # the tail beyond is noise
        return circular(r[:end], rho[:end], electrons=electrons)

    def _explore(self) -> float:
        """Add fresh minima to the pools. Returns a lower bound on the least energy, if they are the deepest.

        v may be raised at each radius by the slack there, shared among the electrons.
        """
        basis = self.basis
        tuning = self.tuning
        rng = np.random.default_rng([self.seed, self.iteration, 1])
        mass = (1 - tuning.even_nodes) * basis.charges(self.filling) / basis.electrons
        mass += tuning.even_nodes * basis.weights / basis.radius
        shares = (np.arange(tuning.nodes) + rng.random(tuning.nodes)) / tuning.nodes
        radii = np.interp(shares, mass.cumsum() - mass / 2, basis.r)
        least = 0.0
        rises = []
        for sector in self.sectors:
            slack, g = sector.explore(self.v, radii, tuning.starts, tuning.kept, rng)
            least += sector.mass * g
            rises.append(np.interp(basis.r, radii, slack - g) / sector.problem.electrons)
        raised = self._values @ self.coefficients + np.min(rises, 0)
        return basis.fill(raised, self.filling.temperature).energy + least

    def _penalty(self, width: float) -> torch.Tensor:
        """(P, P), on a step of v: it stands for the configurations that the pools lack."""
        basis = self.basis
        charges = basis.charges(self.filling)
        give = charges + self.tuning.floor * basis.electrons * basis.weights / basis.radius
        give *= (charges @ basis.r**2) / (self.tuning.stiffness * max(self.vee, width))
        penalty = torch.from_numpy(self._slopes.T @ (give[:, None] * self._slopes))
        return penalty + penalty.diagonal().median()  # this holds v's constant, which is free

    def advance(self, width: float) -> Iteration:
        """One step of v. `width` is the energy that the tolerance allows."""
        self.iteration += 1
        if self.basis.electrons <= 1:  # no repulsion, and v = 0
            return Iteration(self.core_energy, 0.0, 0.0, True)
        cold = max(self.tuning.coldest * width, self.tuning.cooling * self.excess)
        hot = max(cold, self.excess / 3)
        penalty = self._penalty(width)
        cuts = [sector.cuts(self.v, cold) for sector in self.sectors]
        step = no_pull = torch.zeros_like(self.v.head)
        for temperature in np.geomspace(hot, cold, 1 + math.ceil(math.log(hot / cold, 4))).tolist():
            levels = Levels(self.basis, self._values, self.coefficients, temperature)
            warmed = [replace(each, temperature=temperature) for each in cuts]
            step = self.newton.maximise([levels, *warmed], no_pull, penalty, step, 1e-4 * temperature)
        self._set(self.coefficients + step.numpy(), cold)
        step_cost = float(step @ penalty @ step)
        energy = self.filling.energy + step_cost
        for moved in (each.along(step)(1.0) for each in cuts):
            energy += float(moved.weights @ (moved.shares() * moved.level).sum(1))
        self.vee = energy - self.core_energy
        # The energy is no upper bound, and may cross the lower estimate while v is still on its way.
        self.excess = max(abs(energy - self._explore()), step_cost)
        converged = self.excess < self.tuning.settled * width
        return Iteration(energy, self.vee, self.excess / max(self.vee, width), converged)

    def width(self, relative: float, absolute: float = 0.0) -> float:
        """The energy that these tolerances allow. It stays positive where V vanishes."""
        return max(relative * max(self.vee, 1e-4 * self.omega), absolute)


def self_consistent(dot: DotConfig, interaction: Interaction) -> DotEquations:
    """The solution at the default tolerance."""
    equations = DotEquations(dot, interaction, 0)
    tolerance = DiscProblem.tuning.tolerance
    converge(lambda: equations.advance(equations.width(tolerance)), "dot")
    return equations
