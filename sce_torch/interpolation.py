"""Correlation energies that join the weak and the strong limit of the adiabatic connection.

Each takes the exact exchange Ex, the second-order correlation E2, W_inf and W'_inf, in hartree. The
published forms are rearranged in k = -2 E2 / z, with z = Ex - W_inf, so that they stay finite where E2 or
z vanishes and where E2 diverges, as it does in a stretched bond.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import as_float
from sce_torch.bounds.estimate import Estimate
from sce_torch.densities.rules import gauss_panels
from sce_torch.errors import InputError, shown

GENISI_D = 3.5  # of the uniform gas's curve, in genISI and genISI2


def _depth(exchange: float, second_order: float, w_inf: float, w_inf_prime: float = 0.0) -> float:
    """z, once the arguments are checked."""
    values = {"exchange": exchange, "second_order": second_order, "w_inf": w_inf, "w_inf_prime": w_inf_prime}
    for name, value in values.items():
        diverges = name == "second_order" and isinstance(value, float | np.floating)
        if not (math.isfinite(as_float(value)) or diverges):
            raise InputError(f"{name} must be a finite number, not {shown(value)}.")
    if not second_order <= 0:
        raise InputError(f"The second-order correlation energy must be zero or negative, not {second_order}.")
    if w_inf_prime < 0:
        raise InputError(f"W'_inf must be zero or positive, not {w_inf_prime}.")
    if w_inf - exchange > 1e-9 * abs(exchange):  # for one electron they are equal, but for rounding
        raise InputError(f"W_inf ({w_inf:.8g}) must not lie above the exchange energy ({exchange:.8g}).")
    return max(exchange - w_inf, 0.0)


def spl(exchange: float, second_order: float, w_inf: float) -> float:
    """The interpolation of Seidl, Perdew and Levy.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.

    Returns:
        The correlation energy in hartree, from W_inf - Ex to 0.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z = _depth(exchange, second_order, w_inf)
    if z == 0 or second_order == 0:
        return 0.0
    t = z / (-2 * second_order)  # 1 / k
    return -2 * z / (math.sqrt(t) + math.sqrt(t + 2)) ** 2  # z (sqrt(1 + 2k) - 1 - k) / k


def _shape(z: float, second_order: float, w_inf_prime: float) -> tuple[float, float]:
    """t = 1 / k, and p = (sqrt(1 + Y) - 1) / k with Y = (2 k W' / z)^2."""
    t = z / (-2 * second_order)
    q = 2 * w_inf_prime / z
    return t, q * q / (math.hypot(t, q) + t) if q else 0.0


def _log_remainder(a: float) -> float:
    """(a - ln(1 + a)) / a^2 - 1/2. For a small a that cancels, and eight terms of its series suffice."""
    if a < 0.01:
        return sum((-a) ** n / (n + 2) for n in range(1, 9))
    return (a - math.log1p(a)) / a**2 - 0.5


def isi(exchange: float, second_order: float, w_inf: float, w_inf_prime: float) -> float:
    """The interaction-strength interpolation of Seidl, Perdew and Kurth.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.
        w_inf_prime: W'_inf in hartree, zero or positive.

    Returns:
        The correlation energy in hartree, from W_inf - Ex to 0.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z = _depth(exchange, second_order, w_inf, w_inf_prime)
    if z == 0 or second_order == 0:
        return 0.0
    t, p = _shape(z, second_order, w_inf_prime)
    if t == p == 0:
        return -z
    a = 2 / (p + 2 * t)  # the logarithm is ln(1 + a)
    excess = _log_remainder(a)
    share = a * (0.5 + excess)
    return z * (p * a * (excess + share / 2) - share)


def revisi(exchange: float, second_order: float, w_inf: float, w_inf_prime: float) -> float:
    """The revised ISI of Gori-Giorgi, Vignale and Seidl.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.
        w_inf_prime: W'_inf in hartree, zero or positive.

    Returns:
        The correlation energy in hartree, from W_inf - Ex to 0.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z = _depth(exchange, second_order, w_inf, w_inf_prime)
    if z == 0 or second_order == 0:
        return 0.0
    t, p = _shape(z, second_order, w_inf_prime)
    return -z / (1 + p + 2 * t)


def lb(exchange: float, second_order: float, w_inf: float) -> float:
    """The interpolation of Liu and Burke.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.

    Returns:
        The correlation energy in hartree, from W_inf - Ex to 0.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z = _depth(exchange, second_order, w_inf)
    if z == 0 or second_order == 0:
        return 0.0
    k = -1.6 * second_order / z
    if k == math.inf:
        return -z
    root = math.sqrt(1 + k)  # z ((root - (1 + k/2) / (1 + k)) / k - 1), without its cancellation
    return -z / 2 * (k / (1 + k) + k / (1 + root) ** 2)


def _generalised(
    exchange: float, second_order: float, w_inf: float, w_inf_prime: float
) -> tuple[float, float, float]:
    """z; 1 / sqrt(c), which is 0 where W'_inf is; and 1 / q, which is 0 where E2 diverges."""
    z = _depth(exchange, second_order, w_inf, w_inf_prime)
    if z == 0:
        return 0.0, 0.0, 0.0
    if not exchange < 0:
        raise InputError(f"The exchange energy must be negative, not {exchange}.")
    inverse = w_inf**3 / (2 * second_order * exchange**2) if second_order else math.inf
    return z, 2 * w_inf_prime / ((1 + GENISI_D) * z), inverse


def genisi(exchange: float, second_order: float, w_inf: float, w_inf_prime: float) -> float:
    """The generalised ISI of Constantin and others.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.
        w_inf_prime: W'_inf in hartree, positive.

    Returns:
        The correlation energy in hartree. By the formula's own flaw it is positive if E2 is very small.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z, s, t = _generalised(exchange, second_order, w_inf, w_inf_prime)
    if z == 0:
        return 0.0
    gas = -z + (1 + GENISI_D) * z * s / (GENISI_D * s + math.hypot(s, 1))
    if t == 0:
        return gas
    if s == 0:
        raise InputError("genISI diverges where W'_inf is zero, unless W_inf equals the exchange energy.")
    return gas + (second_order + z / (2 * (1 + GENISI_D) * s * s)) / (1 + 18 / t) ** 2


def genisi2(exchange: float, second_order: float, w_inf: float, w_inf_prime: float) -> float:
    """The second generalised ISI of Constantin and others, which is never positive.

    Args:
        exchange: The exact exchange energy Ex, in hartree.
        second_order: The second-order correlation energy E2 in hartree, from -inf to 0.
        w_inf: W_inf in hartree, no higher than Ex.
        w_inf_prime: W'_inf in hartree, zero or positive.

    Returns:
        The correlation energy in hartree.

    Raises:
        InputError: If an argument is no number, or outside its range.
    """
    z, s, t = _generalised(exchange, second_order, w_inf, w_inf_prime)
    if z == 0 or second_order == 0:
        return 0.0
    edges = np.append(0, np.geomspace(1e-30, 1, 101))  # in lambda: a stretched bond's curve falls at once
    coupling, weights = (a.ravel() for a in gauss_panels(edges, 8))
    root = np.sqrt(s * s + coupling)
    shape = s * (2 * s * s + coupling + 2 * GENISI_D * s * root) / (2 * root * (GENISI_D * s + root) ** 2)
    gas = z * ((1 + GENISI_D) * shape - 1) * (1 - (t / (t + 3.6 * coupling)) ** 3)
    return float(weights @ gas) + (second_order / (1 + 10.65 / t) ** 2 if t else 0.0)


FORMULAS: dict[str, Callable[..., float]] = {
    "spl": lambda *limits: spl(*limits[:3]),
    "lb": lambda *limits: lb(*limits[:3]),
    "isi": isi,
    "revisi": revisi,
    "genisi": genisi,
    "genisi2": genisi2,
}


class WeakLimit(NamedTuple):
    """Of a mean field's orbitals, in hartree."""

    uncorrelated: float  # their Hartree-Fock energy
    exchange: float
    second_order: float


def correlation_energies(weak: WeakLimit, w_inf: float, w_inf_prime: float) -> dict[str, float]:
    """By each formula."""
    return {name: f(weak.exchange, weak.second_order, w_inf, w_inf_prime) for name, f in FORMULAS.items()}


def with_errors(function: Callable[..., dict[str, float]], *inputs: Estimate) -> dict[str, Estimate]:
    """The values of a function of independent inputs, each with one standard error.

    Inputs are moved away from 0, where a formula's range may end.
    """
    middle = [value for value, _ in inputs]
    values = function(*middle)
    moved = [
        function(*middle[:k], value + math.copysign(error, value), *middle[k + 1 :])
        for k, (value, error) in enumerate(inputs)
    ]
    return {
        name: Estimate(value, math.hypot(*(each[name] - value for each in moved)))
        for name, value in values.items()
    }
