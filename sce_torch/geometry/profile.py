"""What a line, a disc and a sphere share: v is a function of one coordinate, and nodes are a rule."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from sce_torch.arrays import Array, Indices, Mask
from sce_torch.densities.profile import QUANTILE_ERROR, ROUND_OFF, Profile, pairing
from sce_torch.geometry.base import AuditSize, Problem, Tuning


class ProfileProblem(Problem):
    density: Profile
    tuning = Tuning(
        tolerance=1e-4,
        first_nodes=512,
        nodes_per_unit=4,
        most_nodes=2**12,
        check=AuditSize(512, 4),
        final=AuditSize(768, 32),
        kept_minima=3,  # a sphere's plan mixes near-best minima
        first_damping=0.1,
        growth=1.4,
        negligible=0.01,
        refit_steps=20,  # the hidden layers start well placed
    )

    @property
    @abstractmethod
    def even(self) -> bool:
        """Whether the coordinate is a radius, so that a smooth v is an even function of it."""

    @property
    def pairing(self) -> float:
        return pairing(self.density.electrons)

    @property
    def empty(self) -> float:
        """A cell with less than this share of the density belongs to a tail or a gap.

        Leaving out so few of the electrons that repel changes V by about the default tolerance.
        """
        return self.tuning.tolerance * self.pairing

    def _neighbours(self, length: float) -> float:
        if self.pairing == 1:
            return super()._neighbours(length)
        beyond = (1 - 1 / self.count.mean) / (1 if self.even else 2)  # a middling pair has this outside each
        left, right = self.density.quantile(np.array([beyond, 1 - beyond]))
        return float(2 * right if self.even else right - left) / length

    def finest_scale(self, core: float, outer: float) -> float:
        """v is flat where an electron is alone."""
        return outer / 2 if self.pairing < 1 else super().finest_scale(core, outer)

    def on_axis(self, x: Array) -> Array:
        """Points (M, dim) for coordinates (M,)."""
        return x[:, None] * np.eye(self.dim)[-1]

    def coordinate(self, x: Array) -> Array:
        """The solver's coordinate for the density's."""
        return self.inward(self.density.place(x))[..., -1]

    def at_shares(self, u: Array, edge: float = 0.0) -> Array:
        """The solver's coordinates at quantiles, kept `edge` inside (0, 1). Above 1 an electron is absent."""
        x = self.coordinate(self.density.quantile(u.clip(edge, 1 - edge)))
        return self.count.vacated(x, u > 1)

    def share(self, x: Array) -> Array:
        """The share of the density below each of the solver's coordinates."""
        return self.density.cdf(self.density.coordinate(self.outward(self.on_axis(x))))

    def coordinates_of(self, x: Array) -> Array:
        """The coordinates (...) of points (..., dim)."""
        return np.linalg.norm(x, axis=-1) if self.even else x[..., 0]

    @abstractmethod
    def outermost(self, share: Array) -> Mask:
        """Which of these quantiles lie beyond nearly all of the density."""

    def comotion_coordinates(self, x: Array, edge: float = 1e-9) -> Array:
        """The coordinates (M, N) of the co-motion configuration whose electron 0 is at each x."""
        edge = max(edge * self.pairing, ROUND_OFF)
        u = self.share(x).clip(edge, 1 - edge)
        n = self.electrons
        partners = self.density.partners(u)
        order = np.abs(partners - u[:, None]).argmin(1)[:, None] + np.arange(1, n)
        return np.column_stack([x, self.at_shares(np.take_along_axis(partners, order % n, 1), edge)])

    @abstractmethod
    def lay_out(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Configurations (..., N, dim) with these coordinates (..., N), in random directions."""

    # Knots

    @abstractmethod
    def _place_knots(self, count: int) -> Array: ...

    @property
    def closest_knots(self) -> float:
        """At a sharp edge few pairs crowd into a thin layer, over which v hardly changes.

        With this spacing a box closes to a seventh of it. Finer knots lose digits.
        """
        return 2e-4 * self.spacing if self.pairing < 1 else 0.0

    @cached_property
    def _knots(self) -> dict[int, Array]:
        return {}

    def knots(self, count: int) -> Array:
        """About `count` knots where the density is, and more at v's kinks and in the gaps and tails."""
        if count not in self._knots:
            self._knots[count] = self._place_knots(count)
        return self._knots[count]

    def fine_knots(self, count: int, parts: int, shift: float = 0.0) -> Array:
        """`knots`, with each interval cut into parts; `shift` in (-1, 1) moves the inner cuts."""
        knots = np.append(0.0, self.knots(count)) if self.even else self.knots(count)
        index = np.arange(parts * (len(knots) - 1) + 1.0)
        index[1:-1] += shift
        return np.interp(index / parts, np.arange(len(knots)), knots)

    @abstractmethod
    def steepest_input(self, change: Array) -> Indices:
        """For each knot, the input of a network that resolves it best, from their `change` (knots, I)."""

    # Nodes and starts

    def _panels(self, count: int, shift: float = 0.0) -> Array:
        """Edges in the density's coordinate."""
        return self.density.edges(count, shift)

    def _rule(self, level: int) -> tuple[Array, Array]:
        x, weights = self.density.gauss_rule(self._panels(1024 * 3**level))
        return self.density.place(x), weights

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        mass, mean, _, _ = self.density.panel_moments(self._panels(count, rng.uniform(-0.5, 0.5)))
        return self.inward(self.density.place(mean)), mass

    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Nodes in the tails and gaps, spread as the knots are there."""
        edges = self.fine_knots(64, 4)
        cells = np.flatnonzero(np.diff(self.share(edges)) < self.empty)
        place = (np.arange(count) + rng.random(count)) * len(cells) / count
        x = np.interp(cells[place.astype(int)] + place % 1, np.arange(len(edges)), edges)
        tail = 50.0  # nodes beyond are pushed farther still, to where v is (N - 1) / |r|
        return self.on_axis(np.where(np.abs(x) > tail, x * np.abs(x / tail) ** 2, x))

    def node_set_sizes(self, count: int) -> list[int]:
        """A rule, and one half as fine."""
        return [count, count // 2]

    def mean_and_error(self, means: Array) -> tuple[float, float]:
        error = float(abs(means[0] - means[1]))
        if self.pairing == 1:
            return float(means[0]), error
        # With few pairs the rule also integrates v, which is not flat, and its error can exceed the gap.
        error += ROUND_OFF
        return float(means[0]) - error, error

    def _at_quantiles(self, u: Array, rng: np.random.Generator) -> Array:
        return self.lay_out(self.coordinate(self.density.rough_quantile(u)), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._at_quantiles(rng.random(count), rng)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """Half are independent draws; half put one electron in each shell, anywhere in it."""
        count = len(nodes)
        n = self.electrons
        share = self.density.cdf(self.density.coordinate(self.outward(nodes)))
        own = np.minimum(n * share, n - 1).astype(int)
        u = rng.random((count, n))
        shells = ((own[:, None] + np.arange(n)) % n + u) / n
        x = self._at_quantiles(np.where(rng.random((count, 1)) < 0.5, shells, u), rng)
        x[:, 0] = nodes
        return x

    # Figures and exports

    def _partners(self, points: Array) -> Array:
        """The density's coordinates (M, N - 1) of the co-motion partners of the user's points (M, dim)."""
        u = self.density.cdf(self.density.coordinate(points)).clip(QUANTILE_ERROR, 1 - QUANTILE_ERROR)
        partners = self.density.partners(u)
        others = np.abs(partners - u[:, None]).argsort(1)[:, 1:]
        u = np.take_along_axis(partners, others, 1)
        return self.count.vacated(self.density.quantile(u), u > 1, self.length)
