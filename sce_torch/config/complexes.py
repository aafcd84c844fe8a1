"""The config of `sce-torch interaction-energy`."""

from typing import Self

from pydantic import model_validator

from sce_torch.config.densities import PyscfConfig
from sce_torch.config.fields import Whole
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import FRESH_STARTS, Config


class ComplexConfig(Config):
    """`density` is the whole complex. The other new keys are the arguments of `dft.interaction_energy`."""

    fragments: list[list[Whole]]
    counterpoise: bool = True
    charges: list[Whole] | None = None
    spins: list[Whole] | None = None

    @model_validator(mode="after")
    def _is_a_molecule(self) -> Self:
        density = self.density
        if not isinstance(density, PyscfConfig) or density.method.strip().lower() not in ("hf", "uhf"):
            raise ValueError("An interaction energy needs a geometry (density.kind=pyscf), and Hartree-Fock")
        if (
            density.average
            or density.electrons
            or self.interaction.kind != "coulomb"
            or self.scf != ScfConfig()
        ):
            raise ValueError("An interaction energy takes no density.average, electrons, interaction or scf")
        if self.start not in FRESH_STARTS:
            raise ValueError("For an interaction energy, start must be plan or hartree")
        return self
