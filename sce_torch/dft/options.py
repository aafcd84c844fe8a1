"""The solver's settings, as keyword arguments of the functions in `dft`."""

from typing import Any

from sce_torch.config.loading import validate
from sce_torch.config.schema import Settings
from sce_torch.errors import InputError
from sce_torch.interactions import Coulomb, Wire
from sce_torch.solver.setup import settings_data


def checked_settings(options: dict[str, Any], interaction: Coulomb | Wire | None = None) -> Settings:
    """`options` may not choose the repulsion, nor several processes."""
    if not isinstance(interaction, Coulomb | Wire | None):
        raise InputError(f"interaction must come from sce_torch.interactions, not be {interaction!r:.60}.")
    settings = validate(settings_data(options), Settings)
    if settings.interaction.kind != "coulomb" or settings.trainer != {"devices": 1}:
        raise InputError(
            "This runs in one process, with the Coulomb repulsion: leave out interaction and trainer."
        )
    return validate(settings_data(options | {"interaction": interaction}), Settings)
