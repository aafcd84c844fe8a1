"""Strictly correlated electrons from the Kantorovich dual, with a lower and an upper bound."""

from sce_torch.errors import InputError

__all__ = ["InputError"]
