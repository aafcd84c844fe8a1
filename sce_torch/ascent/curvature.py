"""How the minimising electrons follow a change of the potential."""

import torch
from torch import Tensor

from sce_torch.geometry.base import Problem
from sce_torch.interactions import Interaction
from sce_torch.interactions.numerics import pair_stiffness
from sce_torch.kernels.forms import GONE
from sce_torch.potentials.base import CHUNK, Potential
from sce_torch.ranks import Ranks


def gram(rows: Tensor) -> Tensor:
    """rows.T @ rows. Torch does not use its symmetry, so only the blocks of one triangle are multiplied."""
    size = rows.shape[1]
    product = rows.new_zeros(size, size)
    step = max(48, -(-size // 6))  # narrower blocks multiply slowly
    for start in range(0, size, step):
        product[start : start + step, start:] = rows[:, start : start + step].T @ rows[:, start:]
    return product.triu() + product.triu(1).T


def _distances(offsets: Tensor, edge: float = 3.0) -> Tensor:
    """An absent electron counts as one at the density's `edge`, so that a lone node has a scale."""
    distance = offsets.norm(dim=-1)
    return torch.where(distance > GONE, edge, distance)


def stiffness(interaction: Interaction, x: Tensor) -> Tensor:
    """For each electron, 2 sum_j d_ij^-3 or its like: (M, N, dim) -> (M, N)."""
    own = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return ((1 - own) * pair_stiffness(interaction, _distances(x[:, :, None] - x[:, None]) + own)).sum(2)


def distances_from_node(x: Tensor) -> Tensor:
    """(M, N, dim) -> (M, N - 1)."""
    return _distances(x[:, 1:] - x[:, :1])


def softness(interaction: Interaction, x: Tensor, ranks: Ranks, cap: float = 10.0) -> Tensor:
    """1 / stiffness of electron 0, (M,). At most `cap` medians, lest far nodes outweigh all others."""
    soft = pair_stiffness(interaction, distances_from_node(x)).sum(1).reciprocal()
    return soft.clamp_max(cap * ranks.total(float(soft.median())) / ranks.count)


def _bend(potential: Potential, points: Tensor, radial: bool, span: float, step: float = 1e-5) -> Tensor:
    """The second derivatives (M, dim, dim) of v, as differences. For a `radial` v one direction tells all."""
    eye = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    if not radial:
        rises = [potential.gradient(points + h)[1] - potential.gradient(points - h)[1] for h in step * eye]
        return torch.stack(rises, 1) / (2 * step)
    radius = points.norm(dim=1, keepdim=True).clamp_min(1e-3 * step)
    reach = (span * radius).clamp_min(step)

    def slope(r: Tensor) -> Tensor:
        return potential.gradient(r * eye[-1])[1][:, -1:, None]

    inner = slope(radius - reach)
    outer = slope(radius + reach)
    across = (slope(radius) if span else (inner + outer) / 2) / radius[..., None]
    along = (outer - inner) / (2 * reach[..., None])
    unit = points / radius
    return across * eye + (along - across) * unit[:, :, None] * unit[:, None]


def hessian(problem: Problem, potential: Potential, x: Tensor, span: float = 0.0) -> Tensor:
    """Of c(x) - sum_i v(r_i): (M, N, dim) -> (M, N dim, N dim).

    A radial v'' is its mean over the radii r (1 +- span).
    """
    interaction = problem.interaction
    count, n, dim = x.shape
    eye, own = (torch.eye(k, dtype=x.dtype, device=x.device) for k in (dim, n))
    offset = x[:, :, None] - x[:, None]
    distance = (offset.norm(dim=-1) + own).clamp_min(1e-9)
    across = interaction.derivative(distance) / distance
    farther = interaction.derivative(1.0001 * distance)
    along = (farther - interaction.derivative(0.9999 * distance)) / (2e-4 * distance)
    outer = offset[..., :, None] * offset[..., None, :]
    blocks = ((along - across) / distance**2)[..., None, None] * outer
    blocks += (across * (1 - own))[..., None, None] * eye
    bend = _bend(potential, x.flatten(0, 1), problem.symmetry.spherical, span)
    diagonal = blocks.sum(2) - bend.view(count, n, dim, dim)
    blocks = own[..., None, None] * diagonal[:, :, None] - blocks
    return blocks.transpose(2, 3).reshape(count, n * dim, n * dim)


def response(problem: Problem, potential: Potential, x: Tensor, weights: Tensor, basis: Tensor) -> Tensor:
    """The dual's curvature from pinned minima x that move with the head: the sum of w J' H^-1 J."""
    n, dim = x.shape[1:]
    total = x.new_zeros(basis.shape[1], basis.shape[1])
    size = max(1, CHUNK // n)
    eye = torch.eye((n - 1) * dim, dtype=x.dtype, device=x.device)
    least_stiffness = 0.03  # added to the scaled Hessian: soft modes are not trusted far
    for y, w in zip(x.split(size), weights.split(size)):
        unit = stiffness(problem.interaction, y)[:, 1:].rsqrt().repeat_interleave(dim, 1)[..., None]
        scaled = hessian(problem, potential, y)[:, dim:, dim:] * unit * unit.mT
        factor, failed = torch.linalg.cholesky_ex(scaled + least_stiffness * eye)
        factor = torch.where(failed[:, None, None] > 0, eye, factor)
        forces = potential.feature_gradients(y[:, 1:].flatten(0, 1)).flatten(0, 1) @ basis
        forces = forces.view(len(y), len(eye), -1) * (unit * w.sqrt()[:, None, None])
        root = (torch.linalg.solve_triangular(factor, eye, upper=False) @ forces).flatten(0, 1)
        total += gram(root)
    return total
