"""A mean number N of electrons, as the mixture of the whole numbers below and above it.

Every configuration has room for the larger number. In one that lacks an electron, that electron waits at
`ABSENT`, where w and v vanish; it is never electron 0. The methods take arrays and tensors alike.
"""

import math
from dataclasses import dataclass
from typing import Any

from sce_torch.kernels.forms import GONE


@dataclass(frozen=True)
class Count:
    mean: float

    @property
    def slots(self) -> int:
        return math.ceil(self.mean)

    @property
    def vacancy(self) -> float:
        """The weight of the configurations that lack an electron; 0 for a whole number."""
        return self.slots - self.mean

    def absent(self, x: Any) -> Any:
        """Which of the electrons x (..., dim) are not there."""
        return (abs(x) > (GONE if self.vacancy else math.inf)).any(-1)

    def short(self, x: Any) -> Any:
        """Which of the configurations x (..., N, dim) lack an electron."""
        return self.absent(x).any(-1)

    def _short(self, x: Any) -> Any:
        return self.short(x) + 0 * x[..., 0, 0]

    def weight(self, x: Any) -> Any:
        """N over each configuration's own count: its slack is shared among its electrons."""
        return self.mean / (self.slots - self._short(x))

    def lever(self, x: Any) -> Any:
        """The change of a configuration's level with the price of a vacancy. Any plan averages it to 0."""
        return self.vacancy - self._short(x) * self.weight(x)

    def level(self, slack: Any, x: Any, price: Any) -> Any:
        """What a node minimises, from c - sum v (docs/method.md). For a whole number it is that itself."""
        return self.weight(x) * slack + price * self.lever(x) if self.vacancy else slack

    def fair_price(self, short: float, full: float) -> float:
        """The price at which two slacks, one of each count, have the same level."""
        return short - (self.slots - 1) / self.slots * full

    def groups(self, x: Any) -> list[tuple[Any, Any]]:
        """For each count that occurs in x (M, N, dim): its rows as a mask, and their present electrons."""
        absent = self.absent(x)
        short = self.short(x)
        parts = [(~short, self.slots), (short, self.slots - 1)]
        return [
            (rows, x[rows][~absent[rows]].reshape(-1, n, x.shape[-1]))
            for rows, n in parts
            if n and rows.any()
        ]
