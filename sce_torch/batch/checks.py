"""Questions about stored runs that need torch. They run in a `process`, and answer as a command does."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

from sce_torch.batch.job import Job
from sce_torch.batch.process import BAD_INPUT
from sce_torch.config.schema import Config
from sce_torch.errors import InputError, show_warning
from sce_torch.sources import build_density
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.resume import change_settings, check_same_density
from sce_torch.training.run import open_session


def same_density(fields: list[Any]) -> None:
    """For a finished run whose files have changed. It is not trained again."""
    job = Job(*fields)
    config = job.config()
    check_same_density(read_checkpoint(job.folder), build_density(config.density, config.interaction))


def _refusal(job: Job, before: Config | None = None) -> InputError | None:
    """The density is built only if its section differs from the one `before`."""
    try:
        config = job.config()
        stored = read_checkpoint(job.folder)
        change_settings(stored, config, open_session(config.trainer).ranks, None)
        if before is not None and config.density != before.density:
            check_same_density(stored, build_density(config.density, config.interaction))
    except InputError as error:
        return error
    return None


def can_go_on(changes: list[list[Any]]) -> None:
    """A run that could not go on under its earlier settings either is left for its row to report."""
    for word, earlier, later in changes:
        error = _refusal(Job(*later), Job(*earlier).config())
        if error is not None and _refusal(Job(*earlier)) is None:
            raise InputError(f"{word}: {error}")


if __name__ == "__main__":
    warnings.showwarning = show_warning
    check = {"same_density": same_density, "can_go_on": can_go_on}[sys.argv[1]]
    try:
        check(json.loads(Path(sys.argv[2]).read_text()))
    except InputError as refusal:
        print(f"error: {refusal}", file=sys.stderr)
        sys.exit(BAD_INPUT)
