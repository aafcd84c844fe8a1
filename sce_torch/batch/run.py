"""A batch from start to end, on local processes or on a Dask cluster."""

import contextlib
import json
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

from sce_torch.batch.cluster import cluster_at
from sce_torch.batch.job import BOOK, Job
from sce_torch.batch.plan import TABLE, Change, make_plan
from sce_torch.batch.process import BAD_INPUT, Outcome
from sce_torch.batch.settings import split_words
from sce_torch.batch.table import row_of, write_table
from sce_torch.batch.tasks import perform
from sce_torch.errors import InputError
from sce_torch.storage.locks import Lock

POLL_SECONDS = 0.05
PENDING = Outcome({}, [], "This run has not ended; if the batch has, go on with --resume.")


class Workers(Protocol):
    """Both methods raise a ConnectionError once the workers are out of reach."""

    def submit(self, name: str, argument: str) -> Any:
        """A future of `tasks.perform`."""

    def check(self) -> None: ...


class _Local:
    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool = pool

    def submit(self, name: str, argument: str) -> Any:
        return self.pool.submit(perform, name, argument)

    def check(self) -> None:
        pass


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _workers(scheduler: str | None, jobs: int) -> Iterator[Workers]:
    if scheduler is None:
        with ThreadPoolExecutor(jobs) as pool:  # each thread only waits for a process
            yield _Local(pool)
    else:
        with cluster_at(scheduler) as cluster:
            yield cluster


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


def _next_ended(workers: Workers, futures: list[Any]) -> tuple[Any, Outcome]:
    while not (ended := [future for future in futures if future.done()]):
        workers.check()
        time.sleep(POLL_SECONDS)
    workers.check()
    try:
        return ended[0], Outcome(*ended[0].result())
    except Exception as error:  # such as a worker that died
        workers.check()
        return ended[0], Outcome({}, [], f"The run failed ({error!r}); --resume tries it again.", 1)


def _ended(workers: Workers, jobs: list[Job], most: int) -> Iterator[tuple[Job, Outcome]]:
    """Each job as it ends. They start in order, at most so many at a time."""
    waiting = jobs[::-1]
    running: dict[Any, Job] = {}
    while waiting or running:
        while waiting and len(running) < most:
            job = waiting.pop()
            running[workers.submit("run", json.dumps(job))] = job
        future, outcome = _next_ended(workers, list(running))
        yield running.pop(future), outcome


def _check_changes(workers: Workers, changes: list[Change]) -> None:
    try:
        outcome = _next_ended(workers, [workers.submit("can_go_on", json.dumps(changes))])[1]
    except ConnectionError as error:
        outcome = Outcome({}, [], str(error), 1)
    if outcome.error:
        raise InputError(f"{outcome.error} The batch is as it was.")


def _show(word: str, outcome: Outcome, place: str) -> None:
    text = (
        f"error: {outcome.error}"
        if outcome.error
        else "[{lower:.8g}, {upper:.8g}]  {status}".format(**outcome.record)
    )
    lines = [f"{place}  {word}: {text}", *(f"warning: {word}: {warning}" for warning in outcome.warnings)]
    print("\n".join(lines), file=sys.stderr, flush=True)


def run_batch(
    words: list[str], folder: str, jobs: int | None, scheduler: str | None, resume: bool
) -> tuple[Path, int]:
    """Returns the table, and the exit status: 2 if an input was bad, 1 if a run failed otherwise."""
    (inputs, settings) = split_words(words)
    out = Path(folder).expanduser()
    began = time.monotonic()
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}.")
    make_plan(inputs, settings, out, resume)  # refuses what it can before a folder is made
    with _workers(scheduler, jobs or _cores()) as workers, _owning(out) as lock:
        plan = make_plan(inputs, settings, out, resume)
        if plan.changes:
            _check_changes(workers, plan.changes)
        plan.store(out)
        distinct = {job.name: job for _, job in plan.rows}
        outcomes = {name: found for name, job in distinct.items() if (found := job.finished())}
        words_of = {job.name: word for word, job in plan.rows}

        def save() -> None:
            lock.check()
            rows = [row_of(word, job.name, outcomes.get(job.name, PENDING)) for word, job in plan.rows]
            write_table(out / TABLE, rows)

        save()
        lines = [f"warning: {note}" for note in plan.notes]
        lines.append(f"{len(distinct)} inputs, of which {len(outcomes)} have finished before.")
        print("\n".join(lines), file=sys.stderr, flush=True)
        left = [job for name, job in distinct.items() if name not in outcomes]
        try:
            for job, outcome in _ended(workers, left, jobs or (len(left) if scheduler else _cores())):
                outcomes[job.name] = outcome
                save()
                place = f"{len(outcomes)}/{len(distinct)}  {time.monotonic() - began:.0f} s"
                _show(words_of[job.name], outcome, place)
        except ConnectionError as error:
            lost = Outcome({}, [], str(error), 1)
            outcomes |= {job.name: job.finished() or lost for job in left if job.name not in outcomes}
            save()
            print(f"error: {error}", file=sys.stderr)
    statuses = {outcome.status for outcome in outcomes.values()}
    return out / TABLE, BAD_INPUT if BAD_INPUT in statuses else int(any(statuses))
