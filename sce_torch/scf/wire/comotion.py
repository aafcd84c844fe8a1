"""V_ee^SCE on a line, and its first two derivatives by rho, from Seidl's co-motion functions.

With X the inverse of the cumulative density, the electrons sit at x_i = X(q + i) for q in [0, 1].
The density is constant in each cell, and q is cut wherever an electron leaves its cell. For a fractional
N the last electron is absent where q + i exceeds N.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from sce_torch.arrays import Array
from sce_torch.interactions import Wire


def _apply(function: Callable[[torch.Tensor], torch.Tensor], distance: Array) -> Array:
    return function(torch.from_numpy(distance)).numpy()


class LineComotion:
    """For rho at the centres x of even cells, with the share `haze` of the electrons spread over all."""

    def __init__(self, x: Array, rho: Array, electrons: float, interaction: Wire, haze: float = 0.0) -> None:
        self.electrons = math.ceil(electrons)
        self.interaction = interaction
        self.edges = np.linspace(1.5 * x[0] - 0.5 * x[1], 1.5 * x[-1] - 0.5 * x[-2], len(x) + 1)
        floor = 2e-14  # of all electrons, added to each cell so that X stays single-valued
        cumulative = np.append(0, np.cumsum(rho / rho.sum() + floor + haze / len(x)))
        cumulative *= electrons / cumulative[-1]
        q = np.unique(np.append(cumulative % 1, 1))
        self.path = np.interp(q + np.arange(self.electrons)[:, None], cumulative, self.edges)  # (N, Q + 1)
        self.middle = (self.path[:, 1:] + self.path[:, :-1]) / 2
        self.weights = np.diff(q)
        self.present = q[1:] - self.weights / 2 + np.arange(self.electrons)[:, None] < electrons

    def _distances(self, apart: int) -> Array:
        return self.middle[apart:] - self.middle[:-apart]

    @cached_property
    def energy(self) -> float:
        pairs = (
            (_apply(self.interaction, self._distances(k)) * self.present[k:]).sum(0)
            for k in range(1, self.electrons)
        )
        return float(sum(pair @ self.weights for pair in pairs))

    @cached_property
    def _potential_table(self) -> tuple[Array, Array]:
        force = np.zeros_like(self.middle)
        for k in range(1, self.electrons):
            slope = _apply(self.interaction.derivative, self._distances(k)) * self.present[k:]
            force[k:] += slope
            force[:-k] -= slope
        first = _apply(self.interaction, self.path[1:, 0] - self.path[0, 0]).sum()
        return self.path[:, 1:].ravel(), first + np.cumsum(force * np.diff(self.path))

    def potential(self, x: Array) -> Array:
        """v, whose slope is the sum of w'(x - f_i(x)). Far out it is the plain repulsion of the others."""
        points, values = self._potential_table
        v = np.interp(x, points, values)
        outside = np.abs(x) > self.edges[-1]
        v[outside] = _apply(self.interaction, np.abs(x[outside, None]) + self.path[1:, 0]).sum(1)
        return v

    @property
    def slack(self) -> float:
        """The mean of c - sum v, which is the same for all the configurations of one count."""
        v = self.potential(self.middle.ravel()).reshape(self.middle.shape)
        return self.energy - float((v * self.present).sum(0) @ self.weights)

    def kernel(self, changes: Array, neighbours: int = 12) -> Array:
        """The second derivative of V along changes of rho (cells, K) that keep the count: (K, K).

        It is the sum over pairs of int dq w''(x_i - x_j) (dN(x_i) - dN(x_j))^2 / (rho(x_i) rho(x_j)),
        with dN the change of the cumulative density. Only `neighbours` count, as w'' falls like d^-3.
        """
        step = self.edges[1] - self.edges[0]
        count = self.middle.shape[1]
        place = ((self.middle - self.edges[0]) / step).ravel()
        cell = place.astype(int).clip(0, len(self.edges) - 2)
        shares = np.stack([1 - place + cell, place - cell], 1).ravel()
        at = sparse.csr_array(
            (shares, (cell[:, None] + np.arange(2)).ravel(), 2 * np.arange(len(cell) + 1)),
            shape=(len(cell), len(self.edges)),
        )
        moves = np.diff(self.path)
        coupling = sparse.csr_array((len(self.edges),) * 2)
        for k in range(1, min(self.electrons, neighbours + 1)):
            distance = self._distances(k)
            h = 1e-4 * (distance + self.interaction.softening)  # for w'', of which Newton needs few digits
            near, far = (_apply(self.interaction.derivative, d) for d in (distance, distance + h))
            stiffness = (far - near) / h * moves[k:] * moves[:-k] / self.weights
            difference = at[k * count :] - at[: -k * count]
            coupling = coupling + difference.T @ difference.multiply(stiffness.reshape(-1, 1))
        cumulative = np.pad(step * changes.cumsum(0), ((1, 0), (0, 0)))
        return cumulative.T @ (coupling @ cumulative)
