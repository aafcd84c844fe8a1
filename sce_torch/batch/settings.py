"""The settings of a batch: those of the command, and the earlier ones that still hold."""

import os
import re
from collections.abc import Iterable

from sce_torch.batch.job import SECTIONS, Job, check_shared
from sce_torch.config.loading import parse_overrides
from sce_torch.errors import InputError

Words = dict[str, str]  # KEY=VALUE, by key
PROBLEM = "density", "interaction", "potential", "symmetry"  # a run cannot go on with others
_SETTING = re.compile(r"[A-Za-z_][\w.]*=")


def by_key(words: Iterable[str]) -> Words:
    return {word.partition("=")[0]: word for word in words}


def split_words(words: list[str]) -> tuple[list[str], Words]:
    """The inputs, and the settings. One that is wrong whatever the input is refused here."""
    settings = [word for word in words if _SETTING.match(word) and not os.path.isfile(word)]
    values = parse_overrides(settings)
    if own := values.keys() & {"density", "density.path", "density.kind"}:
        raise InputError(f"{min(own)} cannot be set for a batch: each input names its own density.")
    check_shared(values)
    return [word for word in words if word not in settings], by_key(settings)


def under(job: Job, settings: Words) -> Job:
    return job._replace(settings=list(settings.values()))


def fault(job: Job) -> InputError | None:
    try:
        job.config()
    except InputError as error:
        return error
    return None


def _names_a_kind(key: str) -> bool:
    return key.removesuffix(".kind") in SECTIONS


def carried_over(earlier: Words, new: Words, jobs: list[Job]) -> Words:
    """The earlier settings, less any that suits no input, as a key of a kind that is now replaced."""

    def suits(settings: Words) -> bool:
        return any(fault(under(job, settings)) is None for job in jobs)

    kinds = {key: word for key, word in new.items() if _names_a_kind(key)}
    if suits(earlier | new) or not suits(kinds):
        return earlier
    kept: Words = {}
    for key in sorted(earlier, key=lambda key: not _names_a_kind(key)):
        if suits(kept | {key: earlier[key]} | kinds):
            kept[key] = earlier[key]
    return kept


def begun_under(job: Job) -> Words | None:
    """The settings of the job's run, if it has one."""
    stamp = job.remembered()[0]
    return by_key(stamp.settings) if stamp and job.has_begun else None


def can_follow(job: Job, own: Words, others: Words) -> bool:
    """Whether a run under its `own` settings can take `others`, which were given for other inputs."""
    if own == others or fault(under(job, own)):
        return True
    if fault(under(job, others)):
        return False
    before, after = (under(job, settings).config() for settings in (own, others))
    return all(getattr(before, name) == getattr(after, name) for name in PROBLEM)
