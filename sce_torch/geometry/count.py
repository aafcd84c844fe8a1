"""A mean number N of electrons, as the mixture of the whole numbers below and above it.

Every configuration has room for the larger number. In one that is short of an electron, that electron waits
at `ABSENT`, where w and v vanish; it is never electron 0. For a whole N no method here changes anything, so
callers need no case of their own. `adversary/fractional.py` has the search's part.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array, Indices, Mask
from sce_torch.kernels.forms import ABSENT, GONE


class Group(NamedTuple):
    """The configurations that have one of the two numbers of electrons."""

    rows: Any  # (M,): a mask
    x: Any  # (rows, n, dim): their present electrons
    share: float  # the weight that they have together in every plan


@dataclass(frozen=True)
class Count:
    """Where an argument is `Any`, it may be an array or a tensor."""

    mean: float

    @property
    def slots(self) -> int:
        return math.ceil(self.mean)

    @property
    def vacancy(self) -> float:
        """The weight of the short configurations; 0 for a whole number."""
        return self.slots - self.mean

    @property
    def pairs(self) -> float:
        """The mean number of pairs of electrons."""
        return (self.slots - 1) * (self.slots / 2 - self.vacancy)

    # Configurations

    def absent(self, x: Any) -> Any:
        """Which of the electrons x (..., dim) are not there."""
        return (abs(x) > (GONE if self.vacancy else math.inf)).any(-1)

    def present(self, x: Array) -> Indices:
        """Those that are, counted through all configurations."""
        return np.flatnonzero(~self.absent(x))

    def short(self, x: Any) -> Any:
        """Which of the configurations x (..., N, dim) lack an electron."""
        return self.absent(x).any(-1)

    def vacated(self, x: Array, mask: Mask, unit: float = 1.0) -> Array:
        """Coordinates, in a frame of this `unit`, with the masked ones made absent."""
        return np.where(mask, ABSENT * unit, x) if self.vacancy else x

    def absent_last(self, x: Array) -> Array:
        """Configurations (M, N, dim), relabelled."""
        if not self.vacancy:
            return x
        return np.take_along_axis(x, self.absent(x).argsort(1, kind="stable")[..., None], 1)

    def groups(self, x: Any) -> list[Group]:
        """One for each number of electrons that occurs in x (M, N, dim)."""
        absent = self.absent(x)
        short = absent.any(-1)
        parts = [(~short, self.slots, 1 - self.vacancy), (short, self.slots - 1, self.vacancy)]
        return [
            Group(rows, x[rows][~absent[rows]].reshape(-1, n, x.shape[-1]), share)
            for rows, n, share in parts
            if n and rows.any()
        ]

    # Plans of equal weights

    def lacking(self, size: int, rng: np.random.Generator) -> int:
        """How many of `size` configurations are short. It is rounded at random, so that it has no bias."""
        return int(size * self.vacancy + rng.random()) if self.vacancy else 0

    def balanced(self, values: Array, x: Array) -> Array:
        """Values (M,) of the configurations x, shifted so that their mean gives each group its exact share.

        Not where chance decides whether x has both groups: that would bias the mean.
        """
        short = self.short(x)
        if len(x) * min(self.vacancy, 1 - self.vacancy) < 1 or short.all() or not short.any():
            return values
        return values - (values[short].mean() - values[~short].mean()) * (short - self.vacancy)

    # The dual (docs/method.md)

    def _short(self, x: Any) -> Any:
        """`short`, in the number type of x."""
        return self.short(x) + 0 * x[..., 0, 0]

    def weight(self, x: Any) -> Any:
        """N over each configuration's own count: its slack is shared among its electrons."""
        return self.mean / (self.slots - self._short(x))

    def lever(self, x: Any) -> Any:
        """The change of a configuration's level with the price of a vacancy. Any plan averages it to 0."""
        return self.vacancy - self._short(x) * self.weight(x)

    def level(self, slack: Any, x: Any, price: Any) -> Any:
        """What a node minimises, from c - sum v. For a whole number it is that itself."""
        return self.weight(x) * slack + price * self.lever(x) if self.vacancy else slack

    def fair_price(self, short: float, full: float) -> float:
        """The price at which two slacks, one of each count, have the same level."""
        return short - (self.slots - 1) / self.slots * full
