"""The Kohn-Sham equations of a molecule, behind both `KSSCE` and `sce-torch scf`.

An iteration ascends the dual for its density and takes a DIIS step. Once little is left to gain, a whole
solve audits that density. The loop has converged if the audited potential, too, leaves little to gain.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sce_torch.arrays import Array
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config, Settings
from sce_torch.errors import InputError
from sce_torch.scf.loop import Ending, Iteration, Snapshot, allowance
from sce_torch.scf.molecule.dual_bound import FeasiblePotential
from sce_torch.scf.molecule.fock import (
    Filled,
    FockMixer,
    canonical,
    effective_fock,
    fill,
    orbital_gradient,
    remaining_gain,
)
from sce_torch.scf.molecule.inputs import check_same_molecule, configured_field
from sce_torch.scf.molecule.point_group import PointGroup
from sce_torch.scf.molecule.terms import Term, Terms
from sce_torch.scf.molecule.warm_start import WarmStartedDual
from sce_torch.scf.solutions import bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.setup import Tolerance, build_problem, first_problem
from sce_torch.solver.state import Solution


@dataclass(frozen=True)
class Convergence:
    """When a molecule's loop audits and ends. A gain is a share of the bracket, or of a wider tolerance.

    Attributes:
        settled: The gain below which a density is audited. It is small, since an audit is dear.
        converged: The gain that the audited potential, which differs from the loop's, may leave.
        stalled: An orbital gradient above this share of the last one has reached the potential's noise.
        warm_distance: A potential is built afresh once int |change of rho| / N exceeds this.
    """

    settled: float = 0.01
    converged: float = 0.25
    stalled: float = 0.8
    warm_distance: float = 0.1


class Evaluation(NamedTuple):
    """The present density with one SCE potential. Energies are in hartree."""

    sce: Term
    gga: Term
    energy: float
    fock: Array  # in the orthonormal basis
    residual: float  # what the lowest orbitals of `fock` would gain, to first order
    gradient: float  # the norm of the orbital gradient


class MoleculeModel:
    """`field` is a PySCF Kohn-Sham object, for the integrals, the GGA and PySCF's options.

    `start` is a density matrix (2, n, n). `latest` is the evaluation that the last call ended with.
    """

    limits = Convergence()
    latest: Evaluation

    def __init__(
        self,
        field: Any,
        alpha: float,
        settings: Settings,
        snapshot: Snapshot | None = None,
        start: Array | None = None,
    ) -> None:
        self.field = field
        self.settings = settings
        self.alpha = float(alpha)
        self.terms = Terms(field)
        self.counts = field.mol.nelec
        self.correlated = self.alpha < 1 and sum(self.counts) > 1
        loop = snapshot.loop if snapshot else {}
        # Eigenvectors differ between machines, so a snapshot brings the basis that its matrices are in.
        self.basis = loop["basis"] if "basis" in loop else self.terms.orthonormal_basis()
        if (size := self.basis.shape[1]) < max(self.counts):
            raise InputError(f"The basis has {size} functions, too few for {sum(self.counts)} electrons.")
        guess, density = self.terms.guess()
        symmetric = build_problem(density, settings.model_copy(update={"symmetry": True}))
        invariants = [self.terms.overlap, self.terms.core]
        self.group = PointGroup(field.mol, symmetric.symmetry, symmetric.origin, invariants)
        self._audited: Solution | None = None
        self._gradient = math.inf
        self._dual_is_behind = False
        self.anchor: Array | None = loop.get("anchor")  # the density matrices of the last cold start
        if snapshot is None:
            self.dual = WarmStartedDual(settings, first_problem(density, settings, 1)[1])
            self.filled = self.next = fill(self._first_fock(guess, start), self.counts)
            self.mixer = FockMixer(field, *np.empty((2, 0, size, size)))
        else:
            self.dual = WarmStartedDual(settings, snapshot.problem, snapshot.state)
            self.filled = Filled(*loop["filled"])
            self.next = Filled(*loop["next"])
            self.mixer = FockMixer(field, loop["focks"], loop["densities"])

    @staticmethod
    def keys(scf: ScfConfig) -> set[str]:
        return {"alpha", "gga"}

    @classmethod
    def from_config(cls, config: Config, snapshot: Snapshot | None) -> Self:
        field = configured_field(config)
        if snapshot is not None:
            check_same_molecule(field.mol, snapshot.problem.density, Filled(*snapshot.loop["filled"]))
        return cls(field, config.scf.alpha, config, snapshot)

    def snapshot(self) -> Snapshot:
        self._move_dual()
        loop: dict[str, Any] = {"filled": list(self.filled), "next": list(self.next), "anchor": self.anchor}
        loop |= {"focks": self.mixer.focks, "densities": self.mixer.densities, "basis": self.basis}
        return Snapshot(self.dual.problem, self.dual.state, loop)

    def matrices(self) -> Array:
        """The present density matrices (2, n, n), over atomic orbitals."""
        return self.basis @ self.filled.matrices @ self.basis.T

    def orbitals(self) -> tuple[Array, Array, Array]:
        """The present levels, orbitals over atomic ones, and occupations (2, n)."""
        levels, (vectors, occupations) = canonical(self.latest.fock, self.filled)
        return levels, self.basis @ vectors, occupations

    def _orthonormal(self, operator: Array) -> Array:
        return self.basis.T @ self.group.average(operator) @ self.basis

    def _first_fock(self, guess: Array, start: Array | None) -> Array:
        """Its lowest orbitals are the natural ones of `start`, or else those with v = (1 - 1/N) v_H."""
        terms = self.terms
        if start is not None:
            return self._orthonormal(-terms.overlap @ start.sum(0) @ terms.overlap)
        repulsion = (1 - self.alpha) * (1 - 1 / sum(self.counts)) * self.field.get_j(terms.mol, guess.sum(0))
        gga = terms.gga(guess).matrix.reshape(-1, *repulsion.shape)[0]
        return self._orthonormal(terms.core + repulsion + self.alpha * gga)

    def _evaluate(self, sce: Term, gga: Term) -> Evaluation:
        core = self.terms.core
        alpha = self.alpha
        energy = float(np.vdot(core, self.matrices().sum(0)) + self.field.energy_nuc())
        energy += (1 - alpha) * sce.energy + alpha * gga.energy
        focks = self._orthonormal(core + (1 - alpha) * sce.matrix + alpha * gga.matrix)
        fock = focks if focks.ndim == 2 else effective_fock(focks, self.filled)
        residual = remaining_gain(fock, self.filled, self.counts)
        return Evaluation(sce, gga, energy, fock, residual, orbital_gradient(fock, self.filled))

    def _allowed(self, share: float, vee: float, width: float = 0.0) -> float:
        asked = Tolerance.of(self.dual.problem, self.settings).width(vee)
        return max(share * (1 - self.alpha) * max(asked, width), self.field.conv_tol)

    def _settled(self, now: Evaluation) -> bool:
        """Whether the density is worth an audit. A stated conv_tol_grad is pursued down to the noise."""
        stalled = self.correlated and now.gradient > self.limits.stalled * self._gradient
        self._gradient = now.gradient
        flat = stalled or now.gradient < (self.field.conv_tol_grad or math.inf)
        return flat and now.residual < self._allowed(self.limits.settled, now.sce.energy)

    def _move_dual(self) -> None:
        if not self._dual_is_behind:
            return
        matrices = self.matrices()
        self._dual_is_behind = False
        warm = (
            self.anchor is not None and self.terms.distance(matrices, self.anchor) < self.limits.warm_distance
        )
        self.anchor = self.anchor if warm else matrices
        self.dual.move(self.terms.density(matrices), warm)

    def _step(self, now: Evaluation) -> None:
        core = self._orthonormal(self.terms.core)
        total = self.filled.total
        repulsion = (1 - self.alpha) * now.sce.energy + self.alpha * now.gga.energy
        self.field.scf_summary.update(e1=float(np.vdot(core, total)), e2=repulsion)  # for PySCF's addons
        self.next = fill(self.mixer.mix(now.fock, total, core, repulsion), self.counts)

    def iterate(self, seconds: float | None) -> Iteration:
        clock = Clock(seconds)
        dual = self.dual
        terms = self.terms
        self.filled = self.next
        self._audited = None
        matrices = self.matrices()
        self._dual_is_behind = True  # without SCE in the loop, only a snapshot or an audit needs the dual
        sce = gga = terms.nothing()
        if self.alpha > 0:
            gga = terms.gga(matrices)
        if self.correlated:
            self._move_dual()
            vee = dual.ascend(clock)
            sce = Term(vee, terms.local(dual.problem, dual.state.current.potential))
        now = self._evaluate(sce, gga)
        converged = self._settled(now)
        if converged and self.correlated and self.field.conv_check:
            self._audited, state = dual.audit(allowance(clock))
            now = self._evaluate(terms.audited(self._audited), gga)
            lower, upper = bounds(self._audited)
            converged = now.residual < self._allowed(self.limits.converged, now.sce.energy, upper - lower)
            if not converged:
                dual.adopt(self._audited, state)
                self.mixer.forget()
        self.latest = now
        self._step(now)
        return Iteration(now.energy, now.sce.energy, now.residual, bool(converged))

    def audit(self, seconds: float | None, solve: bool = True) -> Solution | None:
        """Evaluate the last density with its audited potential. At alpha = 1 one need not `solve`."""
        solution = self._audited
        if solution is None and solve:
            self._move_dual()
            solution, _ = self.dual.audit(seconds)
        sce = self.terms.nothing() if solution is None else self.terms.audited(solution)
        self.latest = self._evaluate(sce, self.terms.gga(self.matrices()))
        return solution

    @property
    def alpha_slope(self) -> float:
        """dE / dalpha, after an audit."""
        return self.latest.gga.energy - self.latest.sce.energy

    def energy_bracket(self, solution: Solution | None, clock: Clock) -> tuple[float, float]:
        """Bounds on the least energy of any ensemble in this basis, after `audit` gave `solution`.

        The lower end takes the tangent of the GGA's share, which is not convex: with one, it is an estimate.
        """
        now = self.latest
        terms = self.terms
        share = 1 - self.alpha
        if solution is None:
            return now.energy - now.residual, now.energy
        lower, upper = bounds(solution)
        u = FeasiblePotential().matrix(terms, solution, clock)
        # The audit and the grid both give int u rho. The lesser stands, lest a grid's error raise the bound.
        least = min(lower, float(np.vdot(self.group.average(u), self.matrices().sum(0))))
        tangent = self._evaluate(Term(least, u), now.gga)
        # The average of u is feasible too, but h must keep what little asymmetry it has.
        fock = tangent.fock + self.basis.T @ terms.core @ self.basis - self._orthonormal(terms.core)
        gain = remaining_gain(fock, self.filled, self.counts)
        return tangent.energy - gain, now.energy + share * (upper - now.sce.energy)

    def finish(self, seconds: float | None) -> Ending:
        """The state is the loop's own, not the audit's, so that a resumed run goes on as an unbroken one."""
        solution = self.audit(seconds)
        assert solution is not None
        levels, _, occupations = self.orbitals()
        results = {
            "total_energy": self.latest.energy,
            "eigenvalues": levels[occupations.any(0)].tolist(),
            "alpha_slope": self.alpha_slope,
        }
        return Ending(solution, self.dual.state, results)
