"""What quadrature rules share: Gauss panels, and a cache."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sce_torch.arrays import Array

Method = TypeVar("Method", bound=Callable[..., Any])


@functools.cache
def _legendre(order: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(order)


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights, (panels, order), between consecutive edges."""
    (t, w) = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + t), half * w


def cached_rule(build: Method) -> Method:
    """Keep a method's result for each argument. Unlike functools.cache, it lives and dies with the object."""

    @functools.wraps(build)
    def method(self: Any, *size: int, **named: int) -> Any:
        rules = vars(self).setdefault("_rules", {})
        key = (build.__qualname__, *size, *named.values())
        if key not in rules:
            rules[key] = build(self, *size, **named)
        return rules[key]

    return cast(Method, method)
