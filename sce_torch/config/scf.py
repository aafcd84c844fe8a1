"""The settings of `sce-torch scf`, and their defaults."""

from typing import Literal

from pydantic import Field

from sce_torch.config.fields import Real, Section, Whole


class ScfConfig(Section):
    max_iterations: Whole = Field(200, ge=1)
    # Molecules: E_xc = (1 - alpha) E_xc^SCE + alpha E_xc^GGA
    alpha: Real = Field(0.0, ge=0, le=1)
    gga: str = "pbe"
    # The wire
    potential: Literal["dual", "comotion"] = "dual"
