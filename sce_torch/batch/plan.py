"""From the words of a command to the jobs of a batch, and the record that lets it be resumed."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sce_torch.batch.job import BOOK, SECTIONS, Job, Words, by_key, check_shared
from sce_torch.config.loading import parse_overrides, shipped_name
from sce_torch.config.schema import TOLERANCES
from sce_torch.errors import InputError
from sce_torch.storage.directory import write_atomically

TABLE = "results.csv"
LABELS = "{folder}", "{folder}_{stem}", "{above}_{folder}_{stem}"  # tried in turn, where stems collide
ALWAYS_ALLOWED = {*TOLERANCES, "max_seconds", "max_cycles", "seed"}  # for a run that goes on
PROBLEM = "density", "interaction", "potential", "symmetry"  # a run cannot go on with others
_SETTING = re.compile(r"[A-Za-z_][\w.]*=")


class Change(NamedTuple):
    """New settings for a run that has begun, which only its checkpoint can judge."""

    word: str
    before: Job
    after: Job


class BatchPlan(NamedTuple):
    rows: list[tuple[str, Job]]  # each with its input, as it was named
    changes: list[Change]
    notes: list[str]  # for the user
    record: dict[str, Any]  # plan.json

    def store(self, out: Path) -> None:
        write_atomically(out / BOOK / "plan.json", json.dumps(self.record, indent=1).encode())


def _source(word: str) -> tuple[str, bool]:
    """Where an input is, and whether it is a config."""
    path = Path(word).expanduser()
    if name := shipped_name(path):
        return name, True
    return os.path.abspath(path), path.suffix.lower() in (".yaml", ".yml")


def _labels(sources: Iterable[str]) -> dict[str, str]:
    """Each file's stem; where files in several folders share it, the least that tells them apart."""
    paths = {source: Path(source) for source in sources}
    labels = {source: path.stem for source, path in paths.items()}
    for form in LABELS:
        # Files that differ only in their suffix count once: no folder tells them apart.
        places = {(labels[source].lower(), path.parent, path.stem.lower()) for source, path in paths.items()}
        uses = Counter(label for label, _, _ in places)
        paths = {s: path for s, path in paths.items() if uses[labels[s].lower()] > 1 and path.parent.name}
        for source, path in paths.items():
            labels[source] = form.format(
                stem=path.stem, folder=path.parent.name, above=path.parent.parent.name
            )
    return labels


def _free_name(label: str, taken: set[str], longest: int = 60) -> str:
    stem = re.sub(r"[^\w+.-]", "_", label, flags=re.ASCII).strip("._-+")[:longest] or "run"
    stem += "".join(re.findall(r"[+-]+$", label))  # an ion's charge
    names = (stem if k == 1 else f"{stem}-{k}" for k in range(1, len(taken) + 2))
    return next(name for name in names if name.lower() not in taken)


def _stored(out: Path, resume: bool) -> dict[str, Any]:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, so it cannot be the batch's directory.")
    if not (file := out / BOOK / "plan.json").is_file():
        if (out / TABLE).exists():
            raise InputError(
                f"{out} already holds a {TABLE}, which a batch would overwrite; choose another --out."
            )
        return {"settings": {}, "runs": {}}
    if not resume:
        raise InputError(
            f"{out} already holds a batch; pass --resume to go on with it, or choose another --out."
        )
    try:
        plan = json.loads(file.read_text())
        return {"settings": dict(plan["settings"]), "runs": dict(plan["runs"])}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error!r}); the runs beside it are not.") from error


def _key(source: str, frame: int | None) -> str:
    """Of a run in plan.json."""
    return source if frame is None else f"{source}@{frame}"


def _job(key: str, runs: dict[str, Any], out: Path) -> Job:
    run = runs[key]
    frame = run.get("frame")
    source = key.rpartition("@")[0] if frame else key
    before = runs.get(_key(source, frame - 1)) if frame else None
    threads = os.environ.get("OMP_NUM_THREADS") or "1"  # not a Dask worker's, which its nanny sets
    place = os.path.abspath(out), run["name"], os.getcwd()
    return Job(source, run["is_config"], [], *place, threads, frame, before and before["name"])


def _enter(inputs: list[str], out: Path, runs: dict[str, Any], settings: Words) -> list[tuple[str, str]]:
    """Each run's word and key. New ones are added to `runs`; the others keep their names."""
    taken = {TABLE, *(run["name"].lower() for run in runs.values())}
    taken |= {path.name.lower() for path in out.glob("*")}
    labels = _labels([*(_job(key, runs, out).source for key in runs), *(_source(word)[0] for word in inputs)])
    named = []
    for word in inputs:
        source, is_config = _source(word)
        count = Job(source, is_config, [], "", "", os.getcwd()).under(settings).frames()
        known = [run["frame"] for key, run in runs.items() if key == _key(source, run.get("frame", 0))]
        frames: Sequence[int | None] = range(1, count + 1) if count > 1 else known or [None]  # it may be gone
        for frame in frames:
            if (key := _key(source, frame)) not in runs:
                label = f"{labels[source][:50]}_{frame:0{len(str(count))}}" if frame else labels[source]
                runs[key] = {"input": word, "is_config": is_config, "name": _free_name(label, taken)}
                runs[key] |= {"frame": frame} if frame else {}
                taken.add(runs[key]["name"].lower())
            named.append((word, key))
    return named


def split_words(words: list[str]) -> tuple[list[str], Words]:
    """The inputs, and the settings. One that is wrong whatever the input is refused here."""
    settings = [word for word in words if _SETTING.match(word) and not os.path.isfile(word)]
    values = parse_overrides(settings)
    if own := values.keys() & {"density", "density.path", "density.kind"}:
        raise InputError(f"{min(own)} cannot be set for a batch: each input names its own density.")
    check_shared(values)
    return [word for word in words if word not in settings], by_key(settings)


def _names_a_kind(key: str) -> bool:
    return key.removesuffix(".kind") in SECTIONS


def _carried_over(earlier: Words, new: Words, jobs: list[Job]) -> Words:
    """The earlier settings, less any that suits no input, as a key of a kind that is now replaced."""

    def suits(settings: Words) -> bool:
        return any(job.under(settings).fault() is None for job in jobs)

    kinds = {key: word for key, word in new.items() if _names_a_kind(key)}
    if suits(earlier | new) or not suits(kinds):
        return earlier
    kept: Words = {}
    for key in sorted(earlier, key=lambda key: not _names_a_kind(key)):
        if suits(kept | {key: earlier[key]} | kinds):
            kept[key] = earlier[key]
    return kept


def _can_follow(job: Job, own: Words, others: Words) -> bool:
    """Whether a run under its `own` settings can take `others`, which were given for other inputs."""
    if own == others or job.under(own).fault():
        return True
    if job.under(others).fault():
        return False
    before = job.under(own).config()
    after = job.under(others).config()
    return all(getattr(before, name) == getattr(after, name) for name in PROBLEM)


def _add(plan: BatchPlan, word: str, job: Job, earlier: Words, new: Words) -> None:
    """A row that is to run. Settings that its run has no use for refuse the whole command."""
    own = job.begun_under()
    if own is not None and not _can_follow(job, own, earlier):
        plan.notes.append(f"{word} keeps the settings of its run, as the batch's later ones do not suit it.")
        earlier = own
    after = job.under(earlier | new)
    plan.rows.append((word, after))
    if own is None or job.under(own).fault():
        return
    if error := after.fault():
        raise InputError(f"{word}: {error}")
    if {key for key, setting in (earlier | new).items() if setting != own.get(key)} - ALWAYS_ALLOWED:
        plan.changes.append(Change(word, job.under(own), after))


def _check_suits_one(rows: list[tuple[str, Job]]) -> None:
    """Settings that are wrong for every input are the command's fault. A bad input only gets its row."""
    if all(job.fault() for _, job in rows):
        for _, job in rows:
            if job.under({}).fault() is None and (error := job.fault()):
                raise error


def make_plan(inputs: list[str], new: Words, out: Path, resume: bool) -> BatchPlan:
    """Nothing is written.

    Earlier settings hold unless they are given anew. Earlier inputs that are not named again keep their
    rows if they have finished; with no input named, all go on.
    """
    stored = _stored(out, resume)
    runs = stored["runs"]
    named = _enter(inputs, out, runs, stored["settings"] | new) or [
        (run["input"], source) for source, run in runs.items()
    ]
    if not named:
        raise InputError("Name at least one density file or config.")
    jobs = {key: _job(key, runs, out) for key in runs}
    earlier = _carried_over(stored["settings"], new, list(jobs.values()))
    notes = [
        f"The earlier setting {word} suits no input, and is left out."
        for key, word in stored["settings"].items()
        if key not in earlier | new
    ]
    plan = BatchPlan([], [], notes, {"settings": earlier | new, "runs": runs})
    for word, source in named:
        _add(plan, word, jobs[source], earlier, new)
    _check_suits_one(plan.rows)
    sources = {source for _, source in named}
    others = [job.under(job.begun_under() or {}) for source, job in jobs.items() if source not in sources]
    kept = [(runs[_key(job.source, job.frame)]["input"], job) for job in others if job.finished()]
    return plan._replace(rows=kept + plan.rows)
