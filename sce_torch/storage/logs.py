"""A run's curves, in the files that `trainer.logger` names: TensorBoard's events, and metrics.csv."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sce_torch.config import yaml_text
from sce_torch.config.schema import Config
from sce_torch.config.trainer import logger_names
from sce_torch.storage.directory import write_atomically

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class RunLog:
    """A context that writes scalars to every logger of a run.

    `tags` are all that will be logged; a tag's last part names its column in metrics.csv. What an
    earlier process logged from `first_step` on is dropped, as its checkpoint did not get that far.
    """

    def __init__(self, folder: Path, config: Config, tags: Sequence[str], first_step: int = 0) -> None:
        names = logger_names(config.trainer)
        self.folder = folder
        self.first_step = first_step
        self._columns = ["step", *map(_column, tags)]
        self._table = self._start_table(folder / "metrics.csv") if "csv" in names else None
        self._writers: dict[str, SummaryWriter] = {}
        self.has_board = "tensorboard" in names
        if self.has_board:
            text = yaml_text.dump(config.model_dump(mode="json"))
            self.board().add_text("settings", f"```\n{text}```", first_step)

    def _start_table(self, path: Path) -> Path:
        rows = list(csv.DictReader(path.read_text().splitlines())) if path.is_file() else []
        whole = [row for row in rows if None not in row.values() and row.get("step", "").isdigit()]
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(row for row in whole if int(row["step"]) < self.first_step)
        write_atomically(path, text.getvalue().encode())
        return path

    def board(self, curve: str = "") -> "SummaryWriter":
        """The run's writer, or a named curve's: TensorBoard overlays a tag only across folders."""
        from torch.utils.tensorboard import SummaryWriter  # slow to import, and not always wanted

        if curve not in self._writers:
            # TensorBoard's own two minutes between flushes would hide a short run until it ends.
            self._writers[curve] = SummaryWriter(
                str(self.folder / curve), purge_step=self.first_step or None, flush_secs=2
            )
        return self._writers[curve]

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """One row, by tag. TensorBoard keeps float32, and the table every digit."""
        if self.has_board:
            for tag, value in values.items():
                self.board().add_scalar(tag, value, step)
        if self._table:
            row = {"step": step} | {_column(tag): float(value) for tag, value in values.items()}
            with self._table.open("a", newline="") as file:
                csv.DictWriter(file, self._columns).writerow(row)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._writers.values():
            writer.close()


def _column(tag: str) -> str:
    return tag.rpartition("/")[2]
