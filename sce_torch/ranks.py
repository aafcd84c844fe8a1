"""The processes that share a run. With one process, every method is the identity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

T = TypeVar("T")


def _together(operation: Callable[..., Any], *arguments: Any) -> None:
    try:
        operation(*arguments)
    except RuntimeError as error:
        raise ConnectionError("Another rank of this run was lost") from error


@dataclass(frozen=True)
class Ranks:
    index: int = 0
    count: int = 1
    device: torch.device = torch.device("cpu")

    def sum(self, value: Tensor) -> Tensor:
        if self.count > 1:
            value = value.contiguous().clone()
            _together(distributed.all_reduce, value)
        return value

    def _reduce(self, value: float, operation: Any) -> float:
        if self.count == 1:
            return float(value)
        tensor = torch.tensor(float(value), dtype=torch.float64, device=self.device)
        _together(distributed.all_reduce, tensor, operation)
        return float(tensor)

    def total(self, value: float) -> float:
        return self._reduce(value, distributed.ReduceOp.SUM)

    def min(self, value: float) -> float:
        return self._reduce(value, distributed.ReduceOp.MIN)

    def max(self, value: float) -> float:
        return self._reduce(value, distributed.ReduceOp.MAX)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in order."""
        values = [value] * self.count
        if self.count > 1:
            _together(distributed.all_gather_object, values, value)
        return values

    @property
    def share(self) -> slice:
        """This rank's rows of an array that all ranks hold."""
        return slice(self.index, None, self.count)

    def generator(self, *key: int) -> np.random.Generator:
        """A random stream of this rank's own. No random state is stored: it all derives from keys."""
        return np.random.default_rng([*key, 1 + self.index])
