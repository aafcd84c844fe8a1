"""Checkpoints: self-contained, versioned, and made of tensors and plain types only (docs/results.md)."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from sce_torch import limits
from sce_torch.config.loading import validate
from sce_torch.config.schema import Config
from sce_torch.densities import DENSITIES
from sce_torch.densities.base import Density
from sce_torch.densities.profile import Profile
from sce_torch.densities.symmetry import Symmetry
from sce_torch.errors import InputError, shown
from sce_torch.geometry import problem_for
from sce_torch.geometry.base import Frame, Problem
from sce_torch.interpolation import WeakLimit
from sce_torch.result import FORMAT_VERSION
from sce_torch.solver.setup import build_interaction
from sce_torch.solver.state import Candidate, Solution, State
from sce_torch.storage.archive import open_archive, read_archive
from sce_torch.storage.migration import migrated
from sce_torch.storage.parts import Packer, Unpacker

FORMAT = "sce_torch"


@dataclass
class Checkpoint:
    config: Config
    problem: Problem
    hartree_energy: float
    state: State | None = None  # None until the solver has started
    solution: Solution | None = None  # once the run has ended
    record: dict[str, Any] | None = None  # ... and its result.json
    scf: dict[str, Any] | None = None  # the state of a self-consistent loop
    held: Candidate | None = None  # in Lightning's files: the module's potential, which may not be the best
    weak: WeakLimit | None = None  # of the density's mean field, if the config asks for the interpolations

    @property
    def candidate(self) -> Candidate:
        """The potential that the checkpoint stands for."""
        assert self.state is not None
        if self.solution is not None:
            return Candidate(self.solution.potential, self.solution.pool, self.state.best.score)
        return self.held or self.state.best


def _convert(value: Any, leaf: Any) -> Any:
    if isinstance(value, dict):
        return {key: _convert(item, leaf) for key, item in value.items()}
    return [_convert(item, leaf) for item in value] if isinstance(value, list | tuple) else leaf(value)


def _storable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _unpack_density(data: dict[str, Any]) -> Density:
    density: Any = DENSITIES[data["kind"]].from_state(data["state"])
    if not isinstance(density, Profile):
        density.electrons_found = data["electrons_found"]
    if not limits.FEWEST_ELECTRONS <= density.electrons <= limits.ELECTRONS:
        raise ValueError(f"it holds {density.electrons} electrons")
    return density


def pack(checkpoint: Checkpoint) -> dict[str, Any]:
    """Tensors and plain types: the whole of our files, and the entry `FORMAT` of Lightning's."""
    problem = checkpoint.problem
    solution = checkpoint.solution
    density = problem.density
    data: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "config": checkpoint.config.model_dump(mode="json"),
        "density": {
            "kind": density.kind,
            "state": density.state(),
            "electrons_found": density.electrons_found,
        },
        "frame": problem.frame._asdict(),
        "symmetry": asdict(problem.symmetry),
        "hartree_energy": checkpoint.hartree_energy,
        "result": checkpoint.record,
        "scf": checkpoint.scf,
        "weak_limit": checkpoint.weak and checkpoint.weak._asdict(),
    }
    packer = Packer(problem, solution.plan.x if solution else None)
    if checkpoint.state is not None:
        data["state"] = packer.state(checkpoint.state)
    if checkpoint.held is not None:
        data["held"] = packer.candidate(checkpoint.held)
    if solution is not None:
        data["solution"] = packer.solution(solution)
    return _convert(data, _storable)


def _unpack(data: dict[str, Any], network: nn.Module | None) -> Checkpoint:
    config = validate(data["config"], Config)
    density = _unpack_density(data["density"])
    frame = Frame(**data["frame"])
    interaction = build_interaction(config)
    problem = problem_for(density, interaction, Symmetry(**data["symmetry"]), frame)

    checkpoint = Checkpoint(config, problem, data["hartree_energy"], record=data["result"], scf=data["scf"])
    if weak := data.get("weak_limit"):
        checkpoint.weak = WeakLimit(**weak)
    unpacker = Unpacker(problem, network)
    if solution := data.get("solution"):
        checkpoint.solution = unpacker.solution(solution)
    if state := data.get("state"):
        checkpoint.state = unpacker.state(state, checkpoint.solution.plan.x if checkpoint.solution else None)
        if checkpoint.solution and checkpoint.state:
            checkpoint.solution = replace(checkpoint.solution, learnt=checkpoint.state.flow.potential)
    if held := data.get("held"):
        checkpoint.held = unpacker.candidate(held)
    return checkpoint


def _payload(content: Any, name: str) -> dict[str, Any]:
    data = content.get(FORMAT, content) if isinstance(content, dict) else None
    if (
        not isinstance(data, dict)
        or data.get("format") != FORMAT
        or not isinstance(data.get("format_version"), int)
    ):
        raise InputError(f"{name} is a PyTorch file, but not an sce_torch checkpoint.")
    if data["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {data['format_version']}, which is newer than this release reads "
            f"({FORMAT_VERSION}); upgrade sce_torch."
        )
    return _convert(data, lambda v: v.cpu().numpy() if isinstance(v, torch.Tensor) else v)


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{name} is a damaged checkpoint ({type(error).__name__}: {error}).") from error


def unpack(content: Any, name: str, network: nn.Module | None = None, started: bool = True) -> Checkpoint:
    """From what a file holds, ours or Lightning's. A run that has `started` must have a potential."""
    if not isinstance(network, nn.Module | None):
        raise InputError(f"potential must be the run's torch.nn.Module, not {shown(network)}.")
    with _reporting_damage(name):
        checkpoint = _unpack(migrated(_payload(content, name)), network)
    if started and checkpoint.state is None:
        raise InputError(f"{name} is a damaged checkpoint: it holds no potential.")
    return checkpoint


def encode(checkpoint: Checkpoint) -> bytes:
    buffer = io.BytesIO()
    torch.save(pack(checkpoint), buffer)
    return buffer.getvalue()


def decode(content: bytes, name: str, network: nn.Module | None = None) -> Checkpoint:
    return unpack(open_archive(content, name), name, network, started=False)


def read_checkpoint(path: str | os.PathLike[str], network: nn.Module | None = None) -> Checkpoint:
    """A checkpoint file, or the last one of a run directory."""
    return unpack(*read_archive(path), network)


def read_density(path: str | os.PathLike[str]) -> Density:
    """A checkpoint's density alone, which needs no network of the user's."""
    content, name = read_archive(path)
    with _reporting_damage(name):
        return _unpack_density(_payload(content, name)["density"])
