"""The solver's settings as keyword arguments of the functions in `dft`, and which narrow a bracket."""

from typing import Any

from sce_torch.config.loading import validate
from sce_torch.config.schema import FRESH_STARTS, Settings
from sce_torch.errors import InputError, shown
from sce_torch.interactions import Interaction
from sce_torch.solver.setup import settings_data, user_network

# What to solve with, by the status of a solve that missed its tolerance.
REMEDIES = {
    "budget": "a larger max_seconds or max_cycles",
    "ansatz_limit": "the default potential, or in 3D with a larger max_memory_gb",
}


def checked_settings(options: dict[str, Any], interaction: Interaction | None = None) -> Settings:
    """`options` may not choose the repulsion, several processes, or a network of the user's."""
    if not isinstance(interaction, Interaction | None):
        raise InputError(f"interaction must come from sce_torch.interactions, not be {shown(interaction)}.")
    if user_network(options) is not None:
        raise InputError("A network of your own serves one density: pass it to sce_torch.solve instead.")
    if not isinstance(start := options.get("start", "plan"), str) or start not in FRESH_STARTS:
        raise InputError("An earlier result is a start for one density: here start must be plan or hartree.")
    settings = validate(settings_data(options, interaction), Settings)
    other_repulsion = interaction is None and settings.interaction.kind != "coulomb"
    if other_repulsion or settings.trainer != {"devices": 1}:
        raise InputError(
            "This runs in one process, with the Coulomb repulsion: leave out interaction and trainer."
        )
    return settings
