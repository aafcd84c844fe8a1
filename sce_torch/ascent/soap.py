"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbases of each weight matrix's gradients.

A fit to forces is badly conditioned, and this needs several times fewer steps than Adam. PyTorch has
no such optimiser.
"""

import torch
from torch import Tensor

# Adam's two betas; the second also averages the gradients' covariances
MOMENTUM = 0.95
MEMORY = 0.99
REFRESH = 25  # steps between updates of the eigenbases
WIDEST = 512  # a longer side of a matrix keeps its own basis


class _Matrix:
    def __init__(self, parameter: Tensor) -> None:
        parameter = parameter.detach().float()
        shape = (len(parameter), parameter[0].numel()) if parameter.ndim else (1, 1)
        self.mean = parameter.new_zeros(shape)
        self.square = parameter.new_zeros(shape)
        self.covariances = {k: parameter.new_zeros(n, n) for k, n in enumerate(shape) if 1 < n <= WIDEST}
        self.bases: dict[int, Tensor] = {}

    def _turned(self, x: Tensor, back: bool = False) -> Tensor:
        for side, basis in self.bases.items():
            basis = basis.T if back else basis
            x = x @ basis if side else basis.T @ x
        return x

    def _refresh(self) -> None:
        """One step of subspace iteration, which keeps each direction in the place that `square` knows."""
        for side, covariance in self.covariances.items():
            if side not in self.bases:
                self.bases[side] = torch.linalg.eigh(covariance.double())[1].flip(1).to(covariance)
                continue
            image = covariance @ self.bases[side]
            order = (image * self.bases[side]).sum(0).argsort(descending=True)
            self.square = self.square.index_select(side, order)
            self.bases[side] = torch.linalg.qr(image[:, order])[0]

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        g = gradient.reshape(self.mean.shape)
        for side, covariance in self.covariances.items():
            covariance.addmm_(*((g.T, g) if side else (g, g.T)), beta=MEMORY, alpha=1 - MEMORY)
        if step % REFRESH == 0:
            self._refresh()
        self.mean.lerp_(g, 1 - MOMENTUM)
        self.square.lerp_(self._turned(g).square(), 1 - MEMORY)
        unbiased = (1 - MEMORY ** (step + 1)) ** 0.5 / (1 - MOMENTUM ** (step + 1))
        move = self._turned(self.mean) / (self.square.sqrt() + 1e-12)
        return unbiased * self._turned(move, back=True)


class Soap:
    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        self.steps = 0
        self._matrices = [_Matrix(parameter) for parameter in parameters]

    @torch.no_grad()
    def step(self, gradients: list[Tensor], rate: float) -> None:
        for parameter, matrix, gradient in zip(self.parameters, self._matrices, gradients):
            parameter.sub_(matrix.direction(gradient, self.steps).reshape(parameter.shape), alpha=rate)
        self.steps += 1
