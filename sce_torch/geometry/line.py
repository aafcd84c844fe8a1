"""Electrons on a line."""

import numpy as np
import torch

from sce_torch.arrays import Array, Indices, Mask
from sce_torch.geometry.knots import Knots
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.geometry.section import CrossSection
from sce_torch.interactions import repulsion
from sce_torch.interactions.numerics import traits


class LineProblem(ProfileProblem):
    kind = "line"
    even = False

    @property
    def comotion_is_optimal(self) -> bool:
        return traits(self.interaction).convex or self.electrons == 1

    def outermost(self, share: Array) -> Mask:
        return (share < self.empty) | (share > 1 - self.empty)

    def lay_out(self, coordinates: Array, rng: np.random.Generator) -> Array:
        return coordinates[..., None]

    def _force(self, x: Array) -> Array:
        """On an electron at x, from its co-motion partners."""
        offset = torch.from_numpy(x[:, None] - self.comotion_coordinates(x)[:, 1:])
        return (self.interaction.derivative(offset.abs().clamp_min(1e-9)) * offset.sign()).sum(1).numpy()

    def _place_knots(self, count: int) -> Array:
        edges = self.coordinate(self.density.edges(count))
        if self.electrons > 1:
            u = (np.arange(64) + 0.5) / 64
            if self.pairing < 1:  # the others are alone
                u *= 1 - 1 / self.count.mean
            x = self.comotion_coordinates(self.coordinate(self.density.quantile(u)))
            each = float(repulsion(self.interaction, torch.from_numpy(x[..., None])).mean()) / self.electrons
            edges = Knots().split_at_kinks(edges, self._force, each / count**2)
        return Knots().graded(edges, self.even, self.closest_knots)

    def steepest_input(self, change: Array) -> Indices:
        """The direction, which comes last: the other inputs cannot tell left from right."""
        return np.full(len(change), change.shape[1] - 1)

    def _panels(self, count: int, shift: float = 0.0) -> Array:
        """They follow the knots, so as to resolve the kinks. Few pairs may all lie between two knots."""
        if count < 64 or self.pairing < 1:  # so few panels could not resolve the kinks anyway
            return super()._panels(count, shift)
        edges = self.density.edges(2)
        parts = 4 * (1 + count // 2048)
        inner = self.outward(self.on_axis(self.fine_knots(3 * count // (4 * parts), parts, shift)))[:, 0]
        return np.concatenate([edges[:1], inner[(edges[0] < inner) & (inner < edges[-1])], edges[-1:]])

    def finest_scale(self, core: float, outer: float) -> float:
        """A line has no nucleus at its centre."""
        return outer / 8 if self.pairing == 1 else super().finest_scale(core, outer)

    def mean_field(self, points: Array) -> Array:
        """The Coulomb integral diverges on a line, so it is softened by the electrons' spacing."""
        x, weights = self.quadrature(0)
        return ((points - x.T) ** 2 + (4 / self.electrons) ** 2) ** -0.5 @ weights

    def default_size(self) -> int:
        """v has a bump for each electron."""
        return min(32 + 16 * self.electrons, 512)

    # Figures and exports

    def section(self, outside: float) -> CrossSection:
        span = self.density.quantile(np.array([outside, 1 - outside]))
        return CrossSection(self.density.origin, self.density.axis[None], span[None], "x")

    def from_centroid(self, points: Array) -> Array:
        """Negative on the left."""
        return (points - self.density.centroid)[..., 0]

    def exact_comotion(self, points: Array) -> Array | None:
        if not self.comotion_is_optimal:
            return None
        return np.concatenate([points[:, None], self._partners(points)[..., None]], 1)
