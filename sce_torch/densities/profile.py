"""Densities that vary along one coordinate: the radius of a sphere or a disc, or a line."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PPoly

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, hartree_field
from sce_torch.densities.convolution import Field, Kernel, ShellConvolution
from sce_torch.densities.rules import cached_rule, gauss_panels, gauss_points
from sce_torch.densities.splines import interpolate

FINE_ROWS = 2**14  # so that linear interpolation of the quantiles is good to about 1e-8
QUANTILE_ERROR = 1e-13  # in the share of the electrons: well above round-off, so that Newton ends early
ROUND_OFF = 1e-15  # of the cdf near 1
MOMENT_ORDER = 5  # Gauss points between rows: exact for r^2 times a cubic times a third moment


def pairing(electrons: float) -> float:
    """1, unless N is just above 1. Then only the outermost electrons repel, and it falls as N - 1."""
    few = 0.1  # N - 1, below which panels that follow all electrons are too few where the pairs are
    return min((electrons - 1) / few, 1.0) if electrons > 1 else 1.0


@dataclass(frozen=True)
class MeshNeed:
    """Where v needs resolution along a profile. Each panel gets an equal part of this measure.

    Attributes:
        by_mass: The share of the panels that follows the electrons.
        by_thinness: The share for tails and gaps, as v also varies where the electrons are few.
        by_partners: The share for places whose co-motion partners cross those: the force changes fastest.
        partner_cap: Times a row's mass, so that a partner's jump over a gap does not take every panel.
        by_crowding: On a line, this part of the thin share goes to where electrons come close, since v varies
            on the scale of the distance to the next one.
        by_pairs: The most that goes to where the pairs are, if N is near 1. The rest sees lone electrons.
    """

    by_mass: float = 0.4
    by_thinness: float = 0.35
    by_partners: float = 0.25
    partner_cap: float = 20.0
    by_crowding: float = 0.7
    by_pairs: float = 0.75

    def __call__(self, density: "Profile", grid: Array) -> Array:
        focus = self.by_pairs * (1 - pairing(density.electrons))
        need = self._need(density, grid)
        return (1 - focus) * need + focus * self._need(density, grid, paired=True) if focus else need

    def _need(self, density: "Profile", grid: Array, paired: bool = False) -> Array:
        """The cumulative need at ascending coordinates; if `paired`, of the electrons with a partner."""
        share = np.maximum.accumulate(density.cdf(grid))
        step = np.diff(grid)
        mass = np.diff(share)
        measure = share
        if paired:
            # They are the last N - 1 on each side. The weight fades inwards, as a poor v pairs a few more.
            beyond = np.minimum(share, 1 - share) if density.dim == 1 else (1 - share) / 2
            mass /= np.maximum(beyond[1:] / (density.electrons - 1), 1) ** 3
            mass /= mass.sum()
            measure = np.append(0, mass.cumsum())
        thin = np.append(0, np.cbrt(mass * step**2).cumsum())
        thin /= thin[-1]
        partners = density.partners(share)
        crossing = np.abs(np.diff(np.interp(partners, share, thin), axis=0)).mean(1)
        crossing = np.append(0, np.minimum(crossing, self.partner_cap * mass).cumsum())
        if density.dim == 1 and density.electrons > 1:
            apart = np.sort(np.abs(density.rough_quantile(partners) - grid[:, None]), axis=1)[1:, 1]
            crowd = np.append(0, (np.cbrt(mass * (step / np.maximum(apart, step)) ** 2)).cumsum())
            thin = (1 - self.by_crowding) * thin + self.by_crowding * crowd / crowd[-1]
        return self.by_mass * measure + self.by_thinness * thin + self.by_partners * crossing / crossing[-1]


class Profile(Density):
    """A tabulated density. `pdf`, `cdf` and `quantile` describe one electron's coordinate: r, or x.

    Attributes:
        x: The table's coordinates, (R,) in bohr, ascending. The density is zero outside them.
        rho: Its values before rescaling, (R,) in electrons per bohr^dim.
        origin: The point whose coordinate is 0, (dim,) in bohr.
        axis: The unit vector (dim,) along which `place` puts points.
    """

    origin: Array
    axis: Array

    def __init__(self, x: Array, rho: Array) -> None:
        self.x = x
        self.rho = rho
        self._rho = interpolate(x, rho)
        self._mass = self._weighted(self._rho)
        self._cumulative = self._mass.antiderivative()
        self.electrons_found = float(self._cumulative(x[-1]))

    @abstractmethod
    def _weighted(self, rho: PPoly) -> PPoly:
        """Electrons per unit of the coordinate."""

    @abstractmethod
    def coordinate(self, points: Array) -> Array:
        """The coordinate (...) of points (..., dim), both in bohr."""

    @abstractmethod
    def partners(self, u: Array) -> Array:
        """The quantiles (..., N), ascending, of the co-motion configuration that holds quantile u.

        A fractional N is rounded up, and a quantile above 1 stands for an absent electron.
        """

    def place(self, coordinate: Array) -> Array:
        """A point (..., dim) for each coordinate (...), both in bohr."""
        return self.origin + coordinate[..., None] * self.axis

    def __call__(self, points: Array) -> Array:
        rho = np.nan_to_num(self._rho(self.coordinate(points)))
        return np.maximum(rho, 0) * (self.electrons / self.electrons_found)

    def pdf(self, x: Array) -> Array:
        """The probability per bohr of finding a given electron at coordinates x (...) in bohr."""
        return np.maximum(np.nan_to_num(self._mass(x)), 0) / self.electrons_found

    def cdf(self, x: Array) -> Array:
        """The share of the electrons below coordinates x (...) in bohr."""
        return np.clip(self._cumulative(np.clip(x, self.x[0], self.x[-1])) / self.electrons_found, 0, 1)

    @cached_property
    def _fine(self) -> tuple[Array, Array]:
        """The table, subdivided to at least `FINE_ROWS` rows, and its cumulative share."""
        parts = -(-FINE_ROWS // len(self.x))
        x = np.interp(np.arange((len(self.x) - 1) * parts + 1) / parts, np.arange(len(self.x)), self.x)
        return x, np.maximum.accumulate(self.cdf(x))

    def quantile(self, u: Array) -> Array:
        """The coordinates (...) in bohr below which lie the shares u (...): the inverse of `cdf`."""
        grid, share = self._fine
        u = np.clip(u, 1e-15, share[-1] - 1e-15)
        k = np.searchsorted(share, u)
        low = grid[k - 1]
        high = grid[k]
        x = low + (high - low) * (u - share[k - 1]) / (share[k] - share[k - 1])
        allowed = max(QUANTILE_ERROR * pairing(self.electrons), ROUND_OFF)
        for _ in range(40):  # Newton's steps; even as bisections, they shrink a row's bracket by 1e-12
            excess = self.cdf(x) - u
            unsettled = np.abs(excess) > allowed
            if not unsettled.any():
                break
            low = np.where(excess < 0, x, low)
            high = np.where(excess > 0, x, high)
            guess = x - excess / np.maximum(self.pdf(x), 1e-200)
            x = np.where(unsettled, np.where((low < guess) & (guess < high), guess, (low + high) / 2), x)
        return x

    def rough_quantile(self, u: Array) -> Array:
        """`quantile` by linear interpolation: quick, and good enough for starting points."""
        grid, share = self._fine
        return np.interp(np.clip(u, 1e-12, 1 - 1e-12), share, grid)

    @cached_property
    def _monitor(self) -> tuple[Array, Array]:
        """Coordinates, and at each the cumulative need for resolution."""
        grid, share = self._fine
        negligible = 1e-14  # of the electrons at each end, that no panel covers
        tail = max(negligible * pairing(self.electrons), ROUND_OFF)
        first, last = np.searchsorted(share, [tail, min(1 - tail, share[-1])])
        grid = grid[first - 1 : last + 1]
        grid = np.unique(np.concatenate([grid, self.rough_quantile(np.linspace(0, 1, FINE_ROWS // 2)[1:-1])]))
        if pairing(self.electrons) < 1:
            ends = np.geomspace(tail, 0.5, FINE_ROWS // 8)
            grid = np.union1d(grid, self.quantile(np.append(ends, 1 - ends)))
        return grid, MeshNeed()(self, grid)

    def edges(self, panels: int, shift: float = 0.0) -> Array:
        """Edges that cover the density with panels of equal need for resolution.

        Args:
            panels: Their number.
            shift: In (-1, 1); moves the inner edges by this share of a panel.

        Returns:
            (panels + 1,) coordinates in bohr, ascending.
        """
        grid, measure = self._monitor
        ticks = np.concatenate([[0], (np.arange(1, panels) + shift) / panels, [1]])
        return np.interp(ticks * measure[-1], measure, grid)

    def panel_moments(self, edges: Array) -> tuple[Array, Array, Array, Array]:
        """The moments of each panel that holds any density.

        Args:
            edges: (P + 1,) coordinates in bohr, ascending.

        Returns:
            The share of the electrons, and the mean, variance and third central moment of the coordinate in
            powers of bohr; each (P',), with P' <= P.
        """
        cuts = np.union1d(edges, self.x[(edges[0] < self.x) & (self.x < edges[-1])])
        x, lengths = gauss_points(cuts, MOMENT_ORDER)
        panel = (np.searchsorted(edges, cuts[:-1], "right") - 1).repeat(MOMENT_ORDER)
        w = lengths * self.pdf(x)

        def total(values: Array) -> Array:
            return np.bincount(panel, values).astype(float)

        mass = total(w)
        held = mass > 1e-30
        w = w / np.where(held, mass, 1)[panel]
        mean = total(w * x)
        offset = x - mean[panel]
        second, third = (total(w * offset**k)[held] for k in (2, 3))
        return mass[held] / mass[held].sum(), mean[held], second, third

    def gauss_rule(self, edges: Array) -> tuple[Array, Array]:
        """The two-point Gauss rule of the density itself, on each panel that holds any.

        Args:
            edges: (P + 1,) coordinates in bohr, ascending.

        Returns:
            Coordinates (2 P',) in bohr, and weights (2 P',) that sum to 1.
        """
        mass, mean, second, third = self.panel_moments(edges)
        skew = third / (2 * second + 1e-300)
        root = np.sqrt(skew**2 + second) + 1e-300
        x = np.stack([mean + skew - root, mean + skew + root], 1)
        weights = mass[:, None] * np.stack([root + skew, root - skew], 1) / (2 * root[:, None])
        return x.ravel(), weights.ravel()

    @cached_rule
    def rule(self, panels: int) -> tuple[Array, Array]:
        """Coordinates (K,) in bohr and weights (K,) of `gauss_rule`, on that many panels of equal need."""
        return self.gauss_rule(self.edges(panels))

    def _convolved(self, kernel: Kernel) -> Field:
        panels = 96
        allowed = 1e-10  # the panels that miss most are halved, while they miss this share of the electrons
        edges = self.edges(panels)
        for _ in range(20):
            x, lengths = gauss_panels(edges, MOMENT_ORDER)
            missed = np.abs((lengths * self.pdf(x)).sum(1) - np.diff(self.cdf(edges)))
            worst = missed.argsort()[::-1][: panels // 4]
            edges = np.union1d(edges, x[worst[missed[worst] > allowed], MOMENT_ORDER // 2])
        v = ShellConvolution().field(lambda x: self(self.place(x)), edges, self.electrons, kernel, self.dim)
        return lambda points: v(self.coordinate(points))

    def _mean_hartree(self, kernel: Kernel) -> float:
        """On the table's own rows: one panel of `quadrature` may span both a peak's foot and a broad part."""
        x, lengths = gauss_points(self._fine[0], MOMENT_ORDER)
        v = hartree_field(self, kernel)(self.place(x))
        return 0.5 * self.electrons * float((lengths * self.pdf(x)) @ v)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`. For a spherical density each point stands for its whole sphere."""
        x, weights = self.rule(1024 * 3**level)  # the integral of v rho is exact to far below any bracket
        return self.place(x), weights
