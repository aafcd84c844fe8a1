"""Densities that vary along one coordinate: the radius of a sphere or a disc, or a line."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.interpolate import PPoly

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.convolution import Field, Kernel, profile_field
from sce_torch.densities.rules import cached_rule, gauss_panels
from sce_torch.densities.splines import interpolate

FINE_ROWS = 2**14  # so that linear interpolation of the quantiles is good to about 1e-8
QUANTILE_ERROR = 1e-13  # in the share of the electrons: well above round-off, so that Newton ends early
ROUND_OFF = 1e-15  # of the cdf near 1
NEWTON_STEPS = 40  # even if each falls back to bisection, they shrink a row's bracket by 1e-12
NEGLIGIBLE_TAIL = 1e-14  # of the electrons at each end, that no panel covers
MOMENT_ORDER = 5  # Gauss points between rows: exact for r^2 times a cubic times a third moment
RULE_PANELS = 1024  # at level 0: the integral of v rho is then exact to well below any bracket
# The panels' shares. Most follow the electrons, but v also varies where they are few.
BY_MASS = 0.4
BY_THINNESS = 0.35
BY_PARTNERS = 0.25
PARTNER_CAP = 20  # times a row's mass, so that a partner's jump over a gap does not take every panel
# of a convolution: panels are halved until they miss so little mass
FIELD_PANELS = 96
FIELD_ERROR = 1e-10
FIELD_HALVINGS = 20
FEW_PAIRS = 0.1  # N - 1, below which panels that follow all electrons are too few where pairs are
BY_PAIRS = 0.75  # of the panels then go there, at the most; the rest still sample where an electron is alone
BY_CROWDING = 0.7  # of the thin parts' panels on a line, given to places where electrons come close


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

    @property
    def _pairing(self) -> float:
        """1, unless N is just above 1. Then only the outermost electrons repel, and it falls as N - 1."""
        return min((self.electrons - 1) / FEW_PAIRS, 1.0) if self.electrons > 1 else 1.0

    def place(self, coordinate: Array) -> Array:
        """A point (..., dim) for each coordinate (...), both in bohr."""
        return self.origin + coordinate[..., None] * self.axis

    def __call__(self, points: Array) -> Array:
        """rho (M,) in electrons per bohr^dim, at points (M, dim) in bohr."""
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
        allowed = max(QUANTILE_ERROR * self._pairing, ROUND_OFF)
        for _ in range(NEWTON_STEPS):
            excess = self.cdf(x) - u
            if (open_ := np.abs(excess) > allowed).sum() == 0:
                break
            low = np.where(excess < 0, x, low)
            high = np.where(excess > 0, x, high)
            guess = x - excess / np.maximum(self.pdf(x), 1e-200)
            x = np.where(open_, np.where((low < guess) & (guess < high), guess, (low + high) / 2), x)
        return x

    def rough_quantile(self, u: Array) -> Array:
        """`quantile` by linear interpolation: quick, and good enough for starting points."""
        grid, share = self._fine
        return np.interp(np.clip(u, 1e-12, 1 - 1e-12), share, grid)

    @cached_property
    def _monitor(self) -> tuple[Array, Array]:
        """A cumulative measure of where v needs resolution.

        It blends the density, its thin parts (tails, gaps), and the places whose co-motion
        partners cross those thin parts, where the force changes fastest.
        """
        grid, share = self._fine
        tail = max(NEGLIGIBLE_TAIL * self._pairing, ROUND_OFF)
        first, last = np.searchsorted(share, [tail, min(1 - tail, share[-1])])
        grid = grid[first - 1 : last + 1]
        grid = np.unique(np.concatenate([grid, self.rough_quantile(np.linspace(0, 1, FINE_ROWS // 2)[1:-1])]))
        if self._pairing == 1:
            return grid, self._need(grid)
        ends = np.geomspace(tail, 0.5, FINE_ROWS // 8)
        grid = np.union1d(grid, self.quantile(np.append(ends, 1 - ends)))
        focus = BY_PAIRS * (1 - self._pairing)
        return grid, (1 - focus) * self._need(grid) + focus * self._need(grid, paired=True)

    def _need(self, grid: Array, paired: bool = False) -> Array:
        """That measure at ascending coordinates; if `paired`, of the electrons that have a partner."""
        share = np.maximum.accumulate(self.cdf(grid))
        step = np.diff(grid)
        mass = np.diff(share)
        measure = share
        if paired:
            # They are the last N - 1 on each side. The weight fades inwards, as a poor v pairs a few more.
            beyond = np.minimum(share, 1 - share) if self.dim == 1 else (1 - share) / 2
            mass /= np.maximum(beyond[1:] / (self.electrons - 1), 1) ** 3
            mass /= mass.sum()
            measure = np.append(0, mass.cumsum())
        thin = np.append(0, np.cbrt(mass * step**2).cumsum())
        thin /= thin[-1]
        partners = self.partners(share)
        crossing = np.abs(np.diff(np.interp(partners, share, thin), axis=0)).mean(1)
        crossing = np.append(0, np.minimum(crossing, PARTNER_CAP * mass).cumsum())
        if self.dim == 1 and self.electrons > 1:  # v varies on the scale of the distance to the next electron
            apart = np.sort(np.abs(self.rough_quantile(partners) - grid[:, None]), axis=1)[1:, 1]
            crowd = np.append(0, (np.cbrt(mass * (step / np.maximum(apart, step)) ** 2)).cumsum())
            thin = (1 - BY_CROWDING) * thin + BY_CROWDING * crowd / crowd[-1]
        return BY_MASS * measure + BY_THINNESS * thin + BY_PARTNERS * crossing / crossing[-1]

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
        x, w = gauss_panels(cuts, MOMENT_ORDER)
        panel = (np.searchsorted(edges, cuts[:-1], "right") - 1).repeat(MOMENT_ORDER)
        x, w = x.ravel(), (w * self.pdf(x)).ravel()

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
        edges = self.edges(FIELD_PANELS)
        for _ in range(FIELD_HALVINGS):
            x, lengths = gauss_panels(edges, MOMENT_ORDER)
            missed = np.abs((lengths * self.pdf(x)).sum(1) - np.diff(self.cdf(edges)))
            worst = missed.argsort()[::-1][: FIELD_PANELS // 4]
            edges = np.union1d(edges, x[worst[missed[worst] > FIELD_ERROR], MOMENT_ORDER // 2])
        v = profile_field(lambda x: self(self.place(x)), edges, self.electrons, kernel, self.dim)
        return lambda points: v(self.coordinate(points))

    def _mean_hartree(self, kernel: Kernel) -> float:
        """On the table's own rows: one panel of `quadrature` may span both a peak's foot and a broad part."""
        x, lengths = (a.ravel() for a in gauss_panels(self._fine[0], MOMENT_ORDER))
        v = self._hartree_field(kernel)(self.place(x))
        return 0.5 * self.electrons * float((lengths * self.pdf(x)) @ v)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`. For a spherical density each point stands for its whole sphere."""
        x, weights = self.rule(RULE_PANELS * 3**level)
        return self.place(x), weights
