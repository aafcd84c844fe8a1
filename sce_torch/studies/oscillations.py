"""W'_inf of a spherical plan by a route of its own, as a check: it imports nothing from the package.

It never sees the trained potential. Where a configuration is at rest, v'(r) equals the radial derivative
of the repulsion, so a spline through those derivatives gives v' and v''.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import make_lsq_spline

Array = NDArray[np.float64]
FLAT_MODES = 4  # three rotations, and the motion along the plan


def _repulsion(x: Array) -> tuple[Array, Array]:
    """Its gradient (K, N, 3) and its Hessian (K, N, N, 3, 3), for configurations (K, N, 3)."""
    own = np.arange(x.shape[1])
    apart = x[:, :, None] - x[:, None]
    distance = np.linalg.norm(apart, axis=-1, keepdims=True)
    distance[:, own, own] = np.inf
    unit = apart / distance
    hessian = (np.eye(3) - 3 * unit[..., None] * unit[..., None, :]) / distance[..., None] ** 3
    hessian[:, own, own] = -hessian.sum(2)
    return -(unit / distance**2).sum(2), hessian


def _slope(radii: Array, force: Array, pieces: int) -> Array:
    """The derivative of a cubic spline in log r through the forces, at each radius."""
    t, first = np.unique(np.log(radii), return_index=True)
    knots = np.quantile(t, np.linspace(0, 1, pieces + 1))
    spline = make_lsq_spline(t, force.ravel()[first], np.r_[[t[0]] * 3, knots, [t[-1]] * 3])
    return spline(np.log(radii), 1) / radii


def squared_frequencies(x: Array, pieces_each: int = 4) -> Array:
    """(K, 3N - 4), for configurations (K, N, 3) of one plan. A negative one marks a saddle."""
    count, n, _ = x.shape
    radii = np.linalg.norm(x, axis=-1)
    unit = x / radii[..., None]
    gradient, hessian = _repulsion(x)
    force = (gradient * unit).sum(-1)
    along = unit[..., None] * unit[..., None, :]
    radial = _slope(radii, force, pieces_each * n)[..., None, None] * along
    across = (force / radii)[..., None, None] * (np.eye(3) - along)
    hessian[:, np.arange(n), np.arange(n)] -= radial + across
    squares = np.linalg.eigvalsh(hessian.transpose(0, 1, 3, 2, 4).reshape(count, 3 * n, 3 * n))
    return np.take_along_axis(squares.astype(float), np.abs(squares).argsort(1)[:, FLAT_MODES:], 1)


def zero_point(x: Array, weights: Array) -> float:
    """A quarter of the mean sum of the real frequencies, in hartree, for configurations in bohr."""
    return float(weights @ np.sqrt(squared_frequencies(x).clip(0)).sum(1) / 4)


def _polar_repulsion(q: torch.Tensor) -> torch.Tensor:
    """For N radii, N - 1 polar angles and N - 2 azimuths."""
    n = (len(q) + 3) // 3
    theta = torch.cat([q.new_zeros(1), q[n : 2 * n - 1]])
    phi = torch.cat([q.new_zeros(2), q[2 * n - 1 :]])
    x = q[:n, None] * torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()], 1)
    i, j = torch.triu_indices(n, n, 1)
    return (1 / (x[i] - x[j]).norm(dim=1)).sum()


def _polar(x: Array) -> Array:
    """The innermost electron gives the pole, and the next the meridian."""
    x = x[np.linalg.norm(x, axis=1).argsort()]
    axes = np.linalg.qr(x[:2].T, mode="complete")[0]
    up, east, north = (x @ (axes * np.r_[np.sign((x[:2] @ axes).diagonal()), 1])).T
    theta = np.arctan2(np.hypot(east, north), up)
    return np.r_[np.linalg.norm(x, axis=1), theta[1:], np.arctan2(north, east)[2:]]


def polar_recipe(x: Array, weights: Array) -> float:
    """What gchirchir/SCE1 calls W'_inf: half the mean sum of the roots of another Hessian's eigenvalues.

    That Hessian is of the repulsion alone, without v, and in radii and angles, without their masses.
    Of its 3N - 3 eigenvalues only the N largest count, as in that project's runs for N >= 5.
    """
    hessian = torch.func.hessian(_polar_repulsion)
    squares = np.array([np.linalg.eigvalsh(hessian(torch.from_numpy(_polar(each)))) for each in x])
    return float(weights @ np.sqrt(squares[:, -x.shape[1] :].clip(0)).sum(1) / 2)
