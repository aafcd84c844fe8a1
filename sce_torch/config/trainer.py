"""Which keys of the `trainer` section are honoured. All others are refused."""

import difflib
import warnings
from typing import Any

from sce_torch.errors import InputError, shown

# These go to `lightning.Trainer`.
PASSED_ON = (
    "accelerator",
    "devices",
    "num_nodes",
    "max_epochs",
    "max_steps",
    "max_time",
    "detect_anomaly",
    "profiler",
)
# These are honoured by the run's own observers, and have these defaults.
OWN: dict[str, Any] = {
    "logger": True,
    "log_every_n_steps": 1,
    "enable_progress_bar": True,
    "enable_model_summary": False,
}
# Of these, only the values that say what happens anyway are accepted; then the reason.
_NO_DATA = "the solver draws its own nodes, and has no data loader"
_NO_VALIDATION = "every epoch ends with an audit, and there is no validation loop"
FIXED: dict[str, tuple[tuple[Any, ...], str]] = {
    "precision": ((64, "64", "64-true"), "the bounds need float64"),
    "strategy": (("auto", "ddp"), "ranks share the nodes through DDP's process group"),
    "enable_checkpointing": ((True, None), "a run's checkpoints hold its potential"),
    "enable_autolog_hparams": ((True,), "a run always records its settings"),
    "check_val_every_n_epoch": ((1,), _NO_VALIDATION),
    "num_sanity_val_steps": ((0, None), _NO_VALIDATION),
    "inference_mode": ((False,), "the audit needs autograd"),
    "use_distributed_sampler": ((False,), _NO_DATA),
    "reload_dataloaders_every_n_epochs": ((0,), _NO_DATA),
    "sync_batchnorm": ((False,), "no potential depends on its batch"),
}
ONE_PROCESS = {"devices": 1, "num_nodes": 1, "accelerator": "cpu"}
LOGGERS = ("tensorboard", "csv")
PROFILERS = (None, "simple", "advanced")  # those that print a report, rather than write files of their own


def logger_names(trainer: dict[str, Any]) -> set[str]:
    """The loggers that a config's `trainer` section asks for."""
    value = trainer.get("logger", True)
    if value is True:
        return {"tensorboard"}
    names = list(value) if isinstance(value, list | tuple) else [value] if value else []
    if not all(isinstance(name, str) and name.lower() in LOGGERS for name in names):
        raise InputError(
            f"trainer.logger must be tensorboard, csv, a list of them, or false, not {shown(value)}; "
            "for another logger, fit sce_torch.SCEModule with a Trainer of your own."
        )
    return {name.lower() for name in names}


def _check(key: str, value: Any) -> None:
    if key in FIXED:
        accepted, reason = FIXED[key]
        if value not in accepted:
            raise InputError(f"trainer.{key} cannot be {shown(value)}: {reason}. Leave it out.")
    elif key not in (*PASSED_ON, *OWN):
        close = difflib.get_close_matches(str(key), [*PASSED_ON, *OWN, *FIXED], 1, 0.85)
        raise InputError(
            f"Unknown key 'trainer.{key}'; did you mean '{close[0]}'?"
            if close
            else f"trainer.{key} has no meaning for this solver; it takes {', '.join((*PASSED_ON, *OWN))}."
        )
    elif key == "logger":
        logger_names({key: value})
    elif key == "accelerator" and value == "mps":
        raise InputError("The bounds need float64, so Apple's MPS cannot be used.")
    elif key == "profiler" and value not in PROFILERS:
        raise InputError(f"trainer.profiler must be simple or advanced, not {shown(value)}.")
    elif key == "log_every_n_steps" and not (value is None or (type(value) is int and value >= 0)):
        raise InputError(f"trainer.{key} must be a whole number from 0 up, not {shown(value)}.")
    elif (key.startswith("enable_") or key == "detect_anomaly") and value not in (True, False, None):
        raise InputError(f"trainer.{key} must be true or false, not {shown(value)}.")


def check_options(section: dict[str, Any]) -> None:
    for key, value in section.items():
        _check(key, value)


def own_options(section: dict[str, Any]) -> dict[str, Any]:
    return OWN | {key: section[key] for key in OWN if section.get(key) is not None}


def needs_lightning(section: dict[str, Any]) -> bool:
    """Whether it asks for more than one process on a CPU, with no limits of Lightning's."""
    asked = [(key, value) for key, value in section.items() if key in PASSED_ON]
    plain = all(type(value) in (int, str) and (key, value) in ONE_PROCESS.items() for key, value in asked)
    return not plain or bool(section.get("enable_model_summary"))


def without_refused(section: dict[str, Any], source: str) -> dict[str, Any]:
    """The section less what would be refused, with a warning for each such key."""
    kept = {}
    for key, value in section.items():
        try:
            _check(key, value)
            kept[key] = value
        except InputError:
            warnings.warn(f"trainer.{key} in {source} has no effect, and is left out.", stacklevel=2)
    return kept
