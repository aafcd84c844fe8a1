"""Relaxations a second on one core, from the same random starts, against one torch.optim.LBFGS each."""

import numpy as np

import sce_torch
from benchmarks.measure import Row, Table, isolated, timed
from benchmarks.systems import problem_of
from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH, slack
from sce_torch.result import solution_of

STARTS = {"reference": 64, "torch": 1024, "compiled": 65_536}


def rates(system: str) -> Row:
    """The potential is a trained network. Depth is the mean slack of the shared starts' minima, over V."""
    solution = solution_of(sce_torch.solve(problem_of(system).density, tolerance=1e-2))
    problem = solution.problem
    potential = solution.potential
    rng = np.random.default_rng(0)
    starts = problem.tensor(problem.scatter(problem.draw(max(STARTS.values()), rng), rng))
    row: Row = {"system": system}
    for kind, count in STARTS.items():
        build_adversary(kind, problem, potential).relax(starts[:2], SEARCH)
        with timed(row):
            x = build_adversary(kind, problem, potential).relax(starts[:count], SEARCH).x
        depth = slack(problem.interaction, potential, x[: STARTS["reference"]]).mean() - solution.bracket.g
        row[kind] = {"rate": count / row["seconds"], "depth": float(depth) / solution.bracket.upper}
    return row


def relaxations() -> list[Row]:
    return [isolated(rates, system) for system in ("Be", "trimer")]


def table(rows: list[Row]) -> Table:
    lines: Table = [["system", "adversary", "relaxations a second", "ratio", "mean minimum above g, over V"]]
    for row in rows:
        for kind in STARTS:
            rate = row[kind]["rate"]
            depth = row[kind]["depth"]
            lines.append(
                [
                    row["system"],
                    kind,
                    f"{rate:,.0f}",
                    f"{rate / row['reference']['rate']:,.0f}",
                    f"{depth:.1e}",
                ]
            )
    return lines
