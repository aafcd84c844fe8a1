"""Every setting and its default. This module imports nothing heavy, so that errors come back at once."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sce_torch import limits
from sce_torch.config.fields import Electrons, Length, Positive, Real, Section, Unit, Whole, Width, listed
from sce_torch.config.scf import ScfConfig


class BerylliumConfig(Section):
    """The paper's beryllium."""

    kind: Literal["beryllium_ci"]
    electrons: Electrons = 4


class ExponentialConfig(Section):
    """rho proportional to r^power exp(-rate r)."""

    kind: Literal["exponential"]
    electrons: Electrons = 2
    power: Real = Field(0.0, ge=0, le=100)
    rate: Length = 1.0


class TrimerConfig(Section):
    """The paper's three Gaussians, at the corners of a triangle."""

    kind: Literal["trimer"]
    electrons: Electrons = 4
    width: Length = 0.5  # standard deviation
    radius: Length = 1.0


class GaussiansConfig(Section):
    kind: Literal["gaussians"]
    centres: list[tuple[Real, Real, Real]] = Field(min_length=1, max_length=limits.CENTRES)
    widths: Annotated[list[Length], BeforeValidator(listed)]
    charges: Annotated[list[Real], BeforeValidator(listed)]
    electrons: Electrons | None = None


class FileConfig(Section):
    """A wavefunction file, a cube or a text table; the keys are the arguments of `densities.read`."""

    kind: Literal["file"]
    path: str
    electrons: Electrons | None = None
    table: Literal["radial", "shell", "line"] | None = None  # rho(r), 4 pi r^2 rho(r), or rho(x)
    column: Annotated[Whole, Field(ge=2)] | None = None  # of the density, counted from 1
    unit: Unit | None = None  # of lengths in a table or a cube
    average: bool = False  # over all directions


class PyscfConfig(Section):
    """A PySCF calculation."""

    kind: Literal["pyscf"]
    geometry: str | None = None  # "O 0 0 0; H 0 0.76 0.59; ..."
    xyz: str | None = None  # ... or an XYZ file, always in angstrom
    unit: Unit = "bohr"  # of `geometry`
    basis: str = "cc-pvtz"
    charge: Whole = 0
    spin: Annotated[Whole, Field(ge=0)] | None = None  # unpaired electrons; default: the fewest possible
    method: str = "hf"  # hf, uhf, mp2, ccsd, fci, or a functional such as pbe
    electrons: Electrons | None = None
    average: bool = False

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        if (self.geometry is None) == (self.xyz is None):
            raise ValueError("needs exactly one of geometry and xyz")
        return self


class WireConfig(Section):
    """The paper's quantum wire in the trap omega = 4 / L^2. Its density is the self-consistent one."""

    kind: Literal["wire"]
    electrons: Electrons = 4
    L: Length = 6.0
    b: Length = 0.1


class CheckpointConfig(Section):
    """The density stored in a run or a checkpoint."""

    kind: Literal["checkpoint"]
    path: str


DensityConfig = (
    BerylliumConfig
    | ExponentialConfig
    | TrimerConfig
    | GaussiansConfig
    | FileConfig
    | PyscfConfig
    | WireConfig
    | CheckpointConfig
)


class CoulombConfig(Section):
    kind: Literal["coulomb"] = "coulomb"


class WireInteractionConfig(Section):
    kind: Literal["wire"]
    b: Length = 0.1


class NeuralConfig(Section):
    kind: Literal["neural"] = "neural"
    width: Width | None = None  # of the last hidden layer; default: from the density


class GridConfig(Section):
    """A spline on knots that follow the density; with `spacing` and `extent`, the paper's even grid."""

    kind: Literal["grid"]
    knots: Width | None = None  # default: from the electron count
    spacing: Length | None = None
    extent: Length | None = None

    @model_validator(mode="after")
    def _whole_grid(self) -> Self:
        if (self.spacing is None) != (self.extent is None):
            raise ValueError("needs both spacing and extent, or neither")
        if self.spacing and self.extent and not 1 <= self.extent / self.spacing <= limits.WIDTH:
            raise ValueError(f"needs an extent of 1 to {limits.WIDTH} spacings")
        return self


class GaussianConfig(Section):
    """The paper's pseudocharge. The values are where the ascent starts; defaults come from the density."""

    kind: Literal["gaussian"]
    terms: Whole = Field(1, ge=1, le=16)  # concentric Gaussians on each site
    sigma: Annotated[list[Length], BeforeValidator(listed)] | None = None  # one for each term
    theta: Annotated[list[Real], BeforeValidator(listed)] | None = None  # one fewer: they share the charge
    R: Annotated[Real, Field(ge=0)] | None = None  # distance of the sites from the centroid

    @model_validator(mode="before")
    @classmethod
    def _terms_from_sigma(cls, data: Any) -> Any:
        if isinstance(data, dict) and "terms" not in data and data.get("sigma") is not None:
            return {**data, "terms": len(listed(data["sigma"]))}
        return data

    @model_validator(mode="after")
    def _lengths(self) -> Self:
        if self.sigma is not None and len(self.sigma) != self.terms:
            raise ValueError(f"needs one sigma for each of its {self.terms} terms")
        if self.theta is not None and len(self.theta) != self.terms - 1:
            raise ValueError(f"needs one theta fewer than its {self.terms} terms")
        return self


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
    kind: Literal["auto", "torch", "compiled", "reference"] = "auto"  # auto: compiled on a CPU, else torch


class Settings(Section):
    """How to solve. None stands for a default that depends on the density."""

    interaction: CoulombConfig | WireInteractionConfig = Field(CoulombConfig(), discriminator="kind")
    potential: NeuralConfig | GridConfig | GaussianConfig = Field(NeuralConfig(), discriminator="kind")
    optimizer: BundleConfig | EnvelopeConfig | NelderMeadConfig = Field(BundleConfig(), discriminator="kind")
    adversary: AdversaryConfig = AdversaryConfig()
    start: Literal["plan", "hartree"] = "plan"  # v starts from the forces of a rough plan, or from v_H
    tolerance: Annotated[Real, Field(ge=1e-10, lt=1)] | None = None  # 1e-4 on spheres and lines, 1e-3 in 3D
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
    scf: ScfConfig = ScfConfig()

    @model_validator(mode="after")
    def _wire_interaction(self) -> Self:
        """The wire's thickness is stated once, as density.b, and the interaction follows it."""
        if isinstance(self.density, WireConfig):
            wire = WireInteractionConfig(kind="wire", b=self.density.b)
            if "interaction" in self.model_fields_set and self.interaction != wire:
                raise ValueError("The wire's interaction follows from density.b; leave out interaction")
            object.__setattr__(self, "interaction", wire)
        return self


DEFAULT_TOLERANCE = {"profile": 1e-4, "spatial": 1e-3}
