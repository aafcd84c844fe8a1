"""Forms of the Kantorovich potential, each with the right tail by construction."""

import inspect
import pkgutil
from typing import Any

import numpy as np
from torch import Tensor, nn

from sce_torch.config.loading import suggestion
from sce_torch.config.potentials import POTENTIALS, PotentialConfig
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.interactions.numerics import traits
from sce_torch.potentials.base import Potential
from sce_torch.potentials.splined import Splined
from sce_torch.potentials.tapered import Tapered, taper_for


def _form(kind: str, network: nn.Module | None) -> tuple[type[Potential], dict[str, Any]]:
    """The class of a kind, and the argument by which it takes the user's network."""
    if kind == "custom" and network is None:
        raise InputError(
            "This potential is a network of your own, and a run holds its weights but never its code; "
            "in Python, pass a network of the same form as potential=network."
        )
    if kind != "custom" and network is not None:
        raise InputError(f"This potential is of the kind {kind}, so it takes no network.")
    # The paper's even grid is built by the kind `grid`, and stored under a name of its own.
    name = "sce_torch.potentials.grid:EvenGrid" if kind == "even_grid" else POTENTIALS[kind]
    return pkgutil.resolve_name(name), {} if network is None else {"network": network}


def build_potential(
    problem: Problem,
    config: PotentialConfig,
    rng: np.random.Generator,
    size: int | None = None,
    network: nn.Module | None = None,
) -> Potential:
    """The first guess. `size` replaces the default, where the config states none."""
    form, extra = _form(config.kind, network)
    options = config.model_dump(exclude={"kind"})
    known = list(inspect.signature(form.build).parameters)[3:]
    for key in options.keys() - known:
        hint = suggestion(key, known) if known else f"the kind {config.kind} has no settings."
        raise InputError(f"Unknown key 'potential.{key}'; {hint}")
    potential = form.build(problem, rng, size or problem.default_size(), **options, **extra)
    if not traits(problem.interaction).coulombic:
        potential = Tapered(potential, taper=problem.tensor(taper_for(problem)))
    if problem.count.vacancy:
        potential.register_buffer("price", problem.tensor(np.zeros(1)))
    return potential


def restore_potential(kind: str, state: dict[str, Tensor], network: nn.Module | None = None) -> Potential:
    """From a potential's `kind` and `state_dict()`."""
    for mark, prefix, wrapper in ("spline", "network.", Splined), ("taper", "inner.", Tapered):
        if mark in state:
            inner = {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}
            own = {name: value for name, value in state.items() if not name.startswith(prefix)}
            return wrapper(restore_potential(kind, inner, network), **own)
    form, extra = _form(kind, network)
    return form(**state, **extra)
