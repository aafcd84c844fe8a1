"""From a checkpoint to a `Result`, by a final audit where it holds none."""

from dataclasses import replace

from sce_torch.config.loading import validate
from sce_torch.config.schema import Settings
from sce_torch.result import Result, summarise
from sce_torch.solver.loop import Solver
from sce_torch.storage.checkpoint import Checkpoint


def audited_again(checkpoint: Checkpoint, seed: int | None = None, seconds: float = 0.0) -> Result:
    """The bounds of the checkpoint's potential, in one process and on nodes that no run has used.

    `seconds` have been spent before. The checkpoint is not changed.
    """
    state = checkpoint.state
    candidate = checkpoint.candidate
    earlier = checkpoint.solution
    assert state is not None
    data = checkpoint.config.model_dump(exclude={"density", "scf", "adversary"}) | {"max_seconds": None}
    settings = validate(data | ({} if seed is None else {"seed": seed}), Settings)
    state = replace(state, best=candidate, current=candidate if earlier else state.current, seconds=seconds)
    solution = Solver(checkpoint.problem, settings, state=state).evaluate(
        earlier.status if earlier else "budget"
    )
    return Result(solution, summarise(solution, checkpoint.hartree_energy))


def result_of(checkpoint: Checkpoint) -> Result:
    """The stored result of a run that has ended; else the bounds are computed now."""
    if checkpoint.solution is not None and checkpoint.record is not None:
        return Result(checkpoint.solution, checkpoint.record)
    assert checkpoint.state is not None
    return audited_again(checkpoint, seconds=checkpoint.state.seconds)
