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
from sce_torch.geometry.base import Problem
from sce_torch.scf.loop import Ending, Iteration, Snapshot, allowance
from sce_torch.scf.molecule.dual_bound import lower_end
from sce_torch.scf.molecule.energy import Energy, Evaluation
from sce_torch.scf.molecule.ensemble import JointAscent
from sce_torch.scf.molecule.fock import (
    Filled,
    FockMixer,
    canonical,
    fill,
)
from sce_torch.scf.molecule.inputs import check_same_molecule, configured_field
from sce_torch.scf.molecule.terms import Term
from sce_torch.scf.molecule.warm_start import WarmStartedDual
from sce_torch.scf.solutions import bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.setup import Tolerance, first_problem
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
        loop = snapshot.loop if snapshot else {}
        self.field = field
        self.alpha = float(alpha)
        # Eigenvectors differ between machines, so a snapshot brings the basis that its matrices are in.
        self.energy = energy = Energy(field, self.alpha, settings, loop.get("basis"))
        self.terms = energy.terms
        self.counts = energy.counts
        self.correlated = self.alpha < 1 and sum(self.counts) > 1
        self.settings = settings if self.alpha else self.limits.with_tolerance(settings, energy.atoms)
        self._audited: Audited | None = None
        self._gradient = math.inf
        self._converged = False
        self.anchor: Array | None = loop.get("anchor")  # the density matrices of the last cold start
        self.ensemble: bool = loop.get("ensemble", False)  # DIIS has given way
        self.gains: list[float] = list(loop.get("gains", []))  # that were left after each step of DIIS
        self.best: Evaluation | None = None
        if snapshot is None:
            self.dual = WarmStartedDual(
                self.settings, first_problem(energy.guess_density, self.settings, 1)[1]
            )
            self.next = fill(energy.first_fock(start), self.counts)
            self.latest = self.energy.evaluate(self.next, self.terms.nothing(), self.terms.nothing())
            self.mixer = FockMixer(field, *np.empty((2, 0, *self.latest.fock.shape)))
            return
        self.dual = WarmStartedDual(self.settings, snapshot.problem, snapshot.state)
        self.next = Filled(*loop["next"])
        self.latest = self.energy.evaluate(
            Filled(*loop["filled"]), self.terms.nothing(), self.terms.nothing()
        )
        self.mixer = FockMixer(field, loop["focks"], loop["densities"])
        self._converged = loop.get("converged", True)
        if best := loop.get("best"):
            self.best = self.energy.evaluate(Filled(*best[0]), Term(*best[1]), Term(*best[2]))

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
        loop |= {"focks": self.mixer.focks, "densities": self.mixer.densities, "basis": self.energy.basis}
        loop |= {"anchor": self.anchor, "ensemble": self.ensemble, "gains": list(self.gains)}
        loop |= {"best": self.best and self.best[:3], "converged": self._converged}
        return Snapshot(self.dual.problem, self.dual.state, loop)

    def matrices(self) -> Array:
        """The present density matrices (2, n, n), over atomic orbitals."""
        return self.energy.matrices(self.latest.filled)

    def orbitals(self) -> tuple[Array, Array, Array]:
        """The present levels, orbitals over atomic ones, and occupations (2, n)."""
        levels, (vectors, occupations) = canonical(self.latest.fock, self.latest.filled)
        return levels, self.energy.basis @ vectors, occupations

    def _allowed(self, share: float, vee: float, width: float = 0.0) -> float:
        asked = Tolerance.of(self.dual.problem, self.settings).width(vee)
        return max(share * (1 - self.alpha) * max(asked, width), self.field.conv_tol)

    # The steps

    def _move_dual(self, matrices: Array, cold: bool = False) -> None:
        distance = math.inf if cold or self.anchor is None else self.terms.distance(matrices, self.anchor)
        warm = distance < self.limits.warm_distance
        self.anchor = self.anchor if warm else matrices
        self.dual.move(self.terms.density(matrices), warm)

    def _tried(self, filled: Filled, clock: Clock) -> Evaluation:
        """With the potential of one cycle of ascent."""
        matrices = self.energy.matrices(filled)
        sce = gga = self.terms.nothing()
        if self.alpha > 0:
            gga = self.terms.gga(matrices)
        if self.correlated:
            self._move_dual(matrices)
            vee = self.dual.ascend(clock)
            sce = Term(vee, self.terms.local(self.dual.problem, self.dual.state.current.potential))
        return self.energy.evaluate(filled, sce, gga)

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
        core = self.energy.orthonormal(self.terms.core)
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
            fock = self.energy.orthonormal(self.terms.core + self.terms.local(problem, bundle.potential))
            features = self.energy.orthonormal(self.terms.features(problem, bundle.potential))
            self.next, value = JointAscent().lowest(
                bundle, problem.hartree * fock, features, self.counts, clock
            )
        return value / problem.hartree + self.field.energy_nuc()

    def _give_up_diis(self, clock: Clock) -> None:
        """The first such step takes its nodes from the atoms side by side: a trial may have emptied one."""
        self.ensemble = True
        self._move_dual(self.energy.guess, cold=True)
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
            now = self.latest = self.energy.evaluate(now.filled, self.terms.audited(solution), now.gga)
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
        stuck = len(self.gains) - np.argmin([math.inf, *self.gains]) >= self.limits.patience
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
        self.latest = self.energy.evaluate(self.latest.filled, self.terms.audited(aligned), self.latest.gga)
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
        self.latest = self.energy.evaluate(now.filled, sce, self.latest.gga)
        return self._audited and self._audited.solution

    @property
    def alpha_slope(self) -> float:
        """dE / dalpha, after an audit."""
        return self.latest.gga.energy - self.latest.sce.energy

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
            lower = lower_end(self.energy, now, aligned, clock)
            own = self.energy.evaluate(now.filled, self.terms.audited(solution), now.gga)
            if aligned is not solution and below - own.residual > lower:  # the audited v promises more
                lower = max(lower, lower_end(self.energy, now, solution, clock))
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
