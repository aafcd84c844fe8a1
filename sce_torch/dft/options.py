"""The solver's settings, as keyword arguments of the functions in `dft`."""

from typing import Any

import numpy as np

from sce_torch.config.loading import override, validate
from sce_torch.config.schema import Settings
from sce_torch.errors import InputError
from sce_torch.interactions import Coulomb, Wire


def checked_settings(options: dict[str, Any], interaction: Coulomb | Wire | None = None) -> Settings:
    """`options` may not choose the repulsion, nor several processes."""
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in options.items()}
    if not isinstance(interaction, Coulomb | Wire | None):
        raise InputError(f"interaction must come from sce_torch.interactions, not be {interaction!r:.60}.")
    if isinstance(plain.get("interaction"), Coulomb):
        del plain["interaction"]
    settings = validate(override({}, plain), Settings)
    if settings.interaction.kind != "coulomb" or settings.trainer != {"devices": 1}:
        raise InputError(
            "This runs in one process, with the Coulomb repulsion: leave out interaction and trainer."
        )
    if isinstance(interaction, Wire):
        return validate(
            override({"interaction": {"kind": "wire", "b": float(interaction.b)}}, plain), Settings
        )
    return settings
