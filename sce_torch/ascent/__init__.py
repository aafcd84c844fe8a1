"""The outer problem: one cycle of maximising the dual, on one set of nodes."""

from sce_torch.ascent.base import Ascent, Cycle
from sce_torch.ascent.bundle import Bundle
from sce_torch.ascent.envelope import Envelope
from sce_torch.ascent.nelder_mead import NelderMead
from sce_torch.config.schema import BundleConfig, EnvelopeConfig, NelderMeadConfig


def build_ascent(config: BundleConfig | EnvelopeConfig | NelderMeadConfig, cycle: Cycle) -> Ascent:
    if isinstance(config, BundleConfig):
        return Bundle(config, cycle)
    if isinstance(config, EnvelopeConfig):
        return Envelope(config, cycle)
    return NelderMead(config, cycle)
