"""Forms of the Kantorovich potential, each with the (N - 1) / |r| tail by construction."""

import numpy as np

from sce_torch.config.schema import GaussianConfig, GridConfig, NeuralConfig
from sce_torch.errors import InputError
from sce_torch.potentials.base import Potential
from sce_torch.potentials.gaussian import Gaussian, gaussian
from sce_torch.potentials.grid import EvenGrid, Grid, even_grid, grid
from sce_torch.potentials.neural import Neural, neural
from sce_torch.potentials.plummer import centre_orbits
from sce_torch.problem import Problem, ProfileProblem

KINDS: dict[str, type[Potential]] = {cls.kind: cls for cls in (Neural, Grid, EvenGrid, Gaussian)}


def default_size(problem: Problem) -> int:
    """Knots or hidden units: more for more electrons, and for more centres that differ."""
    if isinstance(problem, ProfileProblem):
        return 40 + 4 * problem.electrons if problem.dim == 3 else min(32 + 16 * problem.electrons, 512)
    distinct = len(centre_orbits(problem, problem.inward(problem.density.centres)))
    return min(32 * (2 + distinct + problem.electrons // 8), 384)


def build_potential(
    problem: Problem,
    config: NeuralConfig | GridConfig | GaussianConfig,
    rng: np.random.Generator,
    size: int | None = None,
) -> Potential:
    """`size` replaces the default, where the config states none."""
    size = size or default_size(problem)
    if isinstance(config, NeuralConfig):
        return neural(problem, config.width or size, rng)
    if isinstance(config, GaussianConfig):
        return gaussian(problem, config)
    if not isinstance(problem, ProfileProblem):
        raise InputError("A grid potential needs a spherical density or a line; use potential.kind=neural.")
    if config.spacing and config.extent:
        return even_grid(problem, config.spacing, config.extent, rng)
    return grid(problem, config.knots or size, rng)
