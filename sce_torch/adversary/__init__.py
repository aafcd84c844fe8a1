"""The inner problem: minimising c(x) - sum_i v(r_i) over the electrons' positions."""

from sce_torch.adversary.base import Adversary
from sce_torch.adversary.batched import Batched
from sce_torch.adversary.compiled import Compiled
from sce_torch.adversary.reference import Reference
from sce_torch.potentials.base import Potential
from sce_torch.problem import Problem


def build_adversary(kind: str, problem: Problem, potential: Potential) -> Adversary:
    if kind == "compiled" or (kind == "auto" and problem.device.type == "cpu"):
        return Compiled(problem, potential)
    return (Reference if kind == "reference" else Batched)(problem.interaction, potential)
