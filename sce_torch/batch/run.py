"""A batch from start to end, and its table."""

import contextlib
import csv
import io
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sce_torch.batch.job import BOOK, Job
from sce_torch.batch.plan import TABLE, Change, make_plan, split_words
from sce_torch.batch.process import BAD_INPUT, Report
from sce_torch.batch.workers import Workers, open_workers
from sce_torch.errors import InputError
from sce_torch.storage.directory import write_atomically
from sce_torch.storage.locks import Lock

FIRST = ("input", "error", "electrons", "lower", "upper", "estimate", "estimate_error", "status")
LAST = ("run", "warnings")
# What a spreadsheet would take for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r']|[\d\s.,:/eE+%-]*\d[\d\s.,:/%-]*$|(?i:true|false)$")
PENDING = Report({}, [], "This run has not ended; if the batch has, go on with --resume.")


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.match(value) else value


def row_of(word: str, job: Job, report: Report) -> dict[str, Any]:
    """The keys of result.json, and a column for each number of each model and each interpolation."""
    row = {
        "input": word,
        "error": report.error,
        **({"frame": job.frame} if job.frame else {}),
        **report.record,
    }
    for name, values in report.record.get("models", {}).items():
        row |= {f"{name}_{key}": value for key, value in values.items()}
    energies = dict(row.pop("interpolation", {}))
    errors = energies.pop("errors", {})
    for name in [name for name in energies if name not in row]:
        row |= {name: energies[name]} | ({f"{name}_error": errors[name]} if name in errors else {})
    return row | {"run": job.name if report.record else "", "warnings": " ".join(report.warnings)}


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Numbers in full precision, and text that a spreadsheet leaves as text."""
    keys = dict.fromkeys([*FIRST, *(key for row in rows for key in row if key not in LAST), *LAST])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(keys))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _owning(out: Path) -> Iterator[Lock]:
    lock = Lock(out / BOOK / "lock")
    try:
        (out / BOOK).mkdir(parents=True, exist_ok=True)
        if not lock.acquire():
            raise InputError(f"{out} is in use by a batch that is still going.")
    except OSError as error:
        raise InputError(f"The batch's directory {out} cannot be made: {error.strerror}.") from error
    try:
        yield lock
    finally:
        lock.release()


def _next_ended(workers: Workers, futures: list[Any]) -> tuple[Any, Report]:
    while not (ended := [future for future in futures if future.done()]):
        workers.check()
        time.sleep(0.05)
    workers.check()
    try:
        return ended[0], Report(*ended[0].result())
    except Exception as error:  # such as a worker that died
        workers.check()
        return ended[0], Report({}, [], f"The run failed ({error!r}); --resume tries it again.", 1)


def _ended(workers: Workers, jobs: list[Job], most: int) -> Iterator[tuple[Job, Report]]:
    """Each job as it ends. They start in order, so many at a time, and a frame after its neighbour."""
    waiting = {job.name: (job, job.neighbour and job.follows()) for job in jobs}
    running: dict[Any, Job] = {}
    while waiting or running:
        unfinished = waiting.keys() | {job.name for job in running.values()}
        ready = [job for job, neighbour in waiting.values() if neighbour not in unfinished]
        for job in ready[: most - len(running)]:
            del waiting[job.name]
            running[workers.submit("run", json.dumps(job))] = job
        future, report = _next_ended(workers, list(running))
        yield running.pop(future), report


def _check_changes(workers: Workers, changes: list[Change]) -> None:
    try:
        report = _next_ended(workers, [workers.submit("can_go_on", json.dumps(changes))])[1]
    except ConnectionError as error:
        report = Report({}, [], str(error), 1)
    if report.error:
        raise InputError(f"{report.error} The batch is as it was.")


def _show(word: str, report: Report, place: str) -> None:
    if report.error:
        text = f"error: {report.error}"
    else:
        text = "[{lower:.8g}, {upper:.8g}]  {status}".format(**report.record)
    lines = [f"{place}  {word}: {text}", *(f"warning: {word}: {warning}" for warning in report.warnings)]
    print("\n".join(lines), file=sys.stderr, flush=True)


def run_batch(
    words: list[str],
    folder: str,
    jobs: int | None,
    scheduler: str | None,
    resume: bool,
    begin: Callable[[], None] = lambda: None,
) -> tuple[Path, int]:
    """Returns the table, and the exit status: 2 if an input was bad, 1 if a run failed otherwise.

    `begin` is called once nothing can refuse the batch.
    """
    inputs, settings = split_words(words)
    out = Path(folder).expanduser()
    began = time.monotonic()
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}.")
    make_plan(inputs, settings, out, resume)  # refuses what it can before a folder is made
    with open_workers(scheduler, jobs or _cores()) as workers, _owning(out) as lock:
        plan = make_plan(inputs, settings, out, resume)
        if plan.changes:
            _check_changes(workers, plan.changes)
        plan.store(out)
        begin()
        distinct = {job.name: job for _, job in plan.rows}
        reports = {name: found for name, job in distinct.items() if (found := job.finished())}
        words_of = {job.name: f"{word}, frame {job.frame}" if job.frame else word for word, job in plan.rows}

        def save() -> None:
            lock.check()
            rows = [row_of(word, job, reports.get(job.name, PENDING)) for word, job in plan.rows]
            write_table(out / TABLE, rows)

        save()
        lines = [f"warning: {note}" for note in plan.notes]
        lines.append(f"{len(distinct)} inputs, of which {len(reports)} have finished before.")
        print("\n".join(lines), file=sys.stderr, flush=True)
        left = [job for name, job in distinct.items() if name not in reports]
        try:
            for job, report in _ended(workers, left, jobs or (len(left) if scheduler else _cores())):
                reports[job.name] = report
                save()
                place = f"{len(reports)}/{len(distinct)}  {time.monotonic() - began:.0f} s"
                _show(words_of[job.name], report, place)
        except ConnectionError as error:
            lost = Report({}, [], str(error), 1)
            reports |= {job.name: job.finished() or lost for job in left if job.name not in reports}
            save()
            print(f"error: {error}", file=sys.stderr)
    statuses = {report.status for report in reports.values()}
    return out / TABLE, BAD_INPUT if BAD_INPUT in statuses else int(any(statuses))
