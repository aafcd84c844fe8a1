"""Where a function of one coordinate needs its knots. Coordinates are the solver's (see `base`)."""

from collections.abc import Callable

import numpy as np

from sce_torch.arrays import Array

GRADING = 0.3  # how fast the spacing may grow with distance
LEVELS = 7  # halvings of a panel, at the most
MOST_KINKS = 32  # panels halved at a time


def last_knot(edge: float) -> float:
    """How far knots reach beyond the density's edge: to where v is its tail."""
    return 100 + 3 * edge


def split_at_kinks(edges: Array, force: Callable[[Array], Array], threshold: float) -> Array:
    """Halve the panels in which the force jumps, until width times jump is below the energy `threshold`.

    On a line v has a kink wherever another electron crosses a gap in the density. A smooth v overshoots
    there, and traps electrons from far around.
    """
    open_ = np.stack([edges[:-1], edges[1:]], 1)
    most = min(len(edges) // 4, MOST_KINKS)
    for _ in range(LEVELS):
        x = open_[:, :1] + np.diff(open_) * np.linspace(0, 1, 5)
        jump = np.abs(np.diff(force(x.ravel()).reshape(x.shape), 4))
        error = (jump * np.diff(open_))[:, 0]
        worst = error.argsort()[::-1][:most]
        x = x[worst[error[worst] > threshold]]
        if not len(x):
            break
        edges = np.union1d(edges, x[:, 2])
        open_ = np.concatenate([x[:, [0, 2]], x[:, [2, 4]]])
    return edges


def graded(edges: Array, low: float, high: float, closest: float = 0.0) -> Array:
    """Knots from `low` to `high`, as close as `edges`, whose spacing grows gently into gaps and tails."""
    middle = (edges[1:] + edges[:-1]) / 2
    width = np.diff(edges).clip(closest)

    def spacing(x: float) -> float:
        return float((width + GRADING * np.abs(x - middle)).min())

    knots = [middle[width.argmin()]]
    for sign, end in (1, high), (-1, low):
        x = knots[0]
        while sign * (x := x + sign * spacing(x + sign * spacing(x) / 2)) < sign * end - spacing(x) / 3:
            knots.append(x)
    return np.sort(knots)


def subdivided(knots: Array, parts: int, shift: float = 0.0) -> Array:
    """Each interval cut into parts; `shift` in (-1, 1) moves the inner cuts."""
    index = np.arange(parts * (len(knots) - 1) + 1.0)
    index[1:-1] += shift
    return np.interp(index / parts, np.arange(len(knots)), knots)
