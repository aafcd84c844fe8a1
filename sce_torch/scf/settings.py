"""Refusing the settings that a self-consistent run would not use."""

import warnings
from typing import Any

from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config
from sce_torch.config.trainer import logger_names
from sce_torch.errors import InputError

# The loop has no Lightning Trainer. These are the values that say what it does anyway.
FIXED_TRAINER = {"devices": 1, "num_nodes": 1, "accelerator": "cpu"}
HINTS = {
    "alpha": "It mixes a GGA into a molecule's functional.",
    "share": "It belongs to the wire's scf.mixing=linear.",
}


def check_trainer(trainer: dict[str, Any]) -> None:
    logger_names(trainer)
    for key, value in trainer.items():
        honoured = key == "logger" or (key == "enable_progress_bar" and isinstance(value, bool))
        if not (honoured or (key, value) in FIXED_TRAINER.items()):
            raise InputError(
                f"scf runs in one process and cannot honour trainer.{key}={value}; of the trainer's "
                "settings it takes logger, and enable_progress_bar as true or false."
            )


def check_scf_keys(config: Config, read: set[str], stored: ScfConfig | None) -> None:
    """A key outside `read` must keep its default. A stored run that has one can still be resumed."""
    for key, default in ScfConfig():
        if key in read or key == "max_iterations" or (value := getattr(config.scf, key)) == default:
            continue
        message = (
            f"scf.{key}={value} has no effect here: with density.kind={config.density.kind} and these "
            f"settings, the loop reads only scf.{', scf.'.join([*sorted(read), 'max_iterations'])}. "
            + HINTS.get(key, "")
        ).strip()
        if stored is None or getattr(stored, key) != value:
            raise InputError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
