"""The repulsion between two electrons, as a function of their distance."""

from sce_torch.interactions.base import Interaction, repulsion  # noqa: F401
from sce_torch.interactions.formulas import Coulomb, Exponential, Power, SoftCoulomb, Wire, Yukawa
from sce_torch.interactions.tabulated import Custom

__all__ = ["Coulomb", "Custom", "Exponential", "Interaction", "Power", "SoftCoulomb", "Wire", "Yukawa"]
