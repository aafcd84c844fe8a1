"""The semilocal models of W_inf and W'_inf, and the Lieb-Oxford ratio. Their papers are in docs/dft.md.

W_inf = A int rho^(4/3) F        W'_inf = C int rho^(3/2) G
"""

import math

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, local_terms
from sce_torch.densities.profile import Profile
from sce_torch.densities.rules import cached_rule

# The constants of the point-charge-plus-continuum (PC) model.
A = -0.9 * (4 * math.pi / 3) ** (1 / 3)
C = math.sqrt(3 * math.pi) / 2
MU = -(3 ** (1 / 3)) * (2 * math.pi) ** (2 / 3) / 35


def _saturating(p: Array, kappa: float, mu: float) -> Array:
    return 1 + kappa - kappa / (1 + mu * p / kappa)


def _epc(p: Array, z: Array, zeta: Array) -> tuple[Array, Array]:
    y = 0.14 * p / 0.491
    slow = 0.509 + 0.491 / (1 + y + y * y)
    single = 0.1 + 0.9342 / (1 + 0.22447 * p**4)
    slow_prime = (1 + 1.491 * p) / (1 + p)
    single_prime = (0.04865 + (0.04865 + 4.3217 * p) * np.exp(-16.581 * p**3)) * (1 - zeta**10)
    return slow + (z * single - slow) * z**6.65, slow_prime + (z**11 * single_prime - slow_prime) * z**2


@cached_rule
def _models(density: Density, level: int) -> dict[str, tuple[float, float]]:
    points, weights = density.quadrature(level)
    local = local_terms(density, points)
    held = local.rho > 1e-30 * local.rho.max()  # a thinner point adds nothing, but p would overflow there
    rho = local.rho[held]
    weights = density.electrons * weights[held]
    factors: dict[str, tuple[Array, Array]] = {"LDA": (np.ones(1), np.ones(1))}
    if local.gradient is not None:
        p = local.gradient[held] / (4 * (3 * math.pi**2) ** (2 / 3) * rho ** (8 / 3))
        factors["PC"] = 1 + MU * p, 1 - 0.638 * p
        factors["PC_revised"] = 1 + MU * p, 1 - 0.7222 * p
        factors["mPC"] = (1 + 2 * p) / (1 + 2.14 * p), (1 + 1.3 * p) / (1 + p)
        factors["hPC"] = _saturating(p, -7.11, MU), _saturating(p, -99.11, -0.7222)
        if local.tau is not None and local.zeta is not None:
            z = local.gradient[held] / (8 * rho * local.tau[held] + 1e-300)
            factors["ePC"] = _epc(p, z.clip(0, 1), local.zeta[held].clip(-1, 1))
    return {
        name: (A * float(weights @ (np.cbrt(rho) * f)), C * float(weights @ (np.sqrt(rho) * g)))
        for name, (f, g) in factors.items()
    }


def models(density: Density, fine: bool = False) -> dict[str, tuple[float, float]]:
    """(W_inf, W'_inf) in hartree, of each model that a density in 3D allows; `fine` picks the rule."""
    level = int(fine or isinstance(density, Profile))  # along a radius the finer one costs nothing
    return dict(_models(density, level))


def lieb_oxford(density: Density, w_inf: float) -> float:
    """-W_inf / int rho^(4/3)."""
    return -A * w_inf / models(density)["LDA"][0]
