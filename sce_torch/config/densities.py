"""The kinds of a config's `density` section."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from sce_torch import limits
from sce_torch.config.fields import Electrons, Length, Real, Section, Unit, Whole, listed
from sce_torch.formats.xyz_comment import geometry_lines, is_pair

Point = Annotated[tuple[Real, ...], Field(min_length=2, max_length=3)]  # in a plane, or in space
CHARGE_FILE = ".CHRG"  # beside an XYZ file, as xtb and GMTKN55 have them
SPIN_FILE = ".UHF"
CORRELATED = "mp2", "ccsd", "fci"  # the methods that are no mean field
_XYZ_NAME = re.compile(r"(?i)\.(ext|e)?xyz(\.(gz|bz2|xz))?$")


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


class BohrConfig(Section):
    """Electrons that do not interact, in the orbitals of hydrogen."""

    kind: Literal["bohr"]
    electrons: Electrons = 10


class HookeConfig(Section):
    """The exact density of two electrons in the trap omega^2 r^2 / 2."""

    kind: Literal["hooke"]
    electrons: Electrons = 2
    omega: Real = Field(0.5, ge=limits.HOOKE_FREQUENCIES[0], le=limits.HOOKE_FREQUENCIES[1])


class TrimerConfig(Section):
    """The paper's three Gaussians, at the corners of a triangle."""

    kind: Literal["trimer"]
    electrons: Electrons = 4
    width: Length = 0.5  # standard deviation
    radius: Length = 1.0


class GaussiansConfig(Section):
    kind: Literal["gaussians"]
    centres: list[Point] = Field(min_length=1, max_length=limits.CENTRES)
    widths: Annotated[list[Length], BeforeValidator(listed)]
    charges: Annotated[list[Real], BeforeValidator(listed)]
    electrons: Electrons | None = None


class FileConfig(Section):
    """A wavefunction file, a cube or a table; the keys are the arguments of `densities.read`."""

    kind: Literal["file"]
    path: str
    electrons: Electrons | None = None
    table: Literal["radial", "shell", "line", "circular", "plane"] | None = None  # what it holds
    column: Annotated[Whole, Field(ge=1)] | None = None  # of the density, counted from 1
    coordinate: Annotated[Whole, Field(ge=1)] | None = None  # the column of r or x
    unit: Unit | None = None  # of lengths in a table or a cube
    average: bool = False  # over all directions


class PyscfConfig(Section):
    """A PySCF calculation."""

    kind: Literal["pyscf"]
    geometry: str | None = None  # "O 0 0 0; H 0 0.76 0.59; ..."
    xyz: str | None = None  # ... or an XYZ file
    frame: Annotated[Whole, Field(ge=1)] | None = None  # of a file that holds several, counted from 1
    # unit, charge and spin overrule the file. None: what it says, or else the default beside them.
    unit: Unit | None = None  # bohr for `geometry`, angstrom for `xyz`
    basis: str = "cc-pvtz"
    charge: Whole | None = None  # 0
    spin: Annotated[Whole, Field(ge=0)] | None = None  # unpaired electrons; the fewest possible
    method: str = "hf"  # hf, uhf, mp2, ccsd, fci, or a functional such as pbe
    electrons: Electrons | None = None
    average: bool = False

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        if (self.geometry is None) == (self.xyz is None):
            raise ValueError("needs exactly one of geometry and xyz")
        if self.frame and self.xyz is None:
            raise ValueError("has a frame, which needs an XYZ file as xyz")
        if self.geometry is not None:  # no file can change these defaults, so they are stored resolved
            object.__setattr__(self, "unit", self.unit or "bohr")
            if not any(map(is_pair, geometry_lines(self.geometry))):
                object.__setattr__(self, "charge", self.charge or 0)
        return self

    @model_serializer(mode="wrap")
    def _without_null_geometry(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """`loading` knows by that key a stored section whose unit did not apply to its XYZ file."""
        return {key: value for key, value in dump(self).items() if key != "geometry" or value is not None}


class WireConfig(Section):
    """The paper's quantum wire in the trap omega = 4 / L^2. Its density is the self-consistent one."""

    kind: Literal["wire"]
    electrons: Electrons = 4
    L: Length = 6.0
    b: Length = 0.1


class DotConfig(Section):
    """A parabolic quantum dot in a plane. Its density is the self-consistent one."""

    kind: Literal["dot"]
    electrons: Electrons = 6
    omega: Length = 0.28


class CheckpointConfig(Section):
    """The density stored in a run or a checkpoint."""

    kind: Literal["checkpoint"]
    path: str


DensityConfig = (
    BerylliumConfig
    | ExponentialConfig
    | BohrConfig
    | HookeConfig
    | TrimerConfig
    | GaussiansConfig
    | FileConfig
    | PyscfConfig
    | WireConfig
    | DotConfig
    | CheckpointConfig
)


def section_for_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `density` section that a file's name stands for: a calculation for an XYZ file, else the file."""
    name = os.fspath(path)
    return {"kind": "pyscf", "xyz": name} if _XYZ_NAME.search(name) else {"kind": "file", "path": name}


def input_files(section: DensityConfig) -> list[Path]:
    """Every file that building this density reads. The one that it names is first, even if it is gone."""
    if isinstance(section, PyscfConfig) and section.xyz is not None:
        path = Path(section.xyz).expanduser()
        beside = [path.parent / name for name in (CHARGE_FILE, SPIN_FILE)]
        return [path, *filter(os.path.isfile, beside)]
    if isinstance(section, FileConfig | CheckpointConfig):
        path = Path(section.path).expanduser()
        if isinstance(section, CheckpointConfig) and os.path.isdir(path):
            return sorted([*path.glob("checkpoints/*.ckpt"), *path.glob("*.ckpt")]) or [path]
        return [path]
    return []
