"""What one pass of the flow does with a given amount of work.

Work is counted in nominal seconds of one core, from sizes alone, so that the clock decides nothing while
there is time to spare.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sce_torch.flow.dynamics import Cooling
from sce_torch.flow.matching import Mending
from sce_torch.flow.vacuum import Seal
from sce_torch.geometry.grid import Spacing
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.lanes import LANES


class Stage(NamedTuple):
    size: int  # configurations
    cells: float
    steps: int
    cooling: Cooling


class Sizing(NamedTuple):
    stages: list[Stage]
    rounds: int  # of the mending


def _whole_blocks(count: float) -> int:
    return LANES * max(2, round(count / LANES))


@dataclass(frozen=True)
class Recipe:
    """A few configurations are cooled long, and then copied and flowed briefly, again and again.

    Attributes:
        first: The long cooling. Little friction crosses barriers soonest.
        later: That of the copies, which need only spread along their valleys.
        later_steps: Of the last stages, the last first. Earlier ones take as many as the last listed.
        copies: Of each configuration, from one stage to the next.
        disorder: The share of the work for the long cooling, from `disordered` electrons on.
        disordered: With fewer electrons that share is less in proportion, as there are few minima.
        typical: The electrons and the steps of a typical long cooling. Both grow as the root of its work.
        cells_each: Cells of the grid for each electron; in two coordinates, `flat_cells_each`.
        cells: The fewest and the most. Finer grids leave the cache, and gain nothing that was measured.
        flat_cells: The same in two coordinates.
        rounds: The fewest and the most of the mending. More than the fewest take work that memory cannot.
        targets: The fewest and the most weighted points from which rho's moments are taken.
        priced: Electrons from which a stage's cost is taken, to well within the estimate's error.
        batch_work: Nominal seconds between two looks at the clock, each of which joins all ranks.
    """

    first: Cooling = Cooling(hot=2e-3, cold=2e-4, step=0.7, keep=0.98, learning=0.02)
    later: Cooling = Cooling(hot=1e-4, cold=1e-5, step=0.6, keep=0.95, learning=0.03)
    later_steps: tuple[int, ...] = (50, 100, 200)
    copies: float = 4.0
    disorder: float = 0.45
    disordered: int = 24
    typical: tuple[float, float] = (2e4, 1200.0)
    cells_each: float = 2.0
    flat_cells_each: float = 0.125
    cells: tuple[float, float] = (2e4, 1e6)
    flat_cells: tuple[float, float] = (3e3, 4e4)
    rounds: tuple[int, int] = (12, 80)
    targets: tuple[int, int] = (2**17, 2**20)
    priced: int = 2**16
    batch_work: float = 0.5
    spacing: Spacing = Spacing()
    mending: Mending = Mending()
    seal: Seal = Seal()

    # Nominal seconds, measured on one core with AVX2

    def step_work(self, problem: SampledProblem, stage: Stage) -> float:
        n = problem.electrons
        return 1e-9 * (stage.size * n * (115 + 1.3 * n) + 8 * stage.cells) + 4e-4

    def setup_work(self, stage: Stage) -> float:
        return 0.15 + 1.2e-6 * stage.cells

    def match_work(self, problem: SampledProblem, count: float) -> float:
        n = problem.electrons
        return count * n * (4 + 0.06 * n) * 1e-6

    def round_work(self, problem: SampledProblem, count: float) -> float:
        n = problem.electrons
        return count * n * (420 + self.mending.sweeps * (70 + 4 * n)) * 1e-9

    def _work_each(self, problem: SampledProblem) -> float:
        """Of all but the long cooling, for each configuration of the plan."""
        steps = sum(steps / self.copies**k for k, steps in enumerate(self.later_steps))
        flowing = steps * self.step_work(problem, Stage(2**16, 0, 1, self.later)) / 2**16
        return flowing + self.match_work(problem, 1) + self.rounds[0] * self.round_work(problem, 1)

    def _plan_share(self, problem: SampledProblem) -> float:
        return 1 - self.disorder * min(1, problem.electrons / self.disordered)

    def work_for(self, problem: SampledProblem, count: float) -> float:
        """That of a pass which ends with this many configurations."""
        return count * self._work_each(problem) / self._plan_share(problem)

    def count_for(self, problem: SampledProblem, work: float, most: int) -> int:
        return _whole_blocks(min(work / self.work_for(problem, 1), most))

    def _cells(self, problem: SampledProblem, count: int) -> float:
        flat = problem.dim == 2 or problem.symmetry.axis is not None
        each = self.flat_cells_each if flat else self.cells_each
        fewest, most = self.flat_cells if flat else self.cells
        return min(max(each * count * problem.electrons, fewest), most)

    def sizing(self, problem: SampledProblem, work: float, count: int) -> Sizing:
        """For a pass of this much work, which ends with `count` configurations."""
        n = problem.electrons
        least = self.work_for(problem, count)
        spare = max(work - least, 0.0)  # where memory limits the plan
        more = min(int(spare / 2 / self.round_work(problem, count)), self.rounds[1] - self.rounds[0])
        cooling = (1 - self._plan_share(problem)) * least + spare - more * self.round_work(problem, count)
        moves = cooling / self.step_work(problem, Stage(2**16, 0, 1, self.first)) * 2**16 * n
        electrons, steps = self.typical
        cooled = min(_whole_blocks(math.sqrt(moves * electrons / steps) / n), count)
        steps = max(moves / (cooled * n), self.later_steps[-1])
        stages = [Stage(cooled, self._cells(problem, cooled), int(steps), self.first)]
        levels = max(1, round(math.log(count / cooled, self.copies)))
        for k in reversed(range(levels)):
            size = _whole_blocks(count * (cooled / count) ** (k / levels))
            steps = self.later_steps[min(k, len(self.later_steps) - 1)]
            stages.append(Stage(size, self._cells(problem, size), steps, self.later))
        return Sizing(stages, self.rounds[0] + more)
