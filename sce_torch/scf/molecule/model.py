"""The Kohn-Sham equations of a molecule, behind both `KSSCE` and `sce-torch scf`.

An iteration ascends the dual for a trial density, and takes a DIIS step. At alpha = 0 the energy is convex:
there a trial that lies uphill is dropped, and from then on the steps are those of `ensemble`. Once little is
left to gain, a whole solve audits the density. The loop has converged if that, too, leaves little to gain.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sce_torch.arrays import Array
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config, Settings
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.scf.loop import Ending, Iteration, Snapshot, allowance
from sce_torch.scf.molecule.dual_bound import FeasiblePotential
from sce_torch.scf.molecule.ensemble import JointAscent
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
from sce_torch.solver.state import Solution, State


@dataclass(frozen=True)
class Convergence:
    """When a molecule's loop audits and ends. A gain is a share of the bracket, or of a wider tolerance.

    Attributes:
        settled: The gain below which a density is audited. It is small, since an audit is dear.
        converged: The gain that the audited potential, which differs from the loop's, may leave.
        stalled: An orbital gradient above this share of the last one has reached the potential's noise.
        warm_distance: A potential is built afresh once int |change of rho| / N exceeds this.
        uphill: The rise of the energy that counts as the potential's noise.
        patience: Steps of DIIS without a new least gain, after which the ensemble's steps take over.
        ensemble_settled: As `settled`, for those steps, whose potential is still improving.
        ensemble_converged: The width of the energy's bracket with which they end.
        width: In hartree: the default tolerance at alpha = 0, where the geometry's own is looser,
        tightest: unless it is below this share of V, which a large molecule would not reach.
    """

    settled: float = 0.01
    converged: float = 0.25
    stalled: float = 0.8
    warm_distance: float = 0.1
    uphill: float = 0.25
    patience: int = 3
    ensemble_settled: float = 0.25
    ensemble_converged: float = 1.5
    width: float = 3e-3
    tightest: float = 5e-5

    def with_tolerance(self, settings: Settings, problem: Problem) -> Settings:
        if settings.tolerance or settings.absolute_tolerance or problem.electrons == 1:
            return settings
        rough = 0.8 * (1 - 1 / problem.electrons) * problem.density.hartree_energy()  # V, to a third
        tolerance = min(max(self.width / rough, self.tightest), problem.tuning.tolerance)
        return settings.model_copy(update={"tolerance": tolerance})


class Evaluation(NamedTuple):
    """A density with one SCE potential. Energies are in hartree."""

    filled: Filled
    sce: Term
    gga: Term
    energy: float
    fock: Array  # in the orthonormal basis
    residual: float  # what the lowest orbitals of `fock` would gain, to first order
    gradient: float  # the norm of the orbital gradient


class Audited(NamedTuple):
    """The last density's solution."""

    solution: Solution
    aligned: Solution  # the same, with the loop's own potential where that makes levels meet
    state: State  # of the loop's dual, for that density
    lower: float = -math.inf  # of the energy, if it has been found


class MoleculeModel:
    """`field` is a PySCF Kohn-Sham object, for the integrals, the GGA and PySCF's options.

    `start` is a density matrix (2, n, n). `latest` is the evaluation that the last call ended with, and
    `best` the lowest so far. At alpha = 0 they are one.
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
        self.alpha = float(alpha)
        self.terms = Terms(field)
        self.counts = field.mol.nelec
        self.correlated = self.alpha < 1 and sum(self.counts) > 1
        loop = snapshot.loop if snapshot else {}
        # Eigenvectors differ between machines, so a snapshot brings the basis that its matrices are in.
        self.basis = loop["basis"] if "basis" in loop else self.terms.orthonormal_basis()
        if (size := self.basis.shape[1]) < max(self.counts):
            raise InputError(f"The basis has {size} functions, too few for {sum(self.counts)} electrons.")
        self.guess, density = self.terms.guess()
        symmetric = build_problem(density, settings.model_copy(update={"symmetry": True}))
        self.settings = settings if self.alpha else self.limits.with_tolerance(settings, symmetric)
        invariants = [self.terms.overlap, self.terms.core]
        self.group = PointGroup(field.mol, symmetric.symmetry, symmetric.origin, invariants)
        self._audited: Audited | None = None
        self._gradient = math.inf
        self._converged = False
        self.anchor: Array | None = loop.get("anchor")  # the density matrices of the last cold start
        self.ensemble: bool = loop.get("ensemble", False)  # DIIS has given way
        self.gains: list[float] = list(loop.get("gains", []))  # that were left after each step of DIIS
        self.best: Evaluation | None = None
        if snapshot is None:
            self.dual = WarmStartedDual(self.settings, first_problem(density, self.settings, 1)[1])
            self.next = fill(self._first_fock(start), self.counts)
            self.latest = self._evaluate(self.next, self.terms.nothing(), self.terms.nothing())
            self.mixer = FockMixer(field, *np.empty((2, 0, size, size)))
            return
        self.dual = WarmStartedDual(self.settings, snapshot.problem, snapshot.state)
        self.next = Filled(*loop["next"])
        self.latest = self._evaluate(Filled(*loop["filled"]), self.terms.nothing(), self.terms.nothing())
        self.mixer = FockMixer(field, loop["focks"], loop["densities"])
        self._converged = loop.get("converged", True)
        if best := loop.get("best"):
            self.best = self._evaluate(Filled(*best[0]), Term(*best[1]), Term(*best[2]))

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
        if not self.correlated:  # the loop then needs no dual, but a checkpoint does
            self._move_dual(self.matrices())
        loop: dict[str, Any] = {"filled": list(self.latest.filled), "next": list(self.next)}
        loop |= {"focks": self.mixer.focks, "densities": self.mixer.densities, "basis": self.basis}
        loop |= {"anchor": self.anchor, "ensemble": self.ensemble, "gains": list(self.gains)}
        loop |= {"best": self.best and self.best[:3], "converged": self._converged}
        return Snapshot(self.dual.problem, self.dual.state, loop)

    def matrices(self, filled: Filled | None = None) -> Array:
        """Density matrices (2, n, n) over atomic orbitals; by default the present ones."""
        return self.basis @ (filled or self.latest.filled).matrices @ self.basis.T

    def orbitals(self) -> tuple[Array, Array, Array]:
        """The present levels, orbitals over atomic ones, and occupations (2, n)."""
        levels, (vectors, occupations) = canonical(self.latest.fock, self.latest.filled)
        return levels, self.basis @ vectors, occupations

    def _orthonormal(self, operator: Array) -> Array:
        return self.basis.T @ self.group.average(operator) @ self.basis

    def _first_fock(self, start: Array | None) -> Array:
        """Its lowest orbitals are the natural ones of `start`, or else those with v = (1 - 1/N) v_H."""
        terms = self.terms
        if start is not None:
            return self._orthonormal(-terms.overlap @ start.sum(0) @ terms.overlap)
        hartree = self.field.get_j(terms.mol, self.guess.sum(0))
        repulsion = (1 - self.alpha) * (1 - 1 / sum(self.counts)) * hartree
        gga = terms.gga(self.guess).matrix.reshape(-1, *repulsion.shape)[0]
        return self._orthonormal(terms.core + repulsion + self.alpha * gga)

    def _evaluate(self, filled: Filled, sce: Term, gga: Term) -> Evaluation:
        core = self.terms.core
        alpha = self.alpha
        energy = float(np.vdot(core, self.matrices(filled).sum(0)) + self.field.energy_nuc())
        energy += (1 - alpha) * sce.energy + alpha * gga.energy
        focks = self._orthonormal(core + (1 - alpha) * sce.matrix + alpha * gga.matrix)
        fock = focks if focks.ndim == 2 else effective_fock(focks, filled)
        residual = remaining_gain(fock, filled, self.counts)
        return Evaluation(filled, sce, gga, energy, fock, residual, orbital_gradient(fock, filled))

    def _allowed(self, share: float, vee: float, width: float = 0.0) -> float:
        asked = Tolerance.of(self.dual.problem, self.settings).width(vee)
        return max(share * (1 - self.alpha) * max(asked, width), self.field.conv_tol)

    # The steps

    def _move_dual(self, matrices: Array, cold: bool = False) -> None:
        near = self.anchor is not None and not cold
        warm = near and self.terms.distance(matrices, self.anchor) < self.limits.warm_distance
        self.anchor = self.anchor if warm else matrices
        self.dual.move(self.terms.density(matrices), warm)

    def _tried(self, filled: Filled, clock: Clock) -> Evaluation:
        """With the potential of one cycle of ascent."""
        matrices = self.matrices(filled)
        sce = gga = self.terms.nothing()
        if self.alpha > 0:
            gga = self.terms.gga(matrices)
        if self.correlated:
            self._move_dual(matrices)
            vee = self.dual.ascend(clock)
            sce = Term(vee, self.terms.local(self.dual.problem, self.dual.state.current.potential))
        return self._evaluate(filled, sce, gga)

    def _keep(self, trial: Evaluation) -> bool:
        """Whether the trial becomes the present state.

        At alpha = 0 its tangent lies below V everywhere, so it can show that the best was rated too low.
        """
        best = self.best or trial
        if self.alpha or not self.correlated:
            self.latest = trial
            self.best = min(trial, best, key=lambda each: each.energy)
            return True
        tangent = trial.energy + float(np.vdot(trial.fock, best.filled.total - trial.filled.total))
        kept = trial.energy < max(best.energy, tangent) + self._allowed(self.limits.uphill, trial.sce.energy)
        self.latest = self.best = trial if kept else best
        return kept

    def _diis_step(self, now: Evaluation) -> None:
        core = self._orthonormal(self.terms.core)
        total = now.filled.total
        repulsion = (1 - self.alpha) * now.sce.energy + self.alpha * now.gga.energy
        self.field.scf_summary.update(e1=float(np.vdot(core, total)), e2=repulsion)  # for PySCF's addons
        self.next = fill(self.mixer.mix(now.fock, total, core, repulsion), self.counts)

    def _ensemble_step(self, clock: Clock) -> float | None:
        """Returns an estimate of the least energy; None if the potential cannot take such a step."""
        problem = self.dual.problem
        with self.dual.going_on() as bundle:
            if bundle is None:
                return None
            fock = self._orthonormal(self.terms.core + self.terms.local(problem, bundle.potential))
            features = self._orthonormal(self.terms.features(problem, bundle.potential))
            self.next, value = JointAscent().lowest(
                bundle, problem.hartree * fock, features, self.counts, clock
            )
        return value / problem.hartree + self.field.energy_nuc()

    def _give_up_diis(self, clock: Clock) -> None:
        """The first such step takes its nodes from the atoms side by side: a trial may have emptied one."""
        self.ensemble = True
        self._move_dual(self.guess, cold=True)
        self.dual.ascend(clock)

    def _settled(self, now: Evaluation) -> bool:
        """Whether the density is worth an audit. A stated conv_tol_grad is pursued down to the noise."""
        stalled = self.correlated and now.gradient > self.limits.stalled * self._gradient
        self._gradient = now.gradient
        flat = stalled or now.gradient < (self.field.conv_tol_grad or math.inf)
        return flat and now.residual < self._allowed(self.limits.settled, now.sce.energy)

    def _after_diis(self, clock: Clock) -> bool:
        """Whether the loop has converged."""
        now = self.latest
        converged = self._settled(now)
        if converged and self.correlated and self.field.conv_check:
            solution, state = self.dual.audit(allowance(clock))
            self._audited = Audited(solution, solution, self.dual.state)
            now = self.latest = self._evaluate(now.filled, self.terms.audited(solution), now.gga)
            lower, upper = bounds(solution)
            converged = now.residual < self._allowed(self.limits.converged, now.sce.energy, upper - lower)
            if not converged:
                self.dual.adopt(solution, state)
                self.mixer.forget()
        self.gains.append(now.residual)
        self._diis_step(now)
        return converged

    def _after_ensemble(self, least: float, kept: bool, clock: Clock) -> bool:
        """The same, given the step's estimate of the least energy."""
        now = self.latest
        gain = abs(now.energy - least)
        self.latest = now._replace(residual=gain)
        if not (kept and gain < self._allowed(self.limits.ensemble_settled, now.sce.energy)):
            return False
        if not self.field.conv_check:
            return True
        solution = self._audit_with(self.dual, Clock(allowance(clock, 0.8)))
        lower, upper = self.energy_bracket(clock)
        width = bounds(solution)[1] - bounds(solution)[0]
        return upper - lower < self._allowed(self.limits.ensemble_converged, now.sce.energy, width)

    def iterate(self, seconds: float | None) -> Iteration:
        clock = Clock(seconds)
        self._audited = None
        trial = self._tried(self.next, clock)
        kept = self._keep(trial)
        stuck = len(self.gains) - 1 - np.argmin([math.inf, *self.gains]) >= self.limits.patience - 1
        convex = self.correlated and not self.alpha
        if convex and not self.ensemble and (stuck or not kept) and self.dual.state.best.potential.linear:
            self._give_up_diis(clock)
            kept = False
        least = self._ensemble_step(clock) if self.ensemble else None
        if least is not None:
            self._converged = self._after_ensemble(least, kept, clock)
        elif kept:
            self._converged = self._after_diis(clock)
        else:
            self._converged = False
            self._diis_step(trial)
        now = self.latest
        return Iteration(now.energy, now.sce.energy, now.residual, bool(self._converged))

    # The end

    def _audit_with(self, dual: WarmStartedDual, clock: Clock) -> Solution:
        """`dual` is at the present density."""
        solution = aligned = dual.audit(allowance(clock, 0.8 if self.ensemble else 1.0))[0]
        if self.ensemble:
            found = dual.searched(allowance(clock))
            own = replace(solution.bracket, lower=found.lower, g=found.g, offset=found.offset)
            best = dual.state.best
            aligned = replace(solution, potential=best.potential, pool=best.pool, bracket=own)
        self._audited = Audited(solution, aligned, dual.state)
        self.latest = self._evaluate(self.latest.filled, self.terms.audited(aligned), self.latest.gga)
        return solution

    def audit(self, seconds: float | None, solve: bool = True, as_it_is: bool = False) -> Solution | None:
        """Evaluate the last state with its audited potential. At alpha = 1 one need not `solve`.

        That is the best state, unless the loop has converged or the last is wanted `as_it_is`.
        """
        if not (self._converged or as_it_is or self.best is None or self.best.filled is self.latest.filled):
            self.latest = self.best
            self._audited = None
        now = self.latest
        self.latest = now._replace(gga=self.terms.gga(self.matrices()))
        if self._audited is None and solve:
            self._audit_with(self.dual.moved(self.terms.density(self.matrices())), Clock(seconds))
        sce = self.terms.nothing() if self._audited is None else self.terms.audited(self._audited.aligned)
        self.latest = self._evaluate(now.filled, sce, self.latest.gga)
        return self._audited and self._audited.solution

    @property
    def alpha_slope(self) -> float:
        """dE / dalpha, after an audit."""
        return self.latest.gga.energy - self.latest.sce.energy

    def _lower_end(self, solution: Solution, clock: Clock) -> float:
        now = self.latest
        terms = self.terms
        u = FeasiblePotential().matrix(terms, solution, clock)
        # The audit and the grid both give int u rho. The lesser stands, lest a grid's error raise the bound.
        least = min(bounds(solution)[0], float(np.vdot(self.group.average(u), self.matrices().sum(0))))
        tangent = self._evaluate(now.filled, Term(least, u), now.gga)
        # The average of u is feasible too, but h must keep what little asymmetry it has.
        fock = tangent.fock + self.basis.T @ terms.core @ self.basis - self._orthonormal(terms.core)
        return tangent.energy - remaining_gain(fock, now.filled, self.counts)

    def energy_bracket(self, clock: Clock) -> tuple[float, float]:
        """Bounds on the least energy of any ensemble in this basis, after an audit.

        The lower end takes the tangent of the GGA's share, which is not convex: with one, it is an estimate.
        """
        now = self.latest
        if self._audited is None:
            return now.energy - now.residual, now.energy
        solution, aligned, _, lower = self._audited
        below, above = (now.energy + (1 - self.alpha) * (end - now.sce.energy) for end in bounds(solution))
        if lower == -math.inf:
            lower = self._lower_end(aligned, clock)
            own = self._evaluate(now.filled, self.terms.audited(solution), now.gga)
            if aligned is not solution and below - own.residual > lower:  # the audited v promises more
                lower = max(lower, self._lower_end(solution, clock))
            self._audited = self._audited._replace(lower=lower)
        return lower, above

    def finish(self, seconds: float | None) -> Ending:
        """The state is the loop's own, not the audit's, so that a resumed run goes on as an unbroken one."""
        clock = Clock(seconds)
        self.audit(allowance(clock, 0.8))  # the rest is for the energy's lower bound
        assert self._audited is not None
        levels, _, occupations = self.orbitals()
        lower, upper = self.energy_bracket(clock)
        held = occupations.any(0)
        results = {
            "total_energy": self.latest.energy,
            "e_lower": lower,
            "e_upper": upper,
            "eigenvalues": levels[held].tolist(),
            "occupations": occupations.sum(0)[held].tolist(),
            "alpha": self.alpha,
            "alpha_slope": self.alpha_slope,
        }
        return Ending(self._audited.solution, self._audited.state, results)
