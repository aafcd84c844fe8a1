"""Shipped configs, each run in a folder of its own, and the tables that report them."""

import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sce_torch import api
from sce_torch.config.loading import override, read_config, validate
from sce_torch.config.schema import Config
from sce_torch.result import Result
from sce_torch.scf.run import run_scf
from sce_torch.sources import build_input
from sce_torch.training.run import train


@dataclass(frozen=True)
class Runs:
    """A run that has ended is only read again, and one that was cut short goes on."""

    folder: Path
    overrides: dict[str, Any]  # of every config

    def config(self, shipped: str, changes: dict[str, Any] | None = None, scf: bool = False) -> Config:
        """The keys of `scf` go only to a self-consistent run."""
        overrides = {
            key: value for key, value in self.overrides.items() if scf or key.partition(".")[0] != "scf"
        }
        return validate(override(read_config(shipped), overrides | (changes or {})), Config)

    def _begin(self, name: str) -> Path:
        print(f"{name}:", file=sys.stderr)
        return self.folder / "runs" / name

    def train(self, shipped: str, suffix: str = "", changes: dict[str, Any] | None = None) -> Result:
        config = self.config(shipped, changes)
        out = self._begin(shipped + suffix)
        train(config, lambda: build_input(config), out, True, None, time.monotonic())
        return api.load(out)

    def scf(self, shipped: str, suffix: str = "", changes: dict[str, Any] | None = None) -> Result:
        out = self._begin(shipped + suffix)
        run_scf(self.config(shipped, changes, scf=True), out, True, shipped, time.monotonic())
        return api.load(out)


def table(title: str, header: Iterable[str], rows: dict[str, list[str]]) -> str:
    """Markdown, with each row's name in the first column."""
    header = list(header)
    lines = [header, ["---"] * len(header), *([name, *cells] for name, cells in rows.items())]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
