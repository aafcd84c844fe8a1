"""The density that a config's `density` section names."""

import warnings
from typing import Any

from sce_torch.config import densities as sections
from sce_torch.config.interactions import CoulombConfig, InteractionConfig
from sce_torch.config.schema import Config
from sce_torch.densities import gaussians, models
from sce_torch.densities.base import Density
from sce_torch.densities.files.reader import describe, inspect_file, read
from sce_torch.densities.orbitals.geometries import read_molecule
from sce_torch.densities.orbitals.molecule import calculation, pyscf_density, repeatably
from sce_torch.errors import DensityWarning, InputError
from sce_torch.interactions.numerics import check_dimension
from sce_torch.interactions.sections import from_section
from sce_torch.interpolation import WeakLimit
from sce_torch.storage.checkpoint import read_density


def build_density(config: sections.DensityConfig, interaction: InteractionConfig | None = None) -> Density:
    """A dot's density depends on the interaction, by default Coulomb's."""
    arguments = config.model_dump(exclude={"kind"})
    match config:
        case sections.BerylliumConfig():
            return models.beryllium(**arguments)
        case sections.ExponentialConfig():
            return models.exponential(**arguments)
        case sections.BohrConfig():
            return models.bohr(**arguments)
        case sections.HookeConfig():
            return models.hooke(**arguments)
        case sections.TrimerConfig():
            return models.trimer(**arguments)
        case sections.GaussiansConfig():
            return gaussians(**arguments)
        case sections.FileConfig():
            return read(**arguments)
        case sections.PyscfConfig():
            return pyscf_density(config)
        case sections.CheckpointConfig():
            return read_density(config.path)
        case sections.WireConfig():
            from sce_torch.scf.wire.model import comotion_density

            return comotion_density(config)
        case sections.DotConfig():
            from sce_torch.scf.dot.equations import self_consistent

            repulsion = from_section(interaction or CoulombConfig())
            check_dimension(repulsion, 2)
            return self_consistent(config, repulsion).density()


def build_input(config: Config) -> tuple[Density, WeakLimit | None]:
    """A run's density, and the weak limit of its mean field if the config asks for the interpolations."""
    if not (config.interpolate and isinstance(config.density, sections.PyscfConfig)):
        return build_density(config.density, config.interaction), None
    from sce_torch.dft.weak_limit import weak_limit

    field, density = calculation(config.density)
    if field.mol.spin and config.density.method.strip().lower() != "uhf":
        raise InputError("interpolate takes an open shell only with density.method=uhf.")
    with repeatably(field.mol):
        return density, weak_limit(field)


def inspect_density(config: sections.DensityConfig, interaction: InteractionConfig) -> dict[str, Any]:
    """What the command `inspect` shows of the density that a section builds. Its warnings become `notes`."""
    if isinstance(config, sections.FileConfig):
        found = inspect_file(**config.model_dump(exclude={"kind"}))
    else:
        with warnings.catch_warnings(record=True, action="always", category=DensityWarning) as caught:
            notes = [read_molecule(config).note] if isinstance(config, sections.PyscfConfig) else []
            density = build_density(config, interaction)
        notes += [str(warning.message) for warning in caught or ()]
        found = describe(density, config.kind, list(dict.fromkeys(notes)))
    if interaction.kind != "coulomb" and found["hartree_energy"] is not None:
        found["notes"].append(f"hartree_energy is that of the Coulomb repulsion, not of {interaction.kind}.")
    return found
