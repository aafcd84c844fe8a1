"""A result's W'_inf, with a warning where it is only rough."""

import warnings

from sce_torch.errors import InputError
from sce_torch.result import Result


def _with_error(result: Result, caller: str, wide_gap: float = 5e-3) -> tuple[float, float]:
    """Beyond a relative bracket of `wide_gap`, the second derivatives of v are not to be trusted."""
    if not isinstance(result, Result):
        raise InputError(f"{caller} takes a result of solve or load, not a {type(result).__name__}.")
    if result.w_inf_prime is None or result.w_inf_prime_error is None:
        raise InputError("W'_inf is not defined for this result: its frequencies are not finite.")
    if result.gap > wide_gap:
        message = f"The bracket is wide ({result.gap:.1e}), so W'_inf is only rough"
        warnings.warn(f"{message}; solve to a lower tolerance.", RuntimeWarning, stacklevel=3)
    return result.w_inf_prime, result.w_inf_prime_error


def w_inf_prime(result: Result) -> float:
    """The coefficient in W_lambda -> W_inf + W'_inf / sqrt(lambda): the plan's mean of sum_n omega_n / 4.

    The omega_n^2 are the eigenvalues of the Hessian of c(x) - sum_i v(r_i). The lowest belong to motion
    along the minimum, and are left out: they are zero but for the error of v.

    Args:
        result: From `sce_torch.solve` or `load`, in any geometry.

    Returns:
        `result.w_inf_prime`, in hartree. It has no bracket;
        a `RuntimeWarning` says if that of V is wider than 0.5%.

    Raises:
        InputError: If `result` is no `Result`, or its W'_inf is not defined.
    """
    return _with_error(result, "w_inf_prime")[0]


def w_inf_prime_error(result: Result) -> float:
    """An estimate of the error of `w_inf_prime`, of the size of one standard error. It is no bound.

    W'_inf is of first order in the errors of v and of the plan, and the bracket's width is of second order.
    So the relative error goes as the root of the gap. To that comes what the noise in v's curvature does to
    the soft modes, which is large for hollow shells.

    Args:
        result: From `sce_torch.solve` or `load`, in any geometry.

    Returns:
        The error in hartree.

    Raises:
        InputError: If `result` is no `Result`, or its W'_inf is not defined.
    """
    return _with_error(result, "w_inf_prime_error")[1]
