"""Where a function of one coordinate needs its knots. Coordinates are the solver's (see `base`)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sce_torch.arrays import Array


@dataclass(frozen=True)
class Knots:
    """Knots that follow the density, and crowd at the kinks of v.

    Attributes:
        grading: How fast the spacing may grow with distance: gently, so that a cubic does not overshoot.
        kink_energy: Over the panels squared, in repulsions per electron: about the error of a smooth panel.
        halvings: Of a panel with a kink, at the most. Its error is then a hundredth.
        most_kinks: Panels that are halved at a time, which bounds the size of the potential.
    """

    grading: float = 0.3
    kink_energy: float = 50.0
    halvings: int = 7
    most_kinks: int = 32

    def split_at_kinks(self, edges: Array, force: Callable[[Array], Array], energy: float) -> Array:
        """Halve the panels in which the force jumps. `energy` is an electron's, over the panels squared.

        On a line v has a kink wherever another electron crosses a gap in the density. A smooth v overshoots
        there, and traps electrons from far around.
        """
        panels = np.stack([edges[:-1], edges[1:]], 1)
        most = min(len(edges) // 4, self.most_kinks)
        for _ in range(self.halvings):
            x = panels[:, :1] + np.diff(panels) * np.linspace(0, 1, 5)
            jump = np.abs(np.diff(force(x.ravel()).reshape(x.shape), 4))
            error = (jump * np.diff(panels))[:, 0]
            worst = error.argsort()[::-1][:most]
            x = x[worst[error[worst] > self.kink_energy * energy]]
            if not len(x):
                break
            edges = np.union1d(edges, x[:, 2])
            panels = np.concatenate([x[:, [0, 2]], x[:, [2, 4]]])
        return edges

    def graded(self, edges: Array, radial: bool, closest: float) -> Array:
        """As close as `edges`, with a spacing that grows into the gaps, and out to where v is its tail."""
        middle = (edges[1:] + edges[:-1]) / 2
        width = np.diff(edges).clip(closest)
        low = 0.0 if radial else 3 * edges[0] - 100
        high = 3 * edges[-1] + 100

        def spacing(x: float) -> float:
            return float((width + self.grading * np.abs(x - middle)).min())

        knots = [middle[width.argmin()]]
        for sign, end in (1, high), (-1, low):
            x = knots[0]
            while True:
                x += sign * spacing(x + sign * spacing(x) / 2)
                if sign * x >= sign * end - spacing(x) / 3:
                    break
                knots.append(x)
        return np.sort(knots)
