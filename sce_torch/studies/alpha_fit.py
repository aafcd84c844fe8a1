"""The least-squares fit of alpha to reference energies.

A self-consistent E(alpha) is a minimum of functions linear in alpha: it is smooth, nearly straight, and
its slope comes with it. So a polynomial through a few energies and slopes stands for it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from sce_torch.arrays import Array
from sce_torch.studies.energies import Energies, MixedEnergy, System

NODES = (0.0, 0.5, 1.0)  # the values of alpha that are computed
ERRORS = {"sce": "SCE", "gga": "GGA", "fitted": "fitted", "left_out": "left out"}  # keys, and their headings


class AlphaFit(NamedTuple):
    """Errors are in hartree, one for each system."""

    alpha: float
    errors: Array
    left_out: Array  # each system's error, with alpha fitted to the others
    own: Array  # the alpha that suits each system alone


def energy_curve(points: dict[float, MixedEnergy]) -> Polynomial:
    """The Hermite polynomial through the energies, and those slopes that are known."""
    known = [(alpha, 0, point.energy) for alpha, point in points.items()]
    known += [(alpha, 1, point.slope) for alpha, point in points.items() if point.slope is not None]
    rows = [[Polynomial.basis(k).deriv(order)(alpha) for k in range(len(known))] for alpha, order, _ in known]
    return Polynomial(np.linalg.solve(rows, [value for _, _, value in known]))


def best_alpha(errors: Sequence[Polynomial]) -> float:
    """The global minimum on [0, 1] of the sum of squares: an end, or a root of its derivative."""
    loss = sum((error**2 for error in errors), Polynomial([0.0]))
    slope = loss.deriv()
    roots = slope.trim(1e-12 * np.abs(slope.coef).max()).roots()  # rounding would give spurious roots
    candidates = np.append([0.0, 1.0], roots.real.clip(0, 1))
    return float(candidates[loss(candidates).argmin()])


def fit(errors: list[Polynomial]) -> AlphaFit:
    """`errors` are E(alpha) less the reference, for two systems or more."""
    alpha = best_alpha(errors)
    left_out = [error(best_alpha(errors[:k] + errors[k + 1 :])) for k, error in enumerate(errors)]
    own = [best_alpha([error]) for error in errors]
    return AlphaFit(alpha, np.array([error(alpha) for error in errors]), np.array(left_out), np.array(own))


def report(systems: list[System], energies: Energies) -> dict[str, Any]:
    """Energies and errors are in hartree."""
    references = [energies.reference(system) for system in systems]
    curves = [energy_curve({alpha: energies.mixed(system, alpha) for alpha in NODES}) for system in systems]
    errors = [curve - reference for curve, reference in zip(curves, references)]
    found = fit(errors)
    columns: dict[str, Any] = {
        "reference": references,
        "sce": [error(0.0) for error in errors],
        "gga": [error(1.0) for error in errors],
        "fitted": found.errors,
        "left_out": found.left_out,
        "own_alpha": found.own,
    }
    return {
        "alpha": found.alpha,
        "gga": energies.gga,
        "systems": {
            system.name: {key: float(column[k]) for key, column in columns.items()}
            for k, system in enumerate(systems)
        },
        "mean_absolute": {key: float(np.abs(columns[key]).mean()) for key in ERRORS},
        "root_mean_square": {key: float(np.sqrt(np.square(columns[key]).mean())) for key in ERRORS},
    }


def table(record: dict[str, Any]) -> str:
    def errors(row: dict[str, float]) -> str:
        return "".join(f"{1000 * row[key]:10.1f}" for key in ERRORS)

    width = max(map(len, [*record["systems"], "system"]))
    lines = [
        f"alpha = {record['alpha']:.4f} with {record['gga']}; references in hartree, errors in millihartree",
        f"{'system':{width}}{'reference':>13}{''.join(f'{name:>10}' for name in ERRORS.values())}  own alpha",
    ]
    for name, row in record["systems"].items():
        lines.append(f"{name:{width}}{row['reference']:13.5f}{errors(row)}{row['own_alpha']:11.3f}")
    for key in "mean_absolute", "root_mean_square":
        lines.append(f"{key.replace('_', ' '):{width + 13}}{errors(record[key])}")
    return "\n".join(lines)
