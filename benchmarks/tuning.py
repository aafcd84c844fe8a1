"""Which tuning numbers matter: each is halved and doubled, on the quickest system whose solve reads it.

A tuning number is a field, with a number as its default, of a frozen dataclass of the solver's layers.
"""

import dataclasses
import importlib
import pkgutil
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any
from unittest import mock

import numpy as np

import sce_torch
from benchmarks.measure import Row, Table
from benchmarks.systems import config_of
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import first_problem
from sce_torch.sources import build_density

LAYERS = "geometry", "potentials", "adversary", "ascent", "bounds", "flow", "solver"
SYSTEMS = "Be", "wire, N = 3", "trimer"  # the quickest first
SEEDS = 5  # of the unchanged solve, whose range is the noise


def tuning_numbers() -> Iterator[tuple[type, str, float]]:
    """The class, the name and the default of each."""
    for module in pkgutil.walk_packages(sce_torch.__path__, "sce_torch."):
        if module.name.split(".")[1] not in LAYERS:
            continue
        for cls in vars(importlib.import_module(module.name)).values():
            if isinstance(cls, type) and cls.__module__ == module.name and dataclasses.is_dataclass(cls):
                for field in dataclasses.fields(cls):
                    documented = f"{field.name}:" in (cls.__doc__ or "")
                    if documented and type(field.default) in (int, float):
                        yield cls, field.name, field.default  # type: ignore[misc]


def _replaced(cls: type, name: str, read: Callable[[], float]) -> AbstractContextManager[Any]:
    """A property goes before an instance's own value, so this also reaches instances that exist."""
    return mock.patch.object(cls, name, property(lambda _: read(), lambda *_: None))


def _solve(system: str, seed: int = 0) -> Row:
    """One cycle, so that the clock decides nothing."""
    config = config_of(system, seed=seed, max_cycles=1, max_seconds=None)
    config, problem, _ = first_problem(build_density(config.density), config, 1)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = Solver(problem, config).run().bracket
    return {"width": found.extent, "seconds": time.process_time() - began}


def _read_by(system: str) -> set[tuple[type, str]]:
    seen = set()
    with ExitStack() as stack:
        for cls, name, default in tuning_numbers():

            def read(key: tuple[type, str] = (cls, name), default: float = default) -> float:
                seen.add(key)
                return default

            stack.enter_context(_replaced(cls, name, read))
        _solve(system)
    return seen


def _varied(system: str, cls: type, name: str, value: float) -> Row:
    with _replaced(cls, name, lambda: value):
        try:
            return _solve(system)
        except (ArithmeticError, ValueError, IndexError, sce_torch.BoundError):
            return {"width": np.inf, "seconds": np.nan}


def sensitivities() -> list[Row]:
    """Widths and seconds over the median of the unchanged solves."""
    rows = []
    left = list(tuning_numbers())
    for system in SYSTEMS:
        seen = _read_by(system)
        plain = [_solve(system, seed) for seed in range(SEEDS)]
        runs = {"other seeds": [min(plain, key=lambda r: r["width"]), max(plain, key=lambda r: r["width"])]}
        for cls, name, default in (number for number in left if number[:2] in seen):
            values = [type(default)(factor * default) or default for factor in (0.5, 2)]
            runs[f"{cls.__name__}.{name}"] = [_varied(system, cls, name, value) for value in values]
            print(system, cls.__name__, name, runs[f"{cls.__name__}.{name}"], file=sys.stderr, flush=True)
        medians = {key: np.median([run[key] for run in plain]) for key in ("width", "seconds")}
        for label, pair in runs.items():
            ratios = {key: [run[key] / median for run in pair] for key, median in medians.items()}
            rows.append({"system": system, "number": label} | ratios)
        left = [number for number in left if number[:2] not in seen]
    return rows


def table(rows: list[Row]) -> Table:
    lines: Table = [["system", "number", "width: halved / doubled", "seconds: halved / doubled"]]
    for row in rows:
        ratios = (" / ".join(f"{ratio:.2f}" for ratio in row[key]) for key in ("width", "seconds"))
        lines.append([row["system"], row["number"], *ratios])
    return lines
