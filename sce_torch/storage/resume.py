"""What may change when a run is resumed."""

from pathlib import Path

import numpy as np

from sce_torch.config.schema import Config
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import Checkpoint, read_checkpoint


def stored_checkpoint(out: str | Path | None) -> Checkpoint | None:
    """The checkpoint to go on from; None if the run ended before its first, or never began."""
    if out is None:
        raise InputError("--resume needs --out, the run to go on with.")
    folder = Path(out).expanduser()
    return read_checkpoint(folder) if any(folder.glob("checkpoints/*.ckpt")) else None


def check_same_settings(stored: Checkpoint, config: Config, names: tuple[str, ...]) -> None:
    for name in names:
        before, now = (c.model_dump(mode="json")[name] for c in (stored.config, config))
        if before != now:
            raise InputError(
                f"The run cannot be resumed with a different {name}: it has {before}, not {now}."
            )


def check_same_density(stored: Checkpoint, density: Density) -> None:
    """Compares values, so a file may be moved or spelt another way, but not changed."""
    old = stored.problem.density
    same = (old.dim, old.electrons) == (density.dim, density.electrons)
    if same:
        points = stored.problem.outward(stored.problem.draw(512, np.random.default_rng(0)))
        before, now = old(points), density(points)
        same = bool(np.mean(np.abs(before - now) / (before + now + 1e-300)) < 2e-5)
    if not same:
        raise InputError(
            "The run cannot be resumed with a different density; start a new run with another --out."
        )
