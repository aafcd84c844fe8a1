"""The settings of `sce-torch scf`, and their defaults."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sce_torch.config.fields import Real, Section, Whole

MOST_FUNCTIONS = 1200  # in the wire's Hermite basis: an iteration's time grows as their cube


class ScfConfig(Section):
    """Each model says which keys it reads, and a run refuses to change the others."""

    max_iterations: Whole = Field(200, ge=1)
    # Molecules: E_xc = (1 - alpha) E_xc^SCE + alpha E_xc^GGA
    alpha: Real = Field(0.0, ge=0, le=1)
    gga: str = "pbe"
    # The wire
    potential: Literal["dual", "comotion"] = "dual"
    mixing: Literal["newton", "linear"] = "newton"
    share: Real = Field(0.1, gt=0, le=1)  # of the output density, in linear mixing
    start: Literal["trap", "convolved"] = "trap"  # stretched oscillator orbitals, or the paper's start
    basis: Annotated[Whole, Field(ge=4, le=MOST_FUNCTIONS)] | None = None  # None: grows until converged
    tolerance: Annotated[Real, Field(gt=0, lt=1)] | None = None  # on int |rho_out - rho_in| / N

    @model_validator(mode="after")
    def _start_has_no_orbitals(self) -> Self:
        if self.start == "convolved" and self.mixing != "linear":
            raise ValueError("needs mixing=linear for the convolved start, which has no orbitals")
        return self

    def residual_limit(self, gap: float) -> float:
        """`tolerance`, or what a bracket of this relative width resolves: it is quadratic in v's error."""
        if self.potential == "comotion":
            return self.tolerance or 1e-6  # the potential is exact, and the energy's error is its square
        return self.tolerance or 0.3 * math.sqrt(gap)  # about the noise that the dual leaves in rho
