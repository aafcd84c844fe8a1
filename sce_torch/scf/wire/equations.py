"""The wire's Kohn-Sham equations, for a potential from any source: the start, the steps and the basis."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve

from sce_torch.arrays import Array
from sce_torch.config.densities import WireConfig
from sce_torch.config.scf import MOST_FUNCTIONS, ScfConfig
from sce_torch.densities.tables import Line, line
from sce_torch.errors import InputError
from sce_torch.interactions import Wire
from sce_torch.scf.loop import Iteration, converge
from sce_torch.scf.wire.comotion import LineComotion
from sce_torch.scf.wire.hermite import Hermite, diagonalise, hermite_functions, occupations
from sce_torch.scf.wire.mixing import Guess, NewtonMixing, filled, linear, regridded

Field = Callable[[Array], Array]  # a potential at coordinates, in hartree and bohr


@dataclass(frozen=True)
class BasisSizing:
    """How many Hermite functions a wire gets. A gain is relative to the kinetic and trap energy.

    Attributes:
        tail: How far orbitals reach past their turning points, in units of the trap.
        spare: Functions beyond the occupied ones, at the least, so that each parity has a level to mix with.
        nearly: The residual below which the basis is checked; before that, v says little about it.
        gain: The basis grows while a larger one gains more.
        warning: A basis that cannot grow is reported if a larger one gains more.
    """

    tail: float = 5.0
    spare: int = 2
    nearly: float = 0.02
    gain: float = 1e-7
    warning: float = 1e-6


@dataclass(frozen=True)
class Haze:
    """Where the electrons sit in wells of their own, their levels meet, and V has kinks at whole charges.

    Newton's steps then creep along those. So a share of the electrons is spread over the line, which rounds
    the kinks, and is taken away again by factors of ten. What stays fixes the steps of v.

    Attributes:
        valley: The density between two wells, over its peak, from which they count as parted.
        shares: The first, and the one that stays. With less, rounding moves the steps.
        steps: Of Newton at each share, at the most. About ten are needed.
    """

    valley: float = 1e-2
    shares: tuple[float, float] = (0.1, 1e-7)
    steps: int = 25

    def parted(self, rho: Array, electrons: float) -> bool:
        below = electrons * rho.cumsum() / rho.sum()
        between = rho[(below > 0.5) & (below < electrons - 0.5)]
        return electrons > 2 and between.min(initial=np.inf) < self.valley * rho.max()

    def lowest(self, basis: Hermite, guess: Guess, interaction: Wire) -> Guess:
        first, last = self.shares
        for share in np.geomspace(first, last, 1 + round(math.log10(first / last))):
            for _ in range(self.steps):
                v = LineComotion(basis.x, guess.rho, basis.electrons, interaction, share).potential(basis.x)
                guess, residual = NewtonMixing().step(basis, guess, v, interaction, 0.0, share)
                if residual < 10 * last or residual < share:
                    break
        return guess


def _dilation(electrons: float, omega: float, interaction: Wire, tail: float) -> float:
    """The factor by which the trap's own orbitals must stretch for the least energy; roughly, as a start."""
    count = math.ceil(electrons / 2)
    t = np.linspace(-1, 1, 512) * (math.sqrt(2 * count) + tail)
    f = occupations(electrons, count)
    rho = np.square(hermite_functions(t, count)) @ f
    core = omega * float(f @ (np.arange(count) + 0.5))

    def energy(logarithm: float) -> float:
        x = t * math.exp(logarithm) / math.sqrt(omega)
        return core * math.cosh(2 * logarithm) + LineComotion(x, rho, electrons, interaction).energy

    largest = 12  # a wire that needs more is far beyond MOST_FUNCTIONS
    return math.exp(minimize_scalar(energy, bounds=(0, largest), options={"xatol": 0.01}).x)


class WireEquations:
    """`guess` is the density whose potential `advance` expects next."""

    sizing = BasisSizing()

    def __init__(self, wire: WireConfig, scf: ScfConfig, state: dict[str, Any] | None = None) -> None:
        self.scf = scf
        self.interaction = Wire(wire.b)
        electrons = wire.electrons
        omega = 4 / wire.L**2
        self.haze = state.get("haze", 0.0) if state else 0.0
        if state is not None:
            self.basis = Hermite(len(state["orbitals"]), state["scale"], omega, electrons)
            self.guess = Guess(*(state[name] for name in Guess._fields))
            return
        stretch = _dilation(electrons, omega, self.interaction, self.sizing.tail)
        turning = math.sqrt(electrons)
        reach = stretch * turning + self.sizing.tail
        momentum = 2 * (turning / stretch + self.sizing.tail)
        size = scf.basis or math.ceil(reach * momentum / 2)
        if size < (least := math.ceil(electrons / 2) + self.sizing.spare):
            raise InputError(f"scf.basis must be at least {least} for {electrons} electrons.")
        if size > MOST_FUNCTIONS:
            raise InputError(
                f"This wire needs about {size} Hermite functions, above the limit of {MOST_FUNCTIONS}; "
                "lower density.L or density.electrons."
            )
        self.basis = Hermite(size, math.sqrt(reach / momentum / omega), omega, electrons)
        self.guess = filled(self.basis, diagonalise(self.basis.oscillator(omega / stretch**2))[1])

    def state(self) -> dict[str, Any]:
        return self.guess._asdict() | {"scale": self.basis.scale, "haze": self.haze}

    def comotion(self) -> LineComotion:
        return LineComotion(self.basis.x, self.guess.rho, self.basis.electrons, self.interaction, self.haze)

    def density(self) -> Line:
        """The guess as a table, without the far tails, which are round-off."""
        rho = self.guess.rho
        cut = int(np.argmax(rho > 1e-18 * rho.max()))
        x = self.basis.x[cut : len(rho) - cut]
        rho = rho[cut : len(rho) - cut]
        return line(x, rho, electrons=self.basis.electrons)

    def eigenvalues(self, v: Field) -> list[float]:
        return diagonalise(self.basis.fock(v(self.basis.x)))[0][: self.basis.occupied].tolist()

    def remaining_gain(self) -> float:
        """No ensemble lies lower than the sum of the levels, and the slack of the co-motion potential."""
        basis = self.basis
        exact = self.comotion()
        levels = diagonalise(basis.fock(exact.potential(basis.x)))[0]
        least = float(basis.occupations @ levels) + exact.slack
        return max(float(self.guess.core_energy) + exact.energy - least, 0.0)

    def basis_error(self, v: Field) -> float:
        """What a larger basis would gain, relative to the kinetic and trap energy."""
        return self.basis.truncation(v(self.basis.larger.x)) / self.guess.core_energy

    def check_basis(self, v: Field) -> None:
        if (error := self.basis_error(v)) > self.sizing.warning:
            warnings.warn(
                f"{self.basis.size} Hermite functions are too few: half as many again lower the energy by "
                f"{error * self.guess.core_energy:.1e} hartree. Raise scf.basis.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _step(self, v: Field, noise: float) -> tuple[Guess, float]:
        if self.scf.mixing == "linear":
            return linear(self.basis, self.guess, v(self.basis.x), self.scf.share)
        return NewtonMixing().step(
            self.basis, self.guess, v(self.basis.x), self.interaction, noise, self.haze
        )

    def advance(self, v: Field, noise: float = 0.0) -> float:
        """Move to the next guess, in a larger basis if need be, and return the residual."""
        if self.haze:  # one density leaves the steps of v open, so the dual cannot find them
            v = self.comotion().potential
        guess, residual = self._step(v, noise)
        if self.scf.mixing == "newton" and not self.haze and Haze().parted(guess.rho, self.basis.electrons):
            self.guess = Haze().lowest(self.basis, guess, self.interaction)
            self.haze = Haze().shares[1]
            return residual
        if self.scf.basis is None and residual < max(self.sizing.nearly, self.scf.tolerance or 0):
            size = self.basis.size
            while self.basis.larger_size <= MOST_FUNCTIONS and self.basis_error(v) > self.sizing.gain:
                self.guess = regridded(self.guess, self.basis, self.basis.larger)
                self.basis = self.basis.larger
            if self.basis.size > size:
                guess, residual = self._step(v, noise)
        self.guess = guess
        return residual

    def comotion_step(self, limit: float) -> Iteration:
        """An iteration with the exact potential. It has converged if the residual is below `limit`."""
        residual = self.advance(self.comotion().potential)
        energy = self.comotion().energy
        return Iteration(self.guess.core_energy + energy, energy, residual, residual < limit)

    def smooth(self, length: float) -> Field:
        """The paper's start: convolve rho with a Gaussian of variance L / 4, and its v with one of L / 6."""
        basis = self.basis
        exact = self.comotion()
        x = basis.x
        variance = length / 4
        rho = np.maximum(fftconvolve(self.guess.rho, _bell(x[1:] - basis.step / 2, variance), "same"), 0)
        rho *= basis.electrons / (basis.step * rho.sum())
        t = np.linspace(-6, 6, 241) * math.sqrt(length / 6)  # out to where a Gaussian is 1e-8 of its peak

        def v(points: Array) -> Array:
            return exact.potential((points[:, None] + t).ravel()).reshape(-1, len(t)) @ _bell(t, length / 6)

        # A mixture of shifted copies has the same kinetic energy, and lies higher in the trap.
        rise = 0.5 * basis.omega**2 * basis.step * float((rho - self.guess.rho) @ x**2)
        self.guess = Guess(rho, self.guess.core_energy + rise, self.guess.orbitals)
        return v


def _bell(x: Array, variance: float) -> Array:
    bell = np.exp(-0.5 * x * x / variance)
    return bell / bell.sum()


def comotion_solution(wire: WireConfig, basis: int | None = None) -> WireEquations:
    """The self-consistent solution with the exact potential."""
    scf = ScfConfig(potential="comotion", basis=basis)
    equations = WireEquations(wire, scf)
    limit = scf.residual_limit(0.0)
    converge(lambda: equations.comotion_step(limit), "wire")
    equations.check_basis(equations.comotion().potential)
    return equations
