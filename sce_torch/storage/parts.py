"""The solver's state and its solution, as dictionaries of arrays and plain types.

Every key is named here, so that a change to the solver's classes cannot change the format unnoticed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from sce_torch.arrays import Array
from sce_torch.bounds.bracket import Bracket
from sce_torch.bounds.estimate import Estimate
from sce_torch.bounds.plan import Plan
from sce_torch.errors import InputError
from sce_torch.flow.dynamics import Swarm
from sce_torch.flow.matching import Match
from sce_torch.flow.passes import Pass
from sce_torch.geometry.base import Problem
from sce_torch.potentials import restore_potential
from sce_torch.potentials.base import Potential
from sce_torch.solver.setup import Sizes
from sce_torch.solver.state import Candidate, Findings, Flow, Solution, State

OF_SOLUTION = "solution"  # stands for the configurations of the solution's plan, which are stored once

# The keys whose values are stored as they are.
KEYS: dict[type, tuple[str, ...]] = {
    State: ("scale", "cycle", "turn", "steps", "seconds", "widths", "closing", "stalled", "attempts"),
    Sizes: ("potential", "nodes", "plan"),
    Findings: ("x", "slack", "weights", "offset"),
    Flow: ("work", "stalled"),
    Pass: ("index", "work", "count", "filling", "x", "stage", "done", "costs", "spread"),
    Swarm: ("x", "speed", "slack", "target", "learnt", "push", "mean", "gains", "steps", "averaged", "kinds"),
    Match: ("x", "points", "slot", "strides", "rounds"),
    Plan: ("weights", "cost", "error"),
    Estimate: ("value", "error"),
    Solution: ("status", "seconds"),
    Bracket: (
        *("lower", "lower_error", "upper", "upper_error", "estimate", "estimate_error"),
        *("g", "lower_paper", "offset"),
    ),
}
Data = dict[str, Any]


def _packed(value: Any, **others: Any) -> Data | None:
    return None if value is None else {key: getattr(value, key) for key in KEYS[type(value)]} | others


def _unpacked(kind: type, data: Data | None, **others: Any) -> Any:
    return None if data is None else kind(**{key: data[key] for key in KEYS[kind]}, **others)


def _values(potential: Potential, points: Array) -> Array:
    with torch.no_grad():
        return potential(torch.as_tensor(points, device=potential.head.device)).cpu().numpy()


@dataclass(frozen=True)
class Packer:
    problem: Problem
    shared: Array | None  # the configurations of the solution's plan

    def potential(self, potential: Potential) -> Data:
        weights = {name: value.cpu().numpy() for name, value in potential.state_dict().items()}
        data: Data = {"kind": potential.kind, "state_dict": weights}
        if potential.kind == "custom":
            # Weights of the right shapes also fit a network with other activations, so v is stored too.
            points = np.random.default_rng(0).normal(size=(16, self.problem.dim))
            data["probes"] = {"points": points, "values": _values(potential, points)}
        return data

    def candidate(self, candidate: Candidate) -> Data:
        return {
            "potential": self.potential(candidate.potential),
            "pool": candidate.pool,
            "score": candidate.score,
        }

    def _flow(self, flow: Flow) -> Data | None:
        now = flow.running
        running = now and _packed(
            now, potential=self.potential(now.potential), swarm=_packed(now.swarm), match=_packed(now.match)
        )
        return _packed(
            flow,
            x=OF_SOLUTION if flow.x is not None and flow.x is self.shared else flow.x,
            plan=flow.plan and _packed(flow.plan, limit=_packed(flow.plan.limit)),
            potential=flow.potential and self.potential(flow.potential),
            running=running,
        )

    def state(self, state: State) -> Data | None:
        return _packed(
            state,
            current=self.candidate(state.current),
            best=self.candidate(state.best),
            sizes=_packed(state.sizes),
            bracket=_packed(state.bracket),
            minima=_packed(state.minima),
            plan=state.plan and _packed(state.plan, x=state.plan.x, limit=None),
            flow=self._flow(state.flow),
        )

    def solution(self, solution: Solution) -> Data | None:
        return _packed(
            solution,
            potential=self.potential(solution.potential),
            pool=solution.pool,
            bracket=_packed(solution.bracket),
            plan=_packed(solution.plan, x=solution.plan.x, limit=_packed(solution.plan.limit)),
        )


@dataclass(frozen=True)
class Unpacker:
    problem: Problem
    network: nn.Module | None  # the user's, if the run has one

    def _configurations(self, x: Any) -> Array:
        if x.shape[1:] != (self.problem.electrons, self.problem.dim) or x.dtype != np.float64 or not len(x):
            raise ValueError("its configurations do not fit its density")
        return x

    def potential(self, data: Data, of_user: bool = True) -> Potential:
        state = {name: torch.from_numpy(value) for name, value in data["state_dict"].items()}
        potential = restore_potential(data["kind"], state, self.network if of_user else None)
        if not np.isfinite(_values(potential, np.ones((1, self.problem.dim)))).all():
            raise ValueError("its potential is not finite")
        if probes := data.get("probes"):
            error = np.abs(_values(potential, probes["points"]) - probes["values"]).max()
            allowed = 1e-6 * np.abs(probes["values"]).max()  # room for a network that works in float32 inside
            if not error <= allowed:
                raise InputError(
                    "The network takes the run's weights, but gives other values with them than the one that "
                    "was trained; are its activations and its forward method the same?"
                )
        return potential

    def candidate(self, data: Data) -> Candidate:
        return Candidate(self.potential(data["potential"]), self._configurations(data["pool"]), data["score"])

    def _plan(self, data: Data | None, x: Array | None) -> Any:
        return data and _unpacked(Plan, data, x=x, limit=_unpacked(Estimate, data["limit"]))

    def _flow(self, data: Data, shared: Array | None) -> Flow:
        x = shared if isinstance(data["x"], str) else data["x"]
        now = data["running"]
        running = now and _unpacked(
            Pass,
            now,
            potential=self.potential(now["potential"], of_user=False),
            swarm=_unpacked(Swarm, now["swarm"]),
            match=_unpacked(Match, now["match"]),
        )
        return _unpacked(
            Flow,
            data,
            x=None if x is None else self._configurations(x),
            plan=self._plan(data["plan"], x),
            potential=data["potential"] and self.potential(data["potential"], of_user=False),
            running=running,
        )

    def state(self, data: Data, shared: Array | None) -> State:
        return _unpacked(
            State,
            data,
            current=self.candidate(data["current"]),
            best=self.candidate(data["best"]),
            sizes=_unpacked(Sizes, data["sizes"]),
            bracket=_unpacked(Bracket, data["bracket"]),
            minima=_unpacked(Findings, data["minima"]),
            plan=data["plan"] and self._plan(data["plan"], self._configurations(data["plan"]["x"])),
            flow=self._flow(data["flow"], shared),
        )

    def solution(self, data: Data) -> Solution:
        return _unpacked(
            Solution,
            data,
            problem=self.problem,
            potential=self.potential(data["potential"]),
            pool=self._configurations(data["pool"]),
            bracket=_unpacked(Bracket, data["bracket"]),
            plan=self._plan(data["plan"], data["plan"]["x"]),
        )
