"""What a run shows in TensorBoard and writes to metrics.csv."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sce_torch.ascent.base import Step
from sce_torch.bounds.audit import Audit
from sce_torch.geometry.base import Problem
from sce_torch.interactions.numerics import pair_energy
from sce_torch.potentials.base import Potential
from sce_torch.solver.loop import Check
from sce_torch.storage.logs import RunLog
from sce_torch.training.fit import Fit
from sce_torch.training.observers import Observer

CARD = (5.5, 3.6)  # inches: about one of TensorBoard's cards
# These sort first, so TensorBoard opens on them. On one chart, the first steps would dwarf the bracket.
BRACKET = "V_ee/bracket"
UNAUDITED = "V_ee/unaudited_value"
FLOWING = "V_ee/while_flowing"
BOUNDS = ("lower", "upper", "gap", "g", "lower_paper", "estimate")
TRAINING = ("unaudited_value", "restarts_found_lower", "check_restarts_found_lower", "flow_cost")
TAGS = (*(f"bounds/{name}" for name in (*BOUNDS, "log10_gap")), *(f"training/{name}" for name in TRAINING))


def _potential_figure(problem: Problem, potential: Potential) -> Figure:
    """v beside its tail, along the geometry's section."""
    section = problem.section(1e-4)  # all but this share of the density at each end
    t, points = section.line(600)
    v = potential(problem.tensor(problem.inward(points))).cpu().numpy() / problem.hartree
    distance = np.abs(problem.from_centroid(points)) + 1e-12
    tail = (problem.electrons - 1) * pair_energy(problem.bare_interaction, distance)
    figure = Figure(CARD)
    axes = figure.add_axes((0.14, 0.15, 0.82, 0.8))
    axes.plot(t, v, label="v")
    axes.plot(t, tail, "--", label="(N - 1) w(|r|)")
    axes.set(
        xlabel=section.label, ylabel="hartree", ylim=(0, 1.2 * v.max() + 1e-9)
    )  # cuts off the tail's pole
    axes.legend()
    return figure


def _slack_figure(problem: Problem, found: Audit) -> Figure:
    """The slack at the audit's nodes. It is flat for the best potential."""
    nodes = found.x[:, 0]
    inside = found.weights > 0
    place = problem.from_centroid(problem.outward(nodes[inside]))
    excess = (found.slack - found.g)[inside] / problem.hartree
    floor = 1e-3 * np.median(excess) + 1e-16  # the least slack is g itself, and the axis is logarithmic
    figure = Figure(CARD)
    axes = figure.add_axes((0.16, 0.15, 0.8, 0.8))
    # A logarithmic axis would load Matplotlib's parser of formulas, which takes as long as a small run.
    axes.plot(place, np.log10(np.maximum(excess, floor)), ".", markersize=2)
    axes.set(xlabel="distance from the centroid (bohr)", ylabel="log10 of s(r) - g in hartree")
    return figure


def _pixels(figure: Figure) -> Any:
    """TensorBoard's own way imports pyplot."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _tagged(values: Mapping[str, float]) -> dict[str, float]:
    """TensorBoard keeps float32, so the gap has scalars of its own."""
    tagged = {f"bounds/{name}": values[name] for name in BOUNDS}
    return tagged | {"bounds/log10_gap": math.log10(max(values["gap"], 1e-16))}  # noise may make it 0 or less


class Curves(Observer):
    """The training value at every step, and the audited bounds after every cycle.

    TensorBoard smooths a curve and hides the outer 5% of a chart's points, which leaves little of one
    point a cycle. So there, each cycle's bracket is drawn across all the steps of that cycle.
    Pictures take a while to draw, so they are at least `picture_seconds` apart.
    """

    def __init__(self, log: RunLog, every: int, picture_seconds: float = 15.0) -> None:
        self.run_log = log
        self.every = every
        self.picture_seconds = picture_seconds
        self.next_picture = -math.inf
        self.waiting: list[tuple[int, float]] = []  # this cycle's steps, with their wall times

    def stepped(self, fit: Fit, step: Step) -> None:
        count = fit.solver.state.steps
        if not self.every or count % self.every:
            return
        value = step.value / fit.solver.problem.hartree
        if step.found_lower is None:
            self.run_log.scalars({"training/flow_cost": value}, count)
        else:
            found = {"training/restarts_found_lower": step.found_lower}
            self.run_log.scalars({"training/unaudited_value": value} | found, count)
        if self.run_log.has_board:
            self.run_log.board().add_scalar(FLOWING if step.found_lower is None else UNAUDITED, value, count)
            self.waiting.append((count, time.time()))

    def _bounds(self, values: Mapping[str, float], step: int, more: Mapping[str, float]) -> None:
        earlier = [point for point in self.waiting if point[0] < step]
        self.waiting = []
        if self.run_log.has_board:
            for point in earlier:
                for tag, value in _tagged(values).items():
                    self.run_log.board().add_scalar(tag, value, *point)
            for point in (*earlier, (step, time.time())):
                for name in "lower", "upper":
                    self.run_log.board(name).add_scalar(BRACKET, values[name], *point)
        self.run_log.scalars({**_tagged(values), **more}, step)

    def checked(self, fit: Fit, check: Check) -> None:
        problem = fit.solver.problem
        state = fit.solver.state
        if check.audit is None:  # the flow has paused, or proposes no potential
            return self._bounds(fit.check_energies(), state.steps, {})
        found = {"training/check_restarts_found_lower": check.audit.found_lower}
        self._bounds(fit.check_energies(), state.steps, found)
        if self.run_log.has_board and (state.closing or time.monotonic() > self.next_picture):
            potential = _potential_figure(problem, check.candidate.potential)
            for name, figure in ("potential", potential), ("slack", _slack_figure(problem, check.audit)):
                self.run_log.board().add_image(
                    f"pictures/{name}", _pixels(figure), state.steps, dataformats="HWC"
                )
            self.next_picture = time.monotonic() + self.picture_seconds

    def concluded(self, fit: Fit, record: dict[str, Any]) -> None:
        self.waiting = []  # steps that no check has followed
        self._bounds(record, fit.solver.state.steps + 1, {})
