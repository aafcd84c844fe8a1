"""Every setting and its default. This module imports nothing heavy, so that errors come back at once."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sce_torch import limits
from sce_torch.config.densities import CORRELATED, DensityConfig, PyscfConfig, WireConfig
from sce_torch.config.fields import Positive, Real, Section, Whole
from sce_torch.config.interactions import CoulombConfig, InteractionConfig, WireInteractionConfig
from sce_torch.config.potentials import AnyPotentialConfig, NeuralConfig
from sce_torch.config.scf import ScfConfig


class BundleConfig(Section):
    kind: Literal["bundle"] = "bundle"
    steps: Whole = Field(8, ge=1)  # in a cycle; the first cycle takes twice as many
    cuts: Whole = Field(10, ge=3, le=100)  # configurations kept for each node


class EnvelopeConfig(Section):
    kind: Literal["envelope"]
    steps: Whole = Field(150, ge=1)
    cuts: Whole = Field(12, ge=3, le=100)
    rate: Positive = 3e-3  # Adam's, at the start of the first cycle


class NelderMeadConfig(Section):
    kind: Literal["nelder_mead"]
    steps: Whole = Field(20, ge=1)  # each of ten simplex moves


class AdversaryConfig(Section):
    kind: Literal["auto", "torch", "compiled", "reference"] = "auto"  # auto: compiled where it can be


TOLERANCES = "tolerance", "absolute_tolerance"
FRESH_STARTS = "plan", "hartree"


class Settings(Section):
    """How to solve. None stands for a default that depends on the density."""

    interaction: InteractionConfig = Field(CoulombConfig(), discriminator="kind")
    potential: AnyPotentialConfig = Field(NeuralConfig(), discriminator="kind")
    optimizer: BundleConfig | EnvelopeConfig | NelderMeadConfig = Field(BundleConfig(), discriminator="kind")
    adversary: AdversaryConfig = AdversaryConfig()
    start: str = "plan"  # v starts from the forces of a rough plan, from v_H, or from the run at this path
    tolerance: Annotated[Real, Field(ge=1e-10, lt=1)] | None = None  # 1e-4 on spheres and lines, 1e-3 in 3D
    absolute_tolerance: Positive | None = None  # hartree; replaces that default; of two, the first met
    max_seconds: Positive | None = 600.0  # None: no limit
    max_cycles: Annotated[Whole, Field(ge=0)] | None = None  # 0 audits the starting potential
    max_memory_gb: Real = Field(3.0, ge=1, le=1e6)  # of each process
    nodes: Annotated[Whole, Field(ge=16, le=limits.NODES)] | None = None  # None: grows during the run
    symmetry: bool = True  # use the density's symmetry
    seed: Whole = Field(0, ge=0, lt=2**63)
    trainer: dict[str, Any] = Field(default_factory=lambda: {"devices": 1})  # for lightning.Trainer


class Config(Settings):
    """What to solve, and how."""

    density: DensityConfig = Field(discriminator="kind")
    interpolate: bool = False  # give the interpolated correlation energies of the density's mean field
    scf: ScfConfig = ScfConfig()

    @model_validator(mode="after")
    def _interpolates_a_mean_field(self) -> Self:
        density = self.density
        if not self.interpolate:
            return self
        if not isinstance(density, PyscfConfig) or density.method.strip().lower() in CORRELATED:
            raise ValueError(
                "interpolate needs the orbitals of density.kind=pyscf, by hf, uhf or a functional"
            )
        if density.average or density.electrons or self.interaction.kind != "coulomb":
            raise ValueError(
                "interpolate needs the density as it is: leave out average, electrons and interaction"
            )
        return self

    @model_validator(mode="after")
    def _wire_interaction(self) -> Self:
        """The wire's thickness is stated once, as density.b, and the interaction follows it."""
        if isinstance(self.density, WireConfig):
            wire = WireInteractionConfig(kind="wire", b=self.density.b)
            if "interaction" in self.model_fields_set and self.interaction != wire:
                raise ValueError("The wire's interaction follows from density.b; leave out interaction")
            object.__setattr__(self, "interaction", wire)
        return self
