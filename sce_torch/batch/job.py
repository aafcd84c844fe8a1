"""One input under one list of settings: its config, its files, and what is known of its run."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from sce_torch.batch.process import Report, warnings_in
from sce_torch.config.densities import PyscfConfig, input_files, section_for_file
from sce_torch.config.loading import override, parse_overrides, read_config, validate
from sce_torch.config.schema import Config, Settings
from sce_torch.config.trainer import check_options
from sce_torch.errors import InputError
from sce_torch.storage.directory import has_checkpoint, write_atomically

BOOK = ".batch"  # the folder of a batch's own files
SECTIONS = "density", "interaction", "potential", "optimizer", "scf"
Words = dict[str, str]  # KEY=VALUE, by key


def by_key(words: Iterable[str]) -> Words:
    return {word.partition("=")[0]: word for word in words}


def check_shared(values: dict[str, Any]) -> None:
    """The settings that need no input to be judged. One within a section does: it may choose the kind."""
    of_the_input = {*SECTIONS, *Config.model_fields.keys() - Settings.model_fields.keys()}
    shared = {key: value for key, value in values.items() if key.split(".")[0] not in of_the_input}
    check_options(validate(override({}, shared), Settings).trainer)


def _digest(path: str) -> str | None:
    """None once the file is gone."""
    if os.path.isfile(path):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None


class Stamp(NamedTuple):
    """What a run is of."""

    settings: list[str]  # sorted
    digest: str | None  # of the input
    files: dict[str, str | None]  # the digests of the others that its density is read from


class Job(NamedTuple):
    source: str  # an absolute path, or the name of a shipped config
    is_config: bool
    settings: list[str]  # KEY=VALUE
    out: str  # the batch's directory, absolute
    name: str  # of the run's directory in it
    cwd: str  # that paths in the settings are relative to
    threads: str = "1"
    frame: int | None = None  # of an XYZ file that holds several
    neighbour: str | None = None  # the name of the run of the frame before

    @property
    def folder(self) -> Path:
        return Path(self.out, self.name)

    @property
    def has_begun(self) -> bool:
        return (self.folder / "result.json").exists() or has_checkpoint(self.folder)

    @property
    def words(self) -> list[str]:
        """The settings, and the frame."""
        return [*self.settings, f"density.frame={self.frame}"] if self.frame else self.settings

    def frames(self) -> int:
        """Of its XYZ file, unless one is chosen. A bad input counts as one, whose run says why."""
        with contextlib.suppress(InputError):
            density = self.config().density
            if isinstance(density, PyscfConfig) and density.xyz and density.frame is None:
                from sce_torch.formats.xyz import read_frames  # which needs NumPy

                return len(read_frames(Path(density.xyz), density.unit))
        return 1

    def follows(self) -> str | None:
        """The run that it starts from, unless the user has chosen a start."""
        chosen = "start" in by_key(self.settings) or self.fault() or self.config().start != "plan"
        return None if chosen else self.neighbour

    def file(self, suffix: str) -> Path:
        return Path(self.out, BOOK, self.name + suffix)

    def config(self) -> Config:
        """As `train` will make it."""
        values = parse_overrides(self.words)
        check_shared(values)
        if isinstance(geometry := values.get("density.xyz"), str):
            values["density.xyz"] = os.path.join(self.cwd, os.path.expanduser(geometry))
        if "density.xyz" in values and not self.is_config:
            raise InputError("density.xyz cannot be set for an input that is a density or a geometry itself.")
        data = read_config(self.source) if self.is_config else {"density": section_for_file(self.source)}
        return validate(override(data, values), Config)

    def under(self, settings: Words) -> Self:
        return self._replace(settings=list(settings.values()))

    def fault(self) -> InputError | None:
        """Why it has no config."""
        try:
            self.config()
        except InputError as error:
            return error
        return None

    def stamp(self, then: Stamp | None = None) -> Stamp:
        """Of the files as they are now. If the config cannot say which they are, those of `then`."""
        try:
            paths = [str(path) for path in input_files(self.config().density)]
        except InputError:
            paths = list(then.files) if then else []
        files = {path: _digest(path) for path in paths if path != self.source}
        return Stamp(sorted(self.settings), _digest(self.source), files)

    def remember(self, stamp: Stamp, warnings: list[str]) -> None:
        write_atomically(self.file(".run"), json.dumps(stamp._asdict() | {"warnings": warnings}).encode())

    def remembered(self) -> tuple[Stamp | None, list[str]]:
        """The run's stamp; and its warnings, with those of a process that was killed."""
        killed = warnings_in(self.file(".log"))
        try:
            data = json.loads(self.file(".run").read_text())
            stamp = Stamp(list(data["settings"]), data["digest"], dict(data.get("files", {})))
            return stamp, list(dict.fromkeys([*data["warnings"], *killed]))
        except (OSError, ValueError, KeyError, TypeError):
            return None, killed

    def begun_under(self) -> Words | None:
        """The settings of its run, if it has one."""
        stamp = self.remembered()[0]
        return by_key(stamp.settings) if stamp and self.has_begun else None

    def record(self) -> dict[str, Any]:
        """The run's result.json; empty if it has none."""
        try:
            return json.loads((self.folder / "result.json").read_text())
        except (OSError, ValueError):
            return {}

    def finished(self) -> Report | None:
        """The result of an earlier run of these very files and settings. Files may be gone, not changed."""
        then, warnings = self.remembered()
        if then is None or not (record := self.record()):
            return None
        now = self.stamp(then)
        named = next(iter(now.files.values()), None) if self.is_config else now.digest
        same_files = named is None or now.files == then.files
        if now.settings == then.settings and now.digest in (None, then.digest) and same_files:
            return Report(record, warnings)
        return None
