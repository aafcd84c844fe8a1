"""A transport plan: weighted configurations whose one-electron density is rho."""

from dataclasses import dataclass

from sce_torch.arrays import Array


@dataclass(frozen=True)
class Plan:
    """In the solver's frame. Each configuration stands for all its images under the symmetry."""

    x: Array  # (K, N, dim)
    weights: Array  # (K,), summing to 1
    cost: float  # the upper bound
    error: float
